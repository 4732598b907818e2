package sim

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/internal/handover"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file models what a pilot's shell does for checkpoints, migration and temp files.

// save is a checkpoint that an execution has made.
type save struct {
	maker  *execution
	serial int64
	// done is the share of the task's work that it holds.
	done     float64
	accepted bool
}

// part is what a task of a growing step works on: a file or some items, for one combination of its step's axes.
type part struct {
	combination, file string
	first, last       int64
}

// partOf reads the variables that the task itself would.
func partOf(step *api.Step, task *api.Task) *part {
	if !step.Grows() {
		return nil
	}
	n := 0
	for _, axis := range step.For {
		n += len(axis.Vars)
	}
	value := func(i int) string { _, text, _ := strings.Cut(task.Env[n+i], "="); return text }
	p := &part{combination: strings.Join(task.Env[:n], "\x00")}
	if step.Each != nil {
		p.file = value(0)
	} else {
		// Text that is no number gives items that the checker refuses.
		p.first, _ = strconv.ParseInt(value(0), 10, 64)
		p.last, _ = strconv.ParseInt(value(1), 10, 64)
	}
	return p
}

// content names a file of this execution's, and of no other's.
func (x *execution) content(kind byte, number int) string {
	sum := [sha256.Size]byte{16: kind}
	binary.BigEndian.PutUint64(sum[:], uint64(x.lease))
	binary.BigEndian.PutUint64(sum[8:], uint64(number))
	return api.CID(sum)
}

// plan settles how long the execution works, and starts its checkpoints and the watch on its progress.
func (x *execution) plan() (takes time.Duration) {
	w := x.pilot.world
	d := x.detail
	work := x.step.work
	adapt := &x.step.Adapt
	d.whole = x.runTime()
	if w.chance(work.Stragglers) {
		d.whole *= scenario.StragglerFactor
	}
	d.workFrom = w.now + work.Startup
	if len(adapt.Checkpoint) > 0 && work.CheckpointEvery > 0 {
		x.then(work.Startup+work.CheckpointEvery, x.saveRegularly)
	}
	progress := attempt.NewProgress(&d.Task, x.attempt, x.pilot.now())
	if _, watched := progress.Deadline(); watched {
		x.then(work.Startup, func() { progress.Report(x.pilot.now(), d.resumed) })
		x.watchProgress(&progress)
	}
	return work.Startup + time.Duration((1-d.resumed)*float64(d.whole))
}

// watchProgress checks at the end of each period. A real pilot checks several times
// a second, which comes to nearly the same for a task that works at a steady rate.
func (x *execution) watchProgress(progress *attempt.Progress) {
	p := x.pilot
	deadline, _ := progress.Deadline()
	x.then(max(p.clock.until(p.world.now, deadline), time.Millisecond), func() {
		if !x.working() {
			return
		}
		if p.world.now >= x.detail.workFrom {
			progress.Report(p.now(), x.shareDone())
		}
		if reason, migrate := progress.Check(p.now(), false); migrate {
			x.stop(site.Stop{Move: true, Reason: reason})
			return
		}
		x.watchProgress(progress)
	})
}

// shareDone is the share of the task's work that this execution and its checkpoint have done.
func (x *execution) shareDone() float64 {
	d := x.detail
	worked := max(0, cmp.Or(d.endedAt, x.pilot.world.now)-d.workFrom)
	return min(1, d.resumed+float64(worked)/float64(d.whole+1))
}

func (x *execution) saveRegularly() {
	if x.working() {
		x.save(func() { x.then(x.step.work.CheckpointEvery, x.saveRegularly) })
	}
}

func (x *execution) working() bool {
	d := x.detail
	return d.workFrom > 0 && d.endedAt == 0 && !d.stopped
}

// save stores a checkpoint of the work so far.
func (x *execution) save(then func()) {
	p := x.pilot
	w := x.pilot.world
	d := x.detail
	size := x.step.work.OutputBytes
	d.serial++
	made := &save{maker: x, serial: d.serial, done: x.shareDone()}
	file := api.File{Name: "checkpoint", CID: x.content(1, int(d.serial)), Size: size}
	w.saves[file.CID] = made
	x.noteMade(file)
	p.keep(file.CID, size)
	x.upload(size, func() {
		if last := d.outcome.Saved; last == nil || last.Serial < made.serial {
			d.outcome.Saved = &api.Checkpoint{Lease: x.lease, Serial: made.serial, Files: []api.File{file}}
			p.core.Saved(p.now(), *d.outcome.Saved)
		}
		then()
	})
}

// stop gives a task with a checkpoint the time to save it, unless that is of no use.
func (x *execution) stop(stop site.Stop) {
	d := x.detail
	saves := x.working() && len(x.step.Adapt.Checkpoint) > 0 && !stop.Void
	if (d.stopped || d.endedAt > 0) && !stop.Void {
		return
	}
	if !d.stopped {
		d.stopped = true
		d.outcome.Move = stop.Move
		d.outcome.Reason = stop.Reason
	}
	end := func() { x.then(stopTime, func() { x.finish(api.Evicted) }) }
	if saves {
		x.save(end)
	} else {
		end()
	}
}

// handOverTempFiles passes a leaving pilot's temp files to others. The model takes no time for it.
func (p *pilot) handOverTempFiles() { handover.Spread(otherPilots{p}, p.info.ID, p.temps) }

// otherPilots is a leaving pilot's handover.Site. The files of one execution stay together.
type otherPilots struct{ pilot *pilot }

// Contacts stands for the queue's answer: a few of the site's pilots, and others each time.
func (o otherPilots) Contacts() (contacts []api.Contact, answered bool) {
	const contactsPerAnswer = 4
	p := o.pilot
	if !p.reachesStorage() {
		return nil, false
	}
	pilots := p.site.pilots
	first := p.world.random.IntN(len(pilots))
	for i := range min(contactsPerAnswer, len(pilots)) {
		contacts = append(contacts, api.Contact{ID: pilots[(first+i)%len(pilots)].info.ID})
	}
	return contacts, true
}

func (o otherPilots) Offer(contact api.Contact, makers []*execution) bool {
	receiver := o.pilot.world.pilots[contact.ID]
	if receiver.core == nil || !o.pilot.reaches(receiver) {
		return false
	}
	for _, maker := range makers {
		maker.tempHolder = receiver
	}
	receiver.temps = append(receiver.temps, makers...)
	return true
}
