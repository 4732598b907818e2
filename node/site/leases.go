package site

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// stage is how far a lease has come at its master.
type stage uint8

const (
	waiting   stage = iota // on the board
	inherited              // from an earlier master, and not yet claimed by a worker
	running                // it holds its pilot's resources
	storing                // its outputs are on their way to storage
	ended                  // its outcome is on its way to the queue
)

// lease is a task in the master's care. One that a worker brought from another
// term has only its ID and needs.
type lease struct {
	api.Lease
	stage    stage
	class    *class
	step     api.Selection
	needs    matcher.Resources
	member   *member
	assigned time.Time
	stopping bool
	moving   bool
	gain     float64 // in rank, for which it would move

	// holders were asked for their bids on it, and it is kept for them.
	holders []*member
	closed  bool
}

// takeLease acts on the queue's latest word on a lease.
func (m *master) takeLease(update *api.Lease) {
	l := m.leases[update.ID]
	if l == nil {
		l = &lease{Lease: *update, stage: inherited}
		m.leases[l.ID] = l
		m.admit(l)
		return
	}
	switch {
	case l.stage == running || l.stage == storing:
		if update.Revoked {
			m.stopLease(l)
		} else if update.Migrate {
			m.move(l)
		}
	case l.stage == ended:
	case update.Revoked:
		m.end(l, api.Outcome{End: api.Returned})
	case l.stage == waiting:
		if update.Priority != l.Priority {
			m.unlist(l)
			l.Priority = update.Priority
			m.list(l)
		}
		l.Recalled = update.Recalled
		if l.Recalled && !l.closed {
			m.recalled = append(m.recalled, l)
		}
	}
}

func (m *master) admit(l *lease) {
	c, known := m.classes.Get(l.Class)
	switch w := m.members[l.Pilot]; {
	case l.Revoked:
		// If a worker runs it after all, the queue will refuse its claim.
		m.end(l, api.Outcome{End: api.Returned})
	case l.Pilot != "" && w == nil:
		m.end(l, api.Outcome{End: api.Lost, Reason: "its pilot stopped answering"})
	case l.Pilot != "" && w.session != 0:
		m.end(l, api.Outcome{End: api.Returned}) // the worker never got it
	case l.Pilot != "":
		l.member, w.leases = w, append(w.leases, l)
	case l.Inherited:
		m.unclaimed = append(m.unclaimed, l)
		if m.settledAt.IsZero() {
			m.settledAt = m.pilot.now.Add(settleTimeout)
		}
	case l.Fault != "":
		m.end(l, api.Outcome{End: api.Failed, Reason: l.Fault})
	case l.Recalled || !known || m.resign != nil:
		m.end(l, api.Outcome{End: api.Returned})
	default:
		l.stage, l.class, l.needs = waiting, c, matcher.Taken(c.Class.Needs)
		l.step = api.Selection{Job: l.Task.ID.Job, Step: l.Task.ID.Step}
		c.leases++
		m.perStep[l.step]++
		m.list(l)
	}
}

// list puts a waiting lease on the board, and unlist takes it off.
func (m *master) list(l *lease) {
	task := matcher.Task{ID: l.ID, Class: l.Class, Priority: l.Priority, Turn: l.Turn}
	if l.For == "" {
		m.askHolders(l)
	} else {
		m.close(l)
	}
	task.Closed = l.closed
	m.board.Add(task)
	m.steer(l)
	l.count(+1)
}

func (m *master) unlist(l *lease) {
	m.board.Remove(l.ID)
	l.count(-1)
	l.releaseHolders()
	l.closed = false
}

func (l *lease) count(change int) {
	c := l.class
	if c.chunks != nil {
		c.chunks.cutFor[l.For] += change
		if c.chunks.cutFor[l.For] == 0 {
			delete(c.chunks.cutFor, l.For)
		}
	}
	if len(l.holders) > 0 {
		c.kept += change
		return
	}
	c.waiting = addBacklog(c.waiting, api.Backlog{Priority: l.Priority, Count: change})
}

func addBacklog(list []api.Backlog, more api.Backlog) []api.Backlog {
	i := slices.IndexFunc(list, func(b api.Backlog) bool { return b.Priority == more.Priority })
	if i < 0 {
		return append(list, more)
	}
	list[i].Count += more.Count
	if list[i].Count == 0 {
		return slices.Delete(list, i, i+1)
	}
	return list
}

func (m *master) returnWaiting(test func(*lease) bool) {
	for _, id := range slices.Sorted(maps.Keys(m.leases)) {
		if l := m.leases[id]; l.stage == waiting && test(l) {
			m.end(l, api.Outcome{End: api.Returned})
		}
	}
}

func (m *master) assign() {
	p := m.pilot
	m.board.SaveRoom()
	for _, a := range m.board.Assign() {
		l := m.leases[a.Task]
		w := m.members[a.Pilot]
		m.unlist(l)
		l.assigned = p.now
		l.gain = l.Task.Adapt.RankGain
		if l.gain > 0 {
			m.movable = append(m.movable, l)
		}
		m.start(l, w)
		w.orders.Run = append(w.orders.Run, Assignment{
			Lease: l.ID, Class: l.class.Number, Attempt: l.Attempt, Task: l.Task, Producers: m.noteInputs(l, w),
		})
		l.Task = api.Task{}
		m.order(w)
		m.locality.noteBusy(w)
		// No successor could learn of a start on the master itself, and that task may be what kills it.
		if w.peer.ID == p.id() && (l.class.runTime == 0 || l.class.runTime > maxHold) {
			m.uplink.urge(p.now)
		}
	}
}

