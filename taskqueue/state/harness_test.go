package state

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// tester is the part of testing.T and rapid.T that the driver uses.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

// driver plays the replicas and the masters around a real State and Leader.
// Every command goes through its encoding, as in the log.
type driver struct {
	t      tester
	state  *State
	leader *Leader
	now    time.Time
	ticket Ticket
	// replies holds those that have come, by ticket.
	replies map[Ticket]Reply
	// applied, if set, is told of each log entry and its result.
	applied func([]byte, Result)
	// afterCommand, if set, runs before applied.
	afterCommand func()
}

func newDriver(t tester) *driver {
	d := &driver{t: t, state: New(nil), now: time.Unix(1_800_000_000, 0), replies: map[Ticket]Reply{}}
	d.leader = NewLeader(d.state, d.now)
	return d
}

func (d *driver) try(c Command) Result {
	d.t.Helper()
	c.Time = d.now.UnixNano()
	if err := d.state.Prepare(&c); err != nil {
		d.t.Fatalf("%v", err)
	}
	data, err := c.Encode()
	if err != nil {
		d.t.Fatalf("%v", err)
	}
	logged, err := Decode(data)
	if err == nil {
		err = d.state.Verify(logged)
	}
	if err != nil {
		d.t.Fatalf("%v", err)
	}
	result := d.state.Apply(logged)
	if d.afterCommand != nil {
		d.afterCommand()
	}
	if d.applied != nil {
		d.applied(data, result)
	}
	return result
}

// apply applies a command that must not be refused, and lets the leader act.
func (d *driver) apply(c Command) Result {
	d.t.Helper()
	result := d.try(c)
	if result.Refusal != nil {
		d.t.Fatalf("refused: %v", result.Refusal)
	}
	d.pump()
	return result
}

func (d *driver) pump() {
	d.t.Helper()
	for range 1000 {
		replies, command := d.leader.Next(d.now)
		for _, reply := range replies {
			d.replies[reply.Ticket] = reply
		}
		if command == nil {
			return
		}
		d.try(*command)
	}
	d.t.Fatalf("the leader proposes without end")
}

// decide applies a schedule that the leader has not chosen.
func (d *driver) decide(schedule *Schedule) {
	d.t.Helper()
	d.leader.assignIDs(schedule)
	c := Command{Schedule: schedule}
	d.state.stampCommand(&c)
	d.apply(c)
}

// pass lets time go by. Masters that do not sync meanwhile are silent.
func (d *driver) pass(duration time.Duration) {
	for end := d.now.Add(duration); d.now.Before(end); d.pump() {
		d.now = d.now.Add(TickEvery)
	}
}

func (d *driver) submit(owner string, steps ...api.Step) int64 {
	d.t.Helper()
	return d.apply(Command{Submit: &Submit{Owner: owner, Job: api.Job{Steps: steps}}}).Job
}

func (d *driver) selection(id string) api.Selection {
	d.t.Helper()
	selection, err := api.ParseSelection(id)
	if err != nil {
		d.t.Fatalf("%v", err)
	}
	return selection
}

func (d *driver) control(action api.Action, id string) int {
	d.t.Helper()
	return d.apply(Command{Control: &api.Control{Action: action, Selection: d.selection(id)}}).Count
}

func (d *driver) job(id int64) api.JobStatus {
	d.t.Helper()
	status, err := d.state.Job(id)
	if err != nil {
		d.t.Fatalf("%v", err)
	}
	return status
}

func (d *driver) tasks(id string) []api.TaskStatus {
	d.t.Helper()
	page, err := d.state.Tasks(api.TaskQuery{Selection: d.selection(id)})
	if err != nil {
		d.t.Fatalf("%v", err)
	}
	return page.Tasks
}

// wantStates checks the states of the selected tasks, given between spaces.
func (d *driver) wantStates(id, want string) {
	d.t.Helper()
	var states []api.TaskState
	for _, task := range d.tasks(id) {
		states = append(states, task.State)
	}
	if got := fmt.Sprint(states); got != "["+want+"]" {
		d.t.Fatalf("%s is %s, want [%s]", id, got, want)
	}
}

// failOver replaces the state by its snapshot, under a new leader. It checks that
// what the snapshot derives afresh is what the commands had arrived at.
func (d *driver) failOver() {
	d.t.Helper()
	var before, after bytes.Buffer
	if err := d.state.Snapshot()(&before); err != nil {
		d.t.Fatalf("%v", err)
	}
	restored, err := Restore(bytes.NewReader(before.Bytes()))
	if err != nil {
		d.t.Fatalf("%v", err)
	}
	if err := restored.Snapshot()(&after); err != nil || !bytes.Equal(before.Bytes(), after.Bytes()) || restored.classes.readyCount != d.state.classes.readyCount {
		for _, j := range d.state.jobs.Values() {
			other, _ := restored.jobs.Get(j.ID)
			if !slices.Equal(phasesOf(j), phasesOf(other)) {
				d.t.Fatalf("job %d has the phases %v, and after a restore %v", j.ID, phasesOf(j), phasesOf(other))
			}
		}
		d.t.Fatalf("the state changes when it is restored (%v)", err)
	}
	d.state, d.leader = restored, NewLeader(restored, d.now)
}

