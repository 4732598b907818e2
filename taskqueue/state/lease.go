package state

import (
	"cmp"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// lease is in one of three conditions. It is live if both its term and its task
// hold it. It is void if only its term does, until the master confirms that it
// has ended. It is dormant if only its task does: its master went silent and
// the task is ready again, but until someone else leases it, the work that the
// silent site went on doing is still welcome.
type lease struct {
	leaseHeader
	term  *term
	job   *job   // nil if void
	class *class // set while it is live
}

type leaseHeader struct {
	ID      api.LeaseID `cbor:"ID"`
	Seq     int64       `cbor:"Seq"`
	Epoch   api.Epoch   `cbor:"Epoch"` // zero if dormant
	Job     int64       `cbor:"Job"`   // zero if void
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
}

func (s *State) grant(g grant) {
	t, termOK := s.terms.Get(g.Epoch)
	j, jobOK := s.jobs.Get(g.Job)
	if !termOK || !jobOK || g.Task < 0 || int(g.Task) >= len(j.phases) || s.Paused.Dispatch || s.Bars[t.Site].Banned {
		return
	}
	task, st := g.Task, j.stepOf(g.Task)
	l := &lease{job: j, leaseHeader: leaseHeader{Job: j.ID, Site: t.Site, Turn: g.Turn, For: g.For, Granted: s.now.UnixNano(), Backup: g.Backup}}
	if g.Backup {
		first := j.leases[task]
		if j.phases[task] != running || j.backups[task] != nil || !first.Place.allows(st, t.Site) {
			return
		}
		j.backups[task], l.Place, l.Attempt = l, first.Place, first.Attempt+1
	} else {
		if j.phases[task] != ready || !j.lanes[task].allows(st, t.Site) || st.full() {
			return
		}
		if l.LastChance = j.records[task].lastChance(); l.LastChance && j.lastChances > j.Cleared {
			return
		}
		if st.spec.Split != nil {
			task = s.cut(j, task, g.Items)
		}
		if dormant := j.leases[task]; dormant != nil {
			s.void(dormant)
		}
		j.leases[task], l.Place, l.Attempt = l, j.lanes[task].place, j.records[task].attempts()+1
		s.setPhase(j, task, leased)
		// That it runs elsewhere while its site is away must not pass for proof that it cannot run there.
		if r := j.records[task]; r != nil && r.Pin != "" && r.Pin != t.Site && (s.siteTerms[r.Pin] == nil || s.barred(r.Pin, s.now)) {
			j.edit(task).Pin = t.Site
		}
	}
	s.LastLease++
	l.ID, l.Task, l.Cost = s.LastLease, task, st.expectedCost()
	s.leases[l.ID] = l
	s.attach(l, t)
	t.announce(l)
}

func (st *step) full() bool { return st.limit != nil && st.limit.leased >= st.limit.most }

// attach puts a lease in a term's care, and detach takes it out. Whoever changes
// its term, task or pilot does so between the two, so the indexes stay true.
func (s *State) attach(l *lease, t *term) {
	l.term, l.Epoch = t, t.Epoch
	t.leases.Set(l.ID, l)
	if l.Seq > 0 {
		t.news.Set(l.Seq, l)
	}
	if l.job != nil {
		s.shareOf(l.job.Owner).Advance += l.Cost
		if l.LastChance {
			l.job.lastChances++
		}
		if l.class = s.taskClass(l.job, l.Task); l.Pilot == "" {
			l.class.unstarted.Set(l.ID, l)
		}
	}
}

func (s *State) detach(l *lease) {
	if l.term == nil {
		return
	}
	l.term.leases.Delete(l.ID)
	l.term.news.Delete(l.Seq)
	l.term, l.Epoch = nil, 0
	if l.job != nil {
		s.shareOf(l.job.Owner).Advance -= l.Cost
		if l.LastChance {
			l.job.lastChances--
		}
		l.class.unstarted.Delete(l.ID)
	}
}

// void parts a lease from its task. Its master, if it has one, is told to end it.
func (s *State) void(l *lease) {
	t := l.term
	s.detach(l)
	if l.job != nil {
		delete(l.holder(), l.Task)
	}
	l.job, l.Job, l.Before = nil, 0, nil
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
	if l.term != nil && l.job != nil && l.Pilot == "" && !l.Recalled {
		l.Recalled = true
		l.term.announce(l)
	}
}

// claim returns the lease that a master says one of its pilots has run, and
// moves it to that master's term if the pilot came there from another.
func (s *State) claim(t *term, id api.LeaseID, pilot api.PilotID) *lease {
	l := s.leases[id]
	if l == nil || l.term == t {
		return l
	}
	if m := s.members[pilot]; m == nil || m.term != t || l.Site != t.Site || l.job == nil || (l.Pilot != "" && l.Pilot != pilot) {
		return nil
	}
	if l.term == nil {
		if l.job.stepOf(l.Task).full() {
			return nil
		}
		l.job.records[l.Task], l.Before = l.Before, nil
		s.setPhase(l.job, l.Task, leased)
	}
	s.detach(l)
	l.Seq = 0 // its new master knows of it
	s.attach(l, t)
	return l
}

func (s *State) start(t *term, start api.Start) {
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
func (s *State) save(t *term, c *api.Checkpoint) {
	if l := s.leases[c.Lease]; l != nil && l.term == t && l.job != nil && !l.Backup && c.Serial > l.Saved {
		l.Saved = c.Serial
		r := l.job.edit(l.Task)
		r.Checkpoint, r.Blame = c.Files, 0 // a task that gets on is not what kills its pilots
	}
}

func (s *State) finish(t *term, o *api.Outcome) {
	l := s.claim(t, o.Lease, o.Pilot)
	if l == nil {
		return
	}
	if o.Saved != nil && o.Saved.Lease == o.Lease {
		s.save(t, o.Saved)
	}
	j := l.job
	s.detach(l)
	s.void(l)
	if j != nil && !s.settleTwins(j, l, o) {
		s.settle(j, l, o)
	}
}

// abandon gives up the lease of a master that has gone with no successor.
func (s *State) abandon(l *lease) {
	j := l.job
	s.detach(l)
	o := &api.Outcome{End: api.Orphaned}
	if l.Pilot != "" {
		o = &api.Outcome{End: api.Lost, Reason: "its site stopped answering"}
	}
	if j == nil || j.backups[l.Task] != nil {
		if s.void(l); j != nil && !s.settleTwins(j, l, o) {
			s.settle(j, l, o)
		}
		return
	}
	l.Before, l.Seq = j.records[l.Task], 0
	s.settle(j, l, o)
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
		s.void(twin)
		return false
	}
	loser, how := l, o
	if o.End == api.Succeeded {
		loser, how = twin, &api.Outcome{End: api.Evicted, Reason: "another attempt finished first"}
	}
	if ran := loser.Pilot != "" || how.Started != 0; ran && how.End != api.Returned {
		r := j.edit(l.Task)
		r.BackedUp = true
		s.recordAttempt(j, r, loser, how)
	}
	if loser == twin {
		s.void(twin)
		return false
	}
	delete(j.backups, l.Task)
	j.leases[l.Task], twin.Backup = twin, false
	return true
}
