package state

import (
	"cmp"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// This file applies what masters report of their leases: starts, checkpoints and outcomes.

// claim returns the lease that a master says one of its pilots has run, and
// moves it to that master's tenure if the pilot came there from another.
// It returns nil if the master has no right to the lease.
func (x *leaseTable) claim(t *tenure, id api.LeaseID, pilot api.PilotID) *lease {
	l := x.byID[id]
	if l == nil || l.tenure == t {
		return l
	}
	if _, isMember := t.members.Get(pilot); !isMember {
		return nil
	}
	if l.job == nil || l.Site != t.Site {
		return nil
	}
	if l.Pilot != "" && l.Pilot != pilot {
		return nil
	}
	if l.tenure == nil {
		// It is dormant, so the loss that was recorded for it is taken back.
		if l.job.stepOf(l.Task).atLimit() {
			return nil
		}
		l.job.setRecord(runs.One(l.Task), l.Before)
		l.Before = nil
		l.job.setPhase(l.Task, leased)
	}
	x.detach(l)
	l.Seq = 0 // its new master knows of it
	x.attach(l, t)
	return l
}

func (x *leaseTable) start(t *tenure, start api.Start) {
	if l := x.byID[start.Lease]; l != nil && l.tenure == nil && x.state.lacking(l.Uses, nil) != "" {
		return // what it held has gone to others since it was given up, so its master must stop it
	}
	l := x.claim(t, start.Lease, start.Pilot)
	if l == nil || l.job == nil || start.Pilot == "" {
		return
	}
	if l.Pilot == "" {
		x.detach(l)
		l.Pilot = x.state.sites.sharedID(start.Pilot)
		l.Host = x.state.hostToStore(start.Pilot)
		l.Started = x.state.now.UnixNano()
		x.attach(l, t)
	}
	if start.Gang != nil && l.class.Needs.Nodes > 0 {
		l.Gang = start.Gang
	}
	if !l.Backup && l.job.phase(l.Task) != running {
		l.job.setPhase(l.Task, running)
	}
}

// save keeps a checkpoint, unless a later one has been kept or the lease is no longer the task's.
func (x *leaseTable) save(t *tenure, c *api.Checkpoint) {
	l := x.byID[c.Lease]
	if l == nil || l.tenure != t || l.job == nil {
		return
	}
	if l.Backup || c.Serial <= l.Saved {
		return
	}
	l.Saved = c.Serial
	r := l.job.edit(l.Task)
	if !slices.Equal(r.Checkpoint, c.Files) {
		r.Outlasted = 0
		r.Evictions = 0
	}
	r.Checkpoint = c.Files
	r.Blame = 0 // a task that makes progress is not what kills its pilots
}

func (x *leaseTable) finish(t *tenure, o *api.Outcome) {
	l := x.claim(t, o.Lease, o.Pilot)
	if l == nil {
		return
	}
	if o.Saved != nil && o.Saved.Lease == o.Lease {
		x.save(t, o.Saved)
	}
	x.keepLogs(l, o)
	if x.state.verdicts[verdictKey{l.ID, o.End}].Await > 0 {
		x.abandon(l, o)
	} else {
		x.end(l, o)
	}
}

// end removes a lease, and moves its task on unless the task's other lease does that.
func (x *leaseTable) end(l *lease, o *api.Outcome) {
	j := l.job
	x.detach(l)
	x.revoke(l) // with no tenure to tell, this only forgets it
	if j == nil {
		return
	}
	j.noteStoredTemp(o)
	goesOn := x.resolveOtherLease(j, l, o)
	if !goesOn {
		settle(j, l, o)
	}
}

// abandon gives up the lease of a master that has gone with no successor, or of a pilot
// that may only be suspended. It becomes dormant, unless its task has a backup.
func (x *leaseTable) abandon(l *lease, o *api.Outcome) {
	j := l.job
	if j == nil || j.backups[l.Task] != nil {
		x.end(l, o)
		return
	}
	x.detach(l)
	l.Before = j.record(l.Task)
	l.Seq = 0
	l.AwaitedUntil = 0
	if wait := x.state.verdicts[verdictKey{l.ID, o.End}].Await; wait > 0 {
		l.AwaitedUntil = x.state.now.Add(wait).UnixNano()
	}
	settle(j, l, o)
}

// abandonedOutcome is the end of such a lease, given the pilot that is known to have started it.
func abandonedOutcome(pilot api.PilotID) *api.Outcome {
	if pilot == "" {
		return &api.Outcome{End: api.Orphaned}
	}
	return &api.Outcome{End: api.Lost, Reason: silentSiteReason}
}

const silentSiteReason = "its site stopped answering"

// resolveOtherLease deals with a task that had two leases, of which one has ended.
// It returns true if the other goes on as the task's only lease.
func (x *leaseTable) resolveOtherLease(j *job, ended *lease, o *api.Outcome) bool {
	other := cmp.Or(j.leases[ended.Task], j.backups[ended.Task])
	if other == nil {
		return false
	}
	if other.Backup && other.Pilot == "" {
		// Its master would keep it from the first lease's pilot, which may be the only one.
		x.revoke(other)
		return false
	}
	if o.End == api.Succeeded {
		j.recordLoser(other, &api.Outcome{End: api.Evicted, Reason: "another attempt finished first"})
		x.revoke(other)
		return false
	}
	j.recordLoser(ended, o)
	delete(j.backups, ended.Task)
	j.leases[ended.Task] = other
	other.Backup = false
	return true
}

// recordLoser keeps on record the one of a task's two attempts that does not decide the task, if it ran.
func (j *job) recordLoser(l *lease, o *api.Outcome) {
	if len(o.Missing) > 0 && j.state.Level > 1 {
		// Another backup would miss the same files, and only a task's last lease has them made again.
		j.edit(l.Task).BackedUp = true
	}
	ran := l.Pilot != "" || o.Started != 0
	if ran && o.End != api.Returned {
		r := j.edit(l.Task)
		r.BackedUp = true
		j.recordAttempt(r, l, o)
	}
}