// fakeMaster leads a site whose pilots bid on everything.
type fakeMaster struct {
	*driver
	site         string
	pilots       []api.PilotID
	epoch        api.Epoch
	serial, seen int64
	classes      []api.ClassID
	// last is the queue's latest answer, or nil if the request was left waiting.
	last *api.SyncResponse
	// heard, if set, is told all news of leases.
	heard func([]api.Lease)
}

// master starts a site with so many pilots, named SITE-pilot-0 and so on.
func (d *driver) master(site string, pilots int) *fakeMaster {
	d.t.Helper()
	m := &fakeMaster{driver: d, site: site}
	var joined []api.Pilot
	for i := range pilots {
		joined = append(joined, api.Pilot{ID: api.PilotID(fmt.Sprint(site, "-pilot-", i)), Site: site, Cpus: 1})
		m.pilots = append(m.pilots, joined[i].ID)
	}
	d.ticket++
	d.leader.Join(d.ticket, &api.JoinRequest{Site: site, Pilot: &joined[0]})
	d.pump()
	m.epoch = d.replies[d.ticket].Join.Masters[0].Epoch
	m.sync(api.Report{Joined: joined}, 0)
	return m
}

// sync reports, asks for up to want tasks of each class, and returns the news of leases.
func (m *fakeMaster) sync(report api.Report, want int) []api.Lease {
	m.t.Helper()
	m.serial++
	request := &api.SyncRequest{Site: m.site, Epoch: m.epoch, Serial: m.serial, Seen: m.seen, Report: report}
	for _, id := range m.classes {
		request.Wants = append(request.Wants, api.Want{Classes: []api.ClassID{id}, Idle: want, Target: want, Slots: make([]api.Slot, want)})
	}
	m.ticket++
	ticket := m.ticket
	m.leader.Sync(m.now, ticket, request)
	m.pump()
	if m.last = m.replies[ticket].Sync; m.last == nil {
		return nil
	}
	m.seen = max(m.seen, m.last.Seq)
	for _, class := range m.last.Classes {
		if !slices.Contains(m.classes, class.ID) {
			m.classes = append(m.classes, class.ID)
		}
	}
	if m.heard != nil {
		m.heard(m.last.Leases)
	}
	return m.last.Leases
}

// take leases up to n tasks of each class, and then stops asking.
func (m *fakeMaster) take(n int) []api.Lease {
	m.t.Helper()
	news := slices.Concat(m.sync(api.Report{}, 0), m.sync(api.Report{}, n), m.sync(api.Report{}, 0))
	return slices.DeleteFunc(news, func(l api.Lease) bool { return l.Revoked || l.Recalled || l.Pilot != "" })
}

func (m *fakeMaster) start(l api.Lease, pilot int) {
	m.t.Helper()
	m.sync(api.Report{Started: []api.Start{{Lease: l.ID, Pilot: m.pilots[pilot]}}}, 0)
}

// end reports a lease's end on a pilot. A success makes each named output.
func (m *fakeMaster) end(l api.Lease, pilot int, end api.End) {
	m.t.Helper()
	m.report(m.outcome(l, pilot, end))
}

func (m *fakeMaster) report(o api.Outcome) {
	m.t.Helper()
	m.sync(api.Report{Outcomes: []api.Outcome{o}}, 0)
}

func (m *fakeMaster) outcome(l api.Lease, pilot int, end api.End) api.Outcome {
	o := api.Outcome{Lease: l.ID, End: end, Pilot: m.pilots[pilot], Started: m.now.Add(-time.Second).UnixNano(), Finished: m.now.UnixNano()}
	for _, output := range l.Task.Outputs {
		if name := cmp.Or(output.As, output.Name); end == api.Succeeded && !output.Glob {
			o.Outputs = append(o.Outputs, api.File{Name: name, CID: api.CID(sha256.Sum256([]byte(name))), Size: 1, Temp: output.Temp})
		}
	}
	return o
}

// simpleStep has n tasks, numbered by $i from 0, and an output unless that is empty.
func simpleStep(name string, n int, output string, inputs ...string) api.Step {
	s := api.Step{Name: name, Args: []string{name}, For: []api.Axis{{Vars: []string{"i"}, Range: &api.Range{Last: int64(n - 1)}}}}
	if output != "" {
		s.Outputs = []api.Output{{Name: output}}
	}
	for _, input := range inputs {
		s.Inputs = append(s.Inputs, api.Input{From: input})
	}
	return s
}
