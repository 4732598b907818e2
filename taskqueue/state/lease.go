package state

import (
	"cmp"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// lease is in one of three conditions. It is live if both its tenure and its task
// hold it. It is revoked if only its tenure does, until the master confirms that it
// has ended. It is dormant if only its task does: its master went silent and
// the task is ready again, but until someone else leases it, the work that the
// silent site went on doing is still welcome.
type lease struct {
	leaseHeader
	tenure *tenure
	job    *job   // nil if revoked
	class  *class // set while it is live
}

type leaseHeader struct {
	ID      api.LeaseID `cbor:"ID"`
	Seq     int64       `cbor:"Seq"`
	Epoch   api.Epoch   `cbor:"Epoch"` // zero if dormant
	Job     int64       `cbor:"Job"`   // zero if revoked
	Task    int32       `cbor:"Task"`
	Site    string      `cbor:"Site"`
	Place   place       `cbor:"Place"`
	Attempt int         `cbor:"Attempt"`
	Turn    float64     `cbor:"Turn"`
	Cost    float64     `cbor:"Cost"` // core-seconds charged to its owner in advance
	// For is the pilot that it was cut for, and Pilot the one that has started it.
	For     api.PilotID `cbor:"For"`
	Pilot   api.PilotID `cbor:"Pilot"`
	Granted int64       `cbor:"Granted"`
	Started int64       `cbor:"Started"`
	Saved   int64       `cbor:"Saved"` // the serial of its last checkpoint

	Inherited  bool `cbor:"Inherited"`
	Recalled   bool `cbor:"Recalled"`
	Migrate    bool `cbor:"Migrate"`
	LastChance bool `cbor:"LastChance"`
	// Backup says that it is its task's second lease.
	Backup bool    `cbor:"Backup"`
	Before *record `cbor:"Before"` // if dormant, the task's record before the lease was given up
	// Stopped is set if it is revoked and its pilot's outcome may yet bring logs.
	Stopped *stoppedTask `cbor:"Stopped,omitempty" level:"2"`
}

// grant makes a lease, unless a command since the leader's decision has ruled it out.
func (s *State) grant(g grant) {
	s.LastLease = max(s.LastLease, g.Lease)
	t, tenureOK := s.tenures.Get(g.Epoch)
	j, jobOK := s.jobs.Get(g.Job)
	if !tenureOK || !jobOK || !s.mayLease(j, &g, t.Site) {
		return
	}
	if s.Level == 1 && !(level1{s}).mayGrant(j, &g) {
		return
	}
	task := g.Task
	if !g.Backup && j.stepOf(task).spec.Split != nil {
		task = s.cut(j, task, g.Items)
	}
	if s.Level == 1 {
		level1{s}.completeGrant(j, task, t.Site, &g)
		s.LastLease = g.Lease
	}
	l := &lease{job: j, leaseHeader: leaseHeader{
		ID: g.Lease, Job: j.ID, Task: task, Site: t.Site, Place: g.Place, Turn: g.Turn, Cost: g.Cost, For: g.For,
		Granted: s.now.UnixNano(), LastChance: g.LastChance, Backup: g.Backup,
	}}
	if g.Backup {
		l.Attempt = j.leases[task].Attempt + 1
		j.backups[task] = l
	} else {
		if dormant := j.leases[task]; dormant != nil {
			s.revoke(dormant)
		}
		l.Attempt = j.records[task].attempts() + 1
		j.leases[task] = l
		s.setPhase(j, task, leased)
	}
	if g.Pin && j.records[task] != nil {
		j.edit(task).Pin = t.Site
	}
	s.digest.note(grantedFact, int64(l.ID), j.ID, int64(task))
	s.leases[l.ID] = l
	s.attach(l, t)
	t.announce(l)
}

func (s *State) mayLease(j *job, g *grant, site string) bool {
	if g.Task < 0 || int(g.Task) >= len(j.phases) {
		return false
	}
	if s.Paused.Dispatch || s.Bars[site].Banned || s.fenced(j.Owner) {
		return false
	}
	st := j.stepOf(g.Task)
	if !g.Backup {
		return j.phases[g.Task] == ready && j.buckets[g.Task].allows(st, site) && !st.full()
	}
	if j.phases[g.Task] != running || j.onHold(g.Task) {
		return false
	}
	return j.backups[g.Task] == nil && j.leases[g.Task].Place.allows(st, site)
}

func (st *step) full() bool { return st.limit != nil && st.limit.leased >= st.limit.most }

// attach puts a lease in a tenure's care, and detach takes it out. Whoever changes
// its tenure, task or pilot does so between the two, so the indexes stay true.
func (s *State) attach(l *lease, t *tenure) {
	l.tenure = t
	l.Epoch = t.Epoch
	t.leases.Set(l.ID, l)
	if l.Seq > 0 {
		t.news.Set(l.Seq, l)
	}
	s.countStopping(l, +1)
	if l.job != nil {
		s.shareOf(l.job.Owner).Advance += l.Cost
		if l.LastChance {
			l.job.lastChances++
		}
		l.class = s.taskClass(l.job, l.Task)
		if l.Pilot == "" {
			l.class.unstarted.Set(l.ID, l)
		}
	}
}

func (s *State) detach(l *lease) {
	if l.tenure == nil {
		return
	}
	l.tenure.leases.Delete(l.ID)
	l.tenure.news.Delete(l.Seq)
	l.tenure = nil
	l.Epoch = 0
	s.countStopping(l, -1)
	if l.job != nil {
		s.shareOf(l.job.Owner).Advance -= l.Cost
		if l.LastChance {
			l.job.lastChances--
		}
		l.class.unstarted.Delete(l.ID)
	}
}

// revoke parts a lease from its task. Its master, if it has one, is told to end it.
func (s *State) revoke(l *lease) {
	t := l.tenure
	s.detach(l)
	if l.job != nil {
		delete(l.holder(), l.Task)
		if s.Level > 1 && t != nil {
			l.Stopped = &stoppedTask{Job: l.Job, Task: l.Task}
		}
	}
	l.job = nil
	l.Job = 0
	l.Before = nil
	if t == nil {
		delete(s.leases, l.ID)
		return
	}
	s.attach(l, t)
	t.announce(l)
}

// holder is the map in which the lease's job keeps it.
func (l *lease) holder() map[int32]*lease {
	if l.Backup {
		return l.job.backups
	}
	return l.job.leases
}

// recall asks for a lease back, unless it has started.
func (l *lease) recall() {
	if l.tenure != nil && l.job != nil && l.Pilot == "" && !l.Recalled {
		l.Recalled = true
		l.tenure.announce(l)
	}
}

// claim returns the lease that a master says one of its pilots has run, and
// moves it to that master's tenure if the pilot came there from another.
func (s *State) claim(t *tenure, id api.LeaseID, pilot api.PilotID) *lease {
	l := s.leases[id]
	if l == nil || l.tenure == t {
		return l
	}
	if m := s.members[pilot]; m == nil || m.tenure != t || l.Site != t.Site || l.job == nil || (l.Pilot != "" && l.Pilot != pilot) {
		return nil
	}
	if l.tenure == nil {
		if l.job.stepOf(l.Task).full() {
			return nil
		}
		l.job.records[l.Task] = l.Before
		l.Before = nil
		s.setPhase(l.job, l.Task, leased)
	}
	s.detach(l)
	l.Seq = 0 // its new master knows of it
	s.attach(l, t)
	return l
}

func (s *State) start(t *tenure, start api.Start) {
	l := s.claim(t, start.Lease, start.Pilot)
	if l == nil || l.job == nil || start.Pilot == "" {
		return
	}
	if l.Pilot == "" {
		s.detach(l)
		l.Pilot, l.Started = s.pilotID(start.Pilot), s.now.UnixNano()
		s.attach(l, t)
	}
	if !l.Backup && l.job.phases[l.Task] != running {
		s.setPhase(l.job, l.Task, running)
	}
}

// pilotID returns a copy of id that many records can share.
func (s *State) pilotID(id api.PilotID) api.PilotID {
	if m := s.members[id]; m != nil {
		return m.Pilot.ID
	}
	return id
}

// save keeps a checkpoint, unless a later one has been kept or the lease is no longer the task's.
func (s *State) save(t *tenure, c *api.Checkpoint) {
	if l := s.leases[c.Lease]; l != nil && l.tenure == t && l.job != nil && !l.Backup && c.Serial > l.Saved {
		l.Saved = c.Serial
		r := l.job.edit(l.Task)
		r.Checkpoint = c.Files
		r.Blame = 0 // a task that gets on is not what kills its pilots
	}
}

func (s *State) finish(t *tenure, o *api.Outcome) {
	l := s.claim(t, o.Lease, o.Pilot)
	if l == nil {
		return
	}
	if o.Saved != nil && o.Saved.Lease == o.Lease {
		s.save(t, o.Saved)
	}
	s.keepLogs(l, o)
	j := l.job
	s.detach(l)
	s.revoke(l)
	if j != nil && !s.settleTwins(j, l, o) {
		s.settle(j, l, o)
	}
}

// abandon gives up the lease of a master that has gone with no successor.
func (s *State) abandon(l *lease) {
	j := l.job
	s.detach(l)
	o := abandonedOutcome(l.Pilot)
	if j == nil || j.backups[l.Task] != nil {
		s.revoke(l)
		if j != nil && !s.settleTwins(j, l, o) {
			s.settle(j, l, o)
		}
		return
	}
	l.Before = j.records[l.Task]
	l.Seq = 0
	s.settle(j, l, o)
}

// abandonedOutcome is the end of such a lease, given the pilot that is known to have started it.
func abandonedOutcome(pilot api.PilotID) *api.Outcome {
	if pilot == "" {
		return &api.Outcome{End: api.Orphaned}
	}
	return &api.Outcome{End: api.Lost, Reason: "its site stopped answering"}
}

// settleTwins deals with the other lease, if there is one, of a task whose lease
// has ended and been voided. It says whether that other lease carries the task on.
func (s *State) settleTwins(j *job, l *lease, o *api.Outcome) bool {
	twin := cmp.Or(j.leases[l.Task], j.backups[l.Task])
	if twin == nil {
		return false
	}
	if twin.Backup && twin.Pilot == "" {
		// Its master would keep it from this pilot, which may be the only one.
		s.revoke(twin)
		return false
	}
	loser := l
	how := o
	if o.End == api.Succeeded {
		loser = twin
		how = &api.Outcome{End: api.Evicted, Reason: "another attempt finished first"}
	}
	if ran := loser.Pilot != "" || how.Started != 0; ran && how.End != api.Returned {
		r := j.edit(l.Task)
		r.BackedUp = true
		s.recordAttempt(j, r, loser, how)
	}
	if loser == twin {
		s.revoke(twin)
		return false
	}
	delete(j.backups, l.Task)
	j.leases[l.Task] = twin
	twin.Backup = false
	return true
}
