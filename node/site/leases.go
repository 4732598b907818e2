package site

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/node/site/internal/uplink"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxForget bounds the acknowledgements that wait for other orders to travel with.
const maxForget = 256

// stage is how far a lease has come at its master.
type stage uint8

const (
	waiting   stage = iota // on the board
	inherited              // from an earlier master, and not yet claimed by a worker
	running                // it uses its pilot's resources
	storing                // its outputs are on their way to storage
	ended                  // its outcome is on its way to the queue
)

// lease is a task in the master's care. One that a worker brought from another
// tenure has only its ID and needs.
type lease struct {
	api.Lease
	stage stage
	// class and step are set if this master put it on the board.
	class *class
	step  api.Selection
	needs matcher.Resources
	// member has it. Once it has ended, member is the one to tell when the queue acknowledges that, if any.
	member     *member
	assignedAt time.Time
	// stopping and migrating say that its worker was given that order, which a new session must repeat.
	stopping  bool
	migrating bool
	minGain   float64 // the least gain in rank for which it migrates

	// While it waits, holders are the members that were asked for their own bids on it
	// and have not declined. If it is closed, no other pilot may take it.
	holders []*member
	closed  bool

	// limit is the task's time limit, or zero.
	limit time.Duration
	// gang is set once a task with nodes has started. partners are set if this master chose them.
	gang     *api.Gang
	partners []*member
}

func (l *lease) isOnWorker() bool { return l.stage == running || l.stage == storing }

// leaseTable follows each lease from the queue's grant until the queue acknowledges its outcome.
type leaseTable struct {
	*tenure
	classes      *classTable
	locality     *locality
	reservations *reservations
	migration    *migration
	inheritance  *inheritance

	byID map[api.LeaseID]*lease
	// perStep counts the leases of each step that have not ended. No count is zero.
	perStep map[api.Selection]int
	running int // the leases at that stage
}

func (t *leaseTable) isEmpty() bool { return len(t.byID) == 0 }

func (t *leaseTable) has(id api.LeaseID) bool { return t.byID[id] != nil }

func (t *leaseTable) isLive(id api.LeaseID) bool { return t.has(id) && t.byID[id].stage != ended }

// sorted returns all leases by id.
func (t *leaseTable) sorted() []*lease {
	return slices.SortedFunc(maps.Values(t.byID), func(a, b *lease) int { return cmp.Compare(a.ID, b.ID) })
}

// take acts on the queue's latest word on a lease.
func (t *leaseTable) take(update *api.Lease, resigning bool) {
	l := t.byID[update.ID]
	if l == nil {
		t.admit(update, resigning)
		return
	}
	if l.stage == ended {
		return
	}
	if l.isOnWorker() {
		if update.Revoked {
			t.stop(l)
		} else if update.Migrate {
			t.migration.migrate(l)
		}
		return
	}
	if update.Revoked {
		t.end(l, api.Outcome{End: api.Returned})
		return
	}
	if l.stage != waiting {
		return
	}
	if update.Priority != l.Priority {
		t.takeOffBoard(l)
		l.Priority = update.Priority
		t.putOnBoard(l)
	}
	l.Recalled = update.Recalled
	t.locality.noteRecall(l)
}

// admit takes a lease that is new to this master.
func (t *leaseTable) admit(granted *api.Lease, resigning bool) {
	l := &lease{Lease: *granted, stage: inherited}
	t.byID[l.ID] = l
	c, classKnown := t.classes.byID.Get(l.Class)
	switch {
	case l.Revoked:
		// If a worker runs it after all, the queue will refuse its claim.
		t.end(l, api.Outcome{End: api.Returned})
	case l.Pilot != "":
		t.admitStarted(l)
	case l.Inherited:
		t.inheritance.awaitClaim(l)
	case l.Fault != "":
		t.end(l, api.Outcome{End: api.Failed, Reason: l.Fault})
	case l.Recalled || !classKnown || resigning:
		t.end(l, api.Outcome{End: api.Returned})
	default:
		l.stage = waiting
		l.class = c
		l.needs = matcher.Taken(c.Class.Needs)
		l.step = api.Selection{Job: l.Task.ID.Job, Step: l.Task.ID.Step}
		c.leases++
		t.perStep[l.step]++
		t.putOnBoard(l)
	}
}

// admitStarted takes a lease that an earlier master reported as started.
func (t *leaseTable) admitStarted(l *lease) {
	w := t.members.byID[l.Pilot]
	switch {
	case w == nil:
		t.end(l, api.Outcome{End: api.Lost, Reason: api.SilentPilotReason})
	case w.session != 0:
		t.end(l, api.Outcome{End: api.Returned}) // its Hello did not list it, so the worker never got it
	default:
		l.member = w
		w.leases = append(w.leases, l)
	}
}

