package state

import (
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// leaseTable holds every lease, and changes a task's phase as its lease is granted, starts and ends.
type leaseTable struct {
	state *State
	byID  map[api.LeaseID]*lease
	// used sums, by name, the Uses of the leases that have a tenure.
	used map[string]int
}

// lease is a tenure's permission to run a task once. It is in one of three conditions.
//
//   - Live: it has both a tenure and a job.
//   - Revoked: it has only a tenure, until the master confirms that it has ended.
//   - Dormant: it has only a job. Its master or pilot went silent and the task is ready again,
//     but until someone else leases the task, the silent site's result is still welcome.
type lease struct {
	leaseHeader
	tenure *tenure
	job    *job   // nil if revoked
	class  *class // set while it is live
}

type leaseHeader struct {
	ID api.LeaseID `cbor:"ID"`
	// Seq is its tenure's number for its latest change, or zero if its master has nothing to learn.
	Seq     int64     `cbor:"Seq"`
	Epoch   api.Epoch `cbor:"Epoch"` // zero if dormant
	Job     int64     `cbor:"Job"`   // zero if revoked
	Task    int32     `cbor:"Task"`
	Site    string    `cbor:"Site"`
	Place   place     `cbor:"Place"`
	Attempt int       `cbor:"Attempt"`
	Turn    float64   `cbor:"Turn"`
	Cost    float64   `cbor:"Cost"` // core-seconds charged to its owner in advance
	// For is the pilot that it was cut for, and Pilot the one that has started it.
	For     api.PilotID `cbor:"For"`
	Pilot   api.PilotID `cbor:"Pilot"`
	Granted int64       `cbor:"Granted"`
	Started int64       `cbor:"Started"`
	Saved   int64       `cbor:"Saved"` // the serial of its last checkpoint

	// Inherited says that it came from an earlier tenure, which may have started it.
	Inherited bool `cbor:"Inherited"`
	Recalled  bool `cbor:"Recalled"`
	// Migrate says that its user has asked for its attempt to go on elsewhere.
	Migrate bool `cbor:"Migrate"`
	// LastChance says that its task fails if it is lost. See record.onLastChance.
	LastChance bool `cbor:"LastChance"`
	// Backup says that it is its task's second lease.
	Backup bool    `cbor:"Backup"`
	Before *record `cbor:"Before"` // if dormant, the task's record before the lease was given up
	// AwaitedUntil counts only if it is dormant. Until then its task waits for its pilot, which may be suspended.
	AwaitedUntil int64 `cbor:"AwaitedUntil,omitempty" level:"2"`
	// Stopped is set if it is revoked and its pilot's outcome may yet bring logs.
	Stopped *stoppedTask `cbor:"Stopped,omitempty" level:"2"`
	// Host is that of Pilot, which may have gone by the time that the attempt is recorded.
	Host string `cbor:"Host,omitempty" level:"2"`
	// Gang is set once a task with Nodes has started.
	Gang *api.Gang `cbor:"Gang,omitempty" level:"2"`
	// Uses is that of its task. A revoked lease keeps it, since its task may still be running.
	Uses api.Amounts `cbor:"Uses,omitempty" level:"2"`
}

// grant makes a lease, unless a command since the leader's decision has ruled it out.
func (x *leaseTable) grant(g grant) {
	s := x.state
	s.LastLease = max(s.LastLease, g.Lease)
	t, tenureOK := s.sites.tenures.Get(g.Epoch)
	j, jobOK := s.jobs.Get(g.Job)
	if !tenureOK || !jobOK || !x.mayGrant(j, &g, t.Site) {
		return
	}
	if s.Level == 1 && !(level1{s}).mayGrant(j, &g) {
		return
	}
	task := g.Task
	if !g.Backup && j.stepOf(task).spec.Split != nil {
		task = j.growth.cut(task, g.Items)
	}
	if s.Level == 1 {
		level1{s}.completeGrant(j, task, t.Site, &g)
		s.LastLease = g.Lease
	}
	l := &lease{job: j, leaseHeader: leaseHeader{
		ID: g.Lease, Job: j.ID, Task: task, Site: t.Site, Place: g.Place, Turn: g.Turn, Cost: g.Cost, For: g.For,
		Granted: s.now.UnixNano(), LastChance: g.LastChance, Backup: g.Backup, Uses: j.stepOf(task).spec.Needs.Uses,
	}}
	if g.Backup {
		l.Attempt = j.leases[task].Attempt + 1
		j.backups[task] = l
	} else {
		if dormant := j.leases[task]; dormant != nil {
			x.revoke(dormant)
		}
		l.Attempt = j.record(task).attempts() + 1
		j.leases[task] = l
		j.setPhase(task, leased)
	}
	if g.Pin && j.record(task) != nil {
		j.edit(task).Pin = t.Site
	}
	s.digest.note(grantedFact, int64(l.ID), j.ID, int64(task))
	x.byID[l.ID] = l
	x.attach(l, t)
	t.announce(l)
}

func (x *leaseTable) mayGrant(j *job, g *grant, site string) bool {
	s := x.state
	if !j.hasTask(g.Task) {
		return false
	}
	if s.Paused.Dispatch || s.Bars[site].Banned || s.fenced(j.Owner) {
		return false
	}
	st := j.stepOf(g.Task)
	if st.lacksLimit() {
		return false
	}
	if !g.Backup {
		return j.phase(g.Task) == ready && j.buckets.Get(g.Task).allows(st, site) && !st.atLimit()
	}
	if j.phase(g.Task) != running || j.onHold(g.Task) {
		return false
	}
	return j.backups[g.Task] == nil && j.leases[g.Task].Place.allows(st, site)
}

// attach gives a lease to a tenure, and detach takes it away. Whoever changes
// its tenure, task or pilot does so between the two, so the indexes stay true.
func (x *leaseTable) attach(l *lease, t *tenure) {
	l.tenure = t
	l.Epoch = t.Epoch
	t.leases.Set(l.ID, l)
	if l.Seq > 0 {
		t.changedLeases.Set(l.Seq, l)
	}
	x.countStopping(l, +1)
	x.countUses(l, +1)
	if l.job == nil {
		return
	}
	x.state.shares.Account(l.job.Owner).Advance += l.Cost
	if l.LastChance {
		l.job.lastChances++
	}
	l.class = x.state.classes.classOf(l.job, l.Task)
	if l.Pilot == "" {
		l.class.unstarted.Set(l.ID, l)
	}
}

func (x *leaseTable) detach(l *lease) {
	if l.tenure == nil {
		return
	}
	l.tenure.leases.Delete(l.ID)
	l.tenure.changedLeases.Delete(l.Seq)
	l.tenure = nil
	l.Epoch = 0
	x.countStopping(l, -1)
	x.countUses(l, -1)
	if l.job == nil {
		return
	}
	x.state.shares.Account(l.job.Owner).Advance -= l.Cost
	if l.LastChance {
		l.job.lastChances--
	}
	l.class.unstarted.Delete(l.ID)
}

// revoke takes a lease from its task. Its master, if it has one, is told to end it.
func (x *leaseTable) revoke(l *lease) {
	t := l.tenure
	x.detach(l)
	if l.job != nil {
		delete(l.jobMap(), l.Task)
		if x.state.Level > 1 && t != nil {
			l.Stopped = &stoppedTask{Job: l.Job, Task: l.Task}
		}
	}
	l.job = nil
	l.Job = 0
	l.Before = nil
	if t == nil {
		delete(x.byID, l.ID)
		return
	}
	x.attach(l, t)
	t.announce(l)
}

// revokeAllOf revokes a task's lease and its backup.
func (x *leaseTable) revokeAllOf(j *job, task int32, keepDormant bool) {
	if l := j.leases[task]; l != nil && (l.tenure != nil || !keepDormant) {
		x.revoke(l)
	}
	if backup := j.backups[task]; backup != nil {
		x.revoke(backup)
	}
}

// jobMap is the map in which the lease's job keeps it.
func (l *lease) jobMap() map[int32]*lease {
	if l.Backup {
		return l.job.backups
	}
	return l.job.leases
}

func (l *lease) isLive() bool { return l.tenure != nil && l.job != nil }

// recall asks for a lease back, unless it has started.
func (l *lease) recall() {
	if l.isLive() && l.Pilot == "" && !l.Recalled {
		l.Recalled = true
		l.tenure.announce(l)
	}
}

// mayMoveTo says whether another site may take over the lease's task.
func (l *lease) mayMoveTo(site string) bool { return l.Place.mayMove(l.job.stepOf(l.Task), site) }

// passOn gives a lease to the heir of its tenure.
func (x *leaseTable) passOn(l *lease, heir *tenure) {
	x.detach(l)
	l.Seq = 0
	l.Inherited = true
	x.attach(l, heir)
	heir.announce(l)
}