func (m *master) start(l *lease, w *member) {
	if l.member == nil {
		l.member, w.leases = w, append(w.leases, l)
	}
	l.stage = running
	m.running++
	m.uplink.pending.Started = append(m.uplink.pending.Started, api.Start{Lease: l.ID, Pilot: w.peer.ID})
	m.urgeSoon()
}

// exited frees a task's resources, at once or after a short wait for its successor.
func (m *master) exited(l *lease, promising bool) {
	if l.stage != running {
		return
	}
	l.stage = storing
	m.running--
	var took time.Duration
	if l.class != nil && promising {
		took = max(m.pilot.now.Sub(l.assigned), time.Microsecond)
		l.class.runTime = (7*cmp.Or(l.class.runTime, took) + took) / 8
		m.uplink.runTime = l.class.runTime
		if l.class.chunks != nil {
			l.class.chunks.measure(l.member, l.Items, took)
		}
	}
	if !m.linger(l, took) {
		m.board.Free(l.member.peer.ID, l.needs)
	}
}

// claim returns the lease that a worker says it has, or nil if it is not that worker's.
func (m *master) claim(w *member, id api.LeaseID) *lease {
	l := m.leases[id]
	if l == nil {
		// It may be from another term. The queue will say whether it is still good.
		l = &lease{Lease: api.Lease{ID: id}, stage: inherited}
		m.leases[id] = l
	}
	if l.stage == waiting || (l.member != nil && l.member.peer.ID != w.peer.ID) {
		return nil
	}
	return l
}

func (m *master) takeOutcome(w *member, o *api.Outcome) {
	l := m.claim(w, o.Lease)
	switch {
	case l == nil:
		w.orders.Forget = append(w.orders.Forget, o.Lease)
	case l.stage == ended:
		l.member = w
	default:
		m.end(l, *o)
		l.member = w // to be told when the queue has it
		if w.leaving {
			m.uplink.urge(m.pilot.now)
		}
	}
}

// reconcile squares a worker's leases with what it says in its Hello. The worker
// is off the board meanwhile, and comes back with what it still runs taken.
func (m *master) reconcile(w *member, hello *Hello) {
	m.board.RemovePilot(w.peer.ID)
	has := map[api.LeaseID]bool{}
	for _, run := range hello.Runs {
		l := m.claim(w, run.Lease)
		if l == nil {
			continue
		}
		if l.stage == ended {
			// It has been given up, but holds the worker's resources until it has stopped.
			*l = lease{Lease: api.Lease{ID: run.Lease}, stage: inherited, stopping: true}
		}
		has[l.ID], l.needs = true, matcher.Taken(run.Needs)
		if l.stage == inherited {
			m.start(l, w)
		}
		if run.Exited {
			m.exited(l, false)
		}
		if l.stopping {
			m.stopLease(l)
		} else if l.moving || l.Migrate {
			m.move(l)
		}
		if run.Saved != nil {
			m.takeCheckpoint(run.Saved)
		}
	}
	for i := range hello.Outcomes {
		m.takeOutcome(w, &hello.Outcomes[i])
	}
	for _, l := range slices.Clone(w.leases) {
		if !has[l.ID] {
			m.end(l, api.Outcome{End: api.Returned}) // the order never arrived
		}
	}
	m.forgetLingering(w)
	m.board.AddPilot(w.peer.ID, matcher.Offered(&hello.Pilot))
	for _, l := range w.leases {
		if l.stage == running {
			m.board.Take(w.peer.ID, l.needs)
		}
	}
}

func (m *master) stopLease(l *lease) {
	l.stopping = true
	l.member.orders.Stop = append(l.member.orders.Stop, l.ID)
	m.order(l.member)
}

// takeCheckpoint keeps only a lease's latest, however long the queue is away.
func (m *master) takeCheckpoint(c *api.Checkpoint) {
	pending := &m.uplink.pending
	pending.Saved = append(slices.DeleteFunc(pending.Saved, func(old api.Checkpoint) bool { return old.Lease == c.Lease && old.Serial <= c.Serial }), *c)
	m.urgeSoon()
}

// end queues a lease's outcome for the queue.
func (m *master) end(l *lease, o api.Outcome) {
	if l.stage == waiting {
		m.unlist(l)
	}
	m.exited(l, o.End == api.Succeeded)
	if w := l.member; w != nil {
		w.leases = slices.DeleteFunc(w.leases, func(other *lease) bool { return other == l })
	}
	if l.class != nil {
		l.class.leases--
		// Somebody may be waiting for the end of the step.
		m.perStep[l.step]--
		if m.perStep[l.step] == 0 {
			delete(m.perStep, l.step)
			m.uplink.urge(m.pilot.now)
		}
	}
	l.stage = ended
	l.member = nil
	o.Lease = l.ID
	m.uplink.pending.Outcomes = append(m.uplink.pending.Outcomes, o)
	// Hurry if a pilot may be idle for want of this news.
	if o.End != api.Succeeded || m.running == 0 || (l.Feeds && m.board.AnyFree()) || m.lingersFor(l.ID) {
		m.uplink.urge(m.pilot.now)
	} else {
		m.urgeSoon()
	}
}

// committed forgets a lease whose outcome the queue has dealt with.
func (m *master) committed(id api.LeaseID) {
	l := m.leases[id]
	if l == nil || l.stage != ended {
		return
	}
	delete(m.leases, id)
	if w := l.member; w != nil && w.attached() {
		w.orders.Forget = append(w.orders.Forget, id)
		if w.leaving || len(w.leases) == 0 || len(w.orders.Forget) >= maxForget {
			m.order(w)
		}
	}
}