func (t *leaseTable) putOnBoard(l *lease) {
	t.locality.keepForHolders(l)
	t.board.Add(matcher.Task{ID: l.ID, Class: l.Class, Priority: l.Priority, Turn: l.Turn, Closed: l.closed})
	t.migration.steer(l)
	l.class.countWaiting(l, +1)
}

func (t *leaseTable) takeOffBoard(l *lease) {
	t.board.Remove(l.ID)
	l.class.countWaiting(l, -1)
	t.locality.release(l)
}

// giveBack returns to the queue those of the leases that are waiting.
func (t *leaseTable) giveBack(leases []*lease) {
	for _, l := range leases {
		if l.stage == waiting {
			t.end(l, api.Outcome{End: api.Returned})
		}
	}
}

// giveBackUnwanted returns the waiting leases of the classes on which nobody bids any more.
func (t *leaseTable) giveBackUnwanted() {
	unwanted := map[*class]bool{}
	for _, c := range t.classes.all() {
		_, slots := t.board.Supply(c.Class.ID)
		anyWaiting := c.kept+c.backlogSize() > 0
		if slots == 0 && c.polled && anyWaiting {
			unwanted[c] = true
		}
	}
	if len(unwanted) > 0 {
		t.giveBack(slices.DeleteFunc(t.sorted(), func(l *lease) bool { return !unwanted[l.class] }))
	}
}

// assign gives waiting tasks to the workers that have room for them.
func (t *leaseTable) assign() {
	t.board.Foresee(t.pilot.now, t.runningOn)
	t.board.SaveRoom()
	for _, a := range t.board.Assign() {
		l := t.byID[a.Task]
		w := t.members.byID[a.Pilot]
		if a.Partner {
			l.addPartner(w)
			continue
		}
		l.limit = l.class.Class.Needs.Time
		partners, gangCpus := l.completeGang(w)
		t.takeOffBoard(l)
		gpus := t.board.AssignedGPUs(l.ID)
		l.needs = l.needs.On(gpus)
		l.assignedAt = t.pilot.now
		t.migration.noteAssigned(l)
		t.locality.noteAssigned(l, w)
		t.start(l, w)
		w.orders.Run = append(w.orders.Run, Assignment{
			Lease:     l.ID,
			Class:     l.class.Number,
			Attempt:   l.Attempt,
			Feeds:     l.Feeds,
			GPUs:      gpus,
			Task:      l.Task,
			Producers: t.locality.producers(&l.Task, w),
			Partners:  partners,
			GangCpus:  gangCpus,
		})
		l.Task = api.Task{ID: l.Task.ID} // only the worker needs the rest from here on
		t.members.sendSoon(w)

		// No successor could learn of a start on the master itself, and that task may be what kills it.
		knownShort := l.class.runTime != 0 && l.class.runTime <= uplink.MaxBatchDelay
		if w.peer.ID == t.pilot.id() && !knownShort {
			t.syncNow()
		}
	}
}

func (t *leaseTable) start(l *lease, w *member) {
	if l.member == nil {
		l.member = w
		w.leases = append(w.leases, l)
	}
	l.stage = running
	t.running++
	t.uplink.AddStart(api.Start{Lease: l.ID, Pilot: w.peer.ID, Gang: l.gang})
	w.used = true
	t.syncSoon()
}

// refused stops a task whose start the queue has not accepted.
func (t *leaseTable) refused(id api.LeaseID) {
	if l := t.byID[id]; l != nil && l.isOnWorker() {
		t.stop(l)
	}
}

// stop orders a worker to stop a task whose result is of no more use.
func (t *leaseTable) stop(l *lease) {
	l.stopping = true
	l.member.orders.Stop = append(l.member.orders.Stop, l.ID)
	t.members.sendSoon(l.member)
}

func (t *leaseTable) takeCheckpoint(c api.Checkpoint) {
	t.uplink.AddCheckpoint(c)
	t.syncSoon()
}

// takeExit takes a worker's word that a task's processes have ended.
func (t *leaseTable) takeExit(w *member, id api.LeaseID) {
	if l := t.byID[id]; l != nil && l.member == w {
		t.exited(l, !l.stopping)
	}
}

// exited frees a running task's slot, at once or after a short wait for its successor.
// The time of one that ran to its end is a measure of its class.
func (t *leaseTable) exited(l *lease, ranToEnd bool) {
	if l.stage != running {
		return
	}
	l.stage = storing
	t.running--
	t.freePartners(l)
	if l.class == nil || !ranToEnd {
		t.board.Free(l.member.peer.ID, l.needs)
		return
	}
	took := max(t.pilot.now.Sub(l.assignedAt), time.Microsecond)
	l.class.measure(l, took)
	t.uplink.SetRunTime(l.class.runTime)
	t.reservations.reserveOrFree(l, took)
}

// claim returns the lease that a worker says it has, or nil if it is not that worker's.
func (t *leaseTable) claim(w *member, id api.LeaseID) *lease {
	l := t.byID[id]
	if l == nil {
		// It may be from another tenure. The queue will say whether it is still good.
		l = &lease{Lease: api.Lease{ID: id}, stage: inherited}
		t.byID[id] = l
	}
	belongsToAnother := l.member != nil && l.member.peer.ID != w.peer.ID
	if l.stage == waiting || belongsToAnother {
		return nil
	}
	return l
}

func (t *leaseTable) takeOutcome(w *member, o api.Outcome) {
	l := t.claim(w, o.Lease)
	if l == nil {
		w.orders.Forget = append(w.orders.Forget, o.Lease)
		return
	}
	if l.stage != ended {
		t.end(l, o)
		if w.leaving {
			t.syncNow()
		}
	}
	l.member = w // to be told when the queue has it
}

// reconcile brings a worker's leases into line with its Hello. The worker is off
// the board meanwhile, and comes back with the resources of its running tasks taken.
func (t *leaseTable) reconcile(w *member, hello *Hello) {
	t.board.RemovePilot(w.peer.ID)
	listed := map[api.LeaseID]bool{}
	for _, run := range hello.Runs {
		if l := t.claim(w, run.Lease); l != nil {
			listed[l.ID] = true
			t.reconcileRun(w, l, run)
		}
	}
	for _, outcome := range hello.Outcomes {
		t.takeOutcome(w, outcome)
	}
	for _, l := range slices.Clone(w.leases) {
		if !listed[l.ID] {
			t.end(l, api.Outcome{End: api.Returned}) // the order never arrived
		}
	}
	t.reservations.forget(w)
	t.board.AddPilot(w.peer.ID, matcher.Offered(&hello.Pilot))
	t.board.DescribeGPUs(&hello.Pilot)
	t.board.SetBatchJob(w.peer.ID, w.batchJob())
	for _, l := range w.leases {
		if l.stage == running {
			t.board.Take(w.peer.ID, l.needs)
		}
	}
}

// reconcileRun takes a task that a Hello lists, and repeats the orders about it that may have been lost.
func (t *leaseTable) reconcileRun(w *member, l *lease, run RunState) {
	if l.stage == ended {
		// It has been given up, but uses the worker's resources until it has stopped.
		*l = lease{Lease: api.Lease{ID: run.Lease}, stage: inherited, stopping: true}
	}
	l.needs = matcher.Taken(run.Needs).On(run.GPUs)
	if l.stage == inherited {
		l.assignedAt = t.pilot.now
		l.limit = run.Needs.Time
		l.gang = run.Gang
		t.start(l, w)
	}
	if run.Exited {
		t.exited(l, false)
	}
	if l.stopping {
		t.stop(l)
	} else if l.migrating || l.Migrate {
		t.migration.migrate(l)
	}
	if run.Saved != nil {
		t.takeCheckpoint(*run.Saved)
	}
}

// end puts a lease's outcome in the next report.
func (t *leaseTable) end(l *lease, o api.Outcome) {
	if l.stage == waiting {
		t.takeOffBoard(l)
	}
	if o.End == api.Evicted && l.class != nil && l.stage == running {
		l.class.noteUnfinished(l, &o, t.pilot.now.Sub(l.assignedAt))
	}
	t.exited(l, o.End == api.Succeeded && o.Suspended == 0)
	if w := l.member; w != nil {
		w.leases = slices.DeleteFunc(w.leases, func(other *lease) bool { return other == l })
	}
	if l.class != nil {
		l.class.leases--
		t.perStep[l.step]--
		if t.perStep[l.step] == 0 {
			delete(t.perStep, l.step)
			t.syncNow() // somebody may be waiting for the end of the step
		}
	}
	l.stage = ended
	l.member = nil
	o.Lease = l.ID
	t.uplink.AddOutcome(o)
	if o.End != api.Succeeded || t.slotMayWaitFor(l) {
		t.syncNow()
	} else {
		t.syncSoon()
	}
}

// slotMayWaitFor says whether a slot may stay idle until the queue hears of a lease's success.
func (t *leaseTable) slotMayWaitFor(l *lease) bool {
	if t.running == 0 || t.reservations.follows(l.ID) {
		return true
	}
	return l.Feeds && t.board.AnyFree()
}

// acknowledged forgets a lease whose outcome the queue has dealt with, and has its worker do so too.
func (t *leaseTable) acknowledged(id api.LeaseID) {
	l := t.byID[id]
	if l == nil || l.stage != ended {
		return
	}
	delete(t.byID, id)
	w := l.member
	if w == nil || !w.attached() {
		return
	}
	w.orders.Forget = append(w.orders.Forget, id)
	if w.leaving || len(w.leases) == 0 || len(w.orders.Forget) >= maxForget {
		t.members.sendSoon(w)
	}
}
