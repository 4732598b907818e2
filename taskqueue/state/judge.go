package state

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A task that keeps taking its pilots down must stop somewhere, and one that is
// merely unlucky must not. Each loss adds blame; at maxBlame the task fails.
const (
	maxLosses   = 5
	lossBlame   = 4 // it was running on the pilot that vanished
	orphanBlame = 1 // it may have been running on the master that vanished
	missBlame   = 1 // its temp inputs were gone
	maxBlame    = maxLosses * lossBlame
	// maxExcused is the attempt from which every loss counts against a task.
	maxExcused = 100
	// maxOutlasted is how many whole pilots a task may use up without ending or saving its work.
	maxOutlasted = 3
)

// onLastChance says whether one more lost pilot would end a task, at a level. Such tasks
// of a job run one at a time at first, so that one which kills pilots takes no other
// with it, and more at a time as they succeed.
func (r *record) onLastChance(level int) bool {
	if level == 1 {
		return level1LastChance(r)
	}
	return r != nil && r.Blame+lossBlame >= maxBlame
}

// judge is the one place that decides whose fault the end of an attempt was. It gives the
// verdicts of one command. The state does not show that command yet, so the judge keeps
// its own account of what the command's earlier parts will have done.
//
// An end that may be a pilot's fault is first charged to the task, and goes on record
// as evidence. The review of that (package health) refunds it if the pilot is to blame.
type judge struct {
	state    *State
	now      time.Time
	jobs     map[*job]*jobProgress
	leases   map[*lease]*leaseProgress
	verdicts []verdict
	// joined holds the pilots that join in the command.
	joined map[api.PilotID]api.Pilot
	// suspensionWaits remembers the answers of suspensionWait.
	suspensionWaits map[string]time.Duration
}

// leaseProgress is what the command says of a lease.
type leaseProgress struct {
	pilot api.PilotID // on which it has started
	saved bool        // it has a new checkpoint
	// advanced says that the files of that differ from those of the task's last.
	advanced bool
	ended    bool
}

func newJudge(s *State, now time.Time) *judge {
	return &judge{
		state: s, now: now, joined: map[api.PilotID]api.Pilot{}, suspensionWaits: map[string]time.Duration{},
		jobs: map[*job]*jobProgress{}, leases: map[*lease]*leaseProgress{},
	}
}

// judgeAll returns a verdict for each lease that a schedule may end and that needs one.
func (g *judge) judgeAll(schedule *Schedule) []verdict {
	for i := range schedule.Reports {
		r := &schedule.Reports[i]
		if t, ok := g.state.sites.tenures.Get(r.Epoch); ok && r.Serial > t.Serial {
			g.judgeReport(t, &r.Report)
		}
	}
	for _, epoch := range schedule.Expired {
		if t, ok := g.state.sites.tenures.Get(epoch); ok {
			g.judgeAbandoned(t)
		}
	}
	return g.verdicts
}

func (g *judge) progressOf(l *lease) *leaseProgress {
	if g.leases[l] == nil {
		g.leases[l] = &leaseProgress{pilot: l.Pilot}
	}
	return g.leases[l]
}

// openLease returns the lease that a tenure's report speaks of, if the report can still affect it.
func (g *judge) openLease(t *tenure, id api.LeaseID) *lease {
	l := g.state.leases.byID[id]
	if l == nil || l.job == nil || l.Site != t.Site {
		return nil
	}
	if g.progressOf(l).ended {
		return nil
	}
	return l
}

func (g *judge) judgeReport(t *tenure, report *api.Report) {
	for _, pilot := range report.Joined {
		pilot.Site = t.Site
		g.joined[pilot.ID] = pilot
	}
	for _, start := range report.Started {
		if l := g.openLease(t, start.Lease); l != nil {
			g.progressOf(l).pilot = start.Pilot
			g.jobOf(l).noteStart(l)
		}
	}
	for i := range report.Saved {
		g.noteCheckpoint(t, &report.Saved[i])
	}
	for i := range report.Outcomes {
		o := &report.Outcomes[i]
		if o.Saved != nil {
			g.noteCheckpoint(t, o.Saved)
		}
		l := g.openLease(t, o.Lease)
		if l == nil {
			continue
		}
		// A master that does not hold the lease is heard only if the lease's pilot has come to it.
		// The lease then stays open here, since its own master may report on it too.
		if l.tenure == t || g.hasMoved(t, report, o.Pilot) {
			g.progressOf(l).ended = l.tenure == t
			g.judgeEnd(l, o, slices.Contains(report.Left, o.Pilot))
		}
	}
	if report.Resign != nil {
		g.judgeAbandoned(t) // the verdicts go unused if the tenure has an heir
	}
}

func (g *judge) hasMoved(t *tenure, report *api.Report, pilot api.PilotID) bool {
	if _, isMember := t.members.Get(pilot); isMember {
		return true
	}
	return slices.ContainsFunc(report.Joined, func(p api.Pilot) bool { return p.ID == pilot })
}

func (g *judge) noteCheckpoint(t *tenure, c *api.Checkpoint) {
	if l := g.openLease(t, c.Lease); l != nil && !l.Backup && c.Serial > l.Saved {
		progress := g.progressOf(l)
		progress.saved = true
		if r := l.job.record(l.Task); r == nil || !slices.Equal(r.Checkpoint, c.Files) {
			progress.advanced = true
		}
	}
}

// judgeAbandoned judges the leases of a tenure that ends with no heir.
func (g *judge) judgeAbandoned(t *tenure) {
	for _, l := range t.leases.Values() {
		if l.job != nil && !g.progressOf(l).ended {
			g.judgeEnd(l, abandonedOutcome(g.progressOf(l).pilot), true)
		}
	}
}

// judgeEnd adds the verdict on one lease, unless that is the usual one.
func (g *judge) judgeEnd(l *lease, o *api.Outcome, pilotLeft bool) {
	j := g.jobOf(l)
	if o.End != api.Succeeded && g.otherLeaseRuns(l) {
		return // the other attempt carries the task on
	}
	v := verdict{Lease: l.ID, End: o.End, Move: o.Move || o.End == api.Lost}
	v.Stay = o.Move && !l.Migrate && j.stepOf(l.Task).spec.Adapt.RankGain > 0
	switch o.End {
	case api.Succeeded:
		if l.LastChance {
			v.ExtraLastChances = 1
		}
	case api.Failed:
		if g.mayFitElsewhere(l, o) {
			v.Blame = lossBlame
			v.Move = true
		} else {
			v.Failures = 1
			v.Fail = j.failures(l.Task)+1 > j.stepOf(l.Task).spec.Retries
		}
	case api.Lost:
		if pilotLeft || !g.isExcused(l, o.Pilot) {
			v.Blame = lossBlame
		}
		if isSilent(o) {
			v.Await = g.suspensionWait(l.Site)
		}
		if l.LastChance {
			v.ExtraLastChances = j.extraLastChances/2 - j.extraLastChances
		}
	case api.Orphaned:
		v.Blame = orphanBlame
	case api.Evicted:
		g.judgeEviction(l, o, &v)
	}
	if v.Fail {
		v.Reason = cmp.Or(v.Reason, o.Reason)
	} else if o.End != api.Succeeded {
		g.judgeLosses(l, o, &v)
	}
	g.judgeNoFolder(l, o, &v)
	j.noteEnd(l, &v)
	v.Evidence = g.isEvidence(l, o, pilotLeft)
	if !v.isUsual() {
		g.verdicts = append(g.verdicts, v)
	}
}

// isUsual says whether the lease's end needs no verdict.
func (v *verdict) isUsual() bool {
	counts := v.Failures != 0 || v.Blame != 0 || v.ExtraLastChances != 0
	counts = counts || v.Outlasted != 0 || v.Evictions != 0
	moves := v.Move || v.Pin != ""
	if counts || moves {
		return false
	}
	return !v.Fail && !v.Evidence
}

func (g *judge) otherLeaseRuns(l *lease) bool {
	other := l.job.backups[l.Task]
	if l.Backup {
		other = l.job.leases[l.Task]
	}
	if other == nil {
		return false
	}
	progress := g.progressOf(other)
	return !progress.ended && progress.pilot != ""
}

// isExcused says whether a loss tells nothing of the task: its pilot lives but
// could not run it, and has never run any, while others run its job.
func (g *judge) isExcused(l *lease, id api.PilotID) bool {
	_, live := g.joined[id]
	if m := g.state.sites.members[id]; m != nil {
		live = true
		if m.Succeeded {
			return false
		}
	}
	if !live || l.Attempt >= maxExcused {
		return false
	}
	j := g.jobOf(l)
	return j.counts[done]+j.counts[running] > 1
}

// judgeOutlasted fails a task that keeps needing more time than its pilots have.
func judgeOutlasted(l *lease, o *api.Outcome, v *verdict) {
	if o.Outlasted <= 0 {
		return
	}
	v.Outlasted = 1
	r := l.job.record(l.Task)
	if r == nil || r.Outlasted+1 < maxOutlasted {
		return
	}
	unit := time.Second
	if o.Outlasted >= 10*time.Minute {
		unit = time.Minute // the pilot starts a little after its batch job
	}
	v.Fail = true
	v.Reason = fmt.Sprintf("gave up: %d times it was still running at the end of its pilot's wall time (about %v), with no new checkpoint: "+
		"give the pilots a longer wall time, or the step a checkpoint", maxOutlasted, o.Outlasted.Round(unit))
}

// judgeLosses fails a task that has lost too many pilots or temp inputs, and otherwise has those inputs made again.
func (g *judge) judgeLosses(l *lease, o *api.Outcome, v *verdict) {
	r := l.job.record(l.Task)
	if l.tenure == nil {
		r = l.Before // its site has come back, so the loss that was recorded is taken back
	}
	if r == nil {
		r = new(record)
	}
	gaveUp := fmt.Sprintf("gave up: its pilot died or could not run it %d times, so the task may be what kills them", maxLosses)
	if o.Fault == api.DiskOverflow {
		gaveUp = "gave up: each time, its pilot's scratch disk ran full"
	}
	if len(o.Missing) > 0 {
		gaveUp = "gave up: its temp inputs were gone each time that they had been made again"
		v.Blame += missBlame
		g.judgeMissing(l, r, o.Missing, v)
	}
	blame := v.Blame
	if !g.progressOf(l).saved {
		blame += r.Blame
	}
	if v.Fail || blame < maxBlame {
		return
	}
	if excused := g.suspensionBlame(r); l.Attempt < maxExcused && blame-excused < maxBlame {
		return
	}
	v.Fail = true
	v.Reason = gaveUp
	if o.Reason != "" {
		v.Reason += " (last: " + o.Reason + ")"
	}
}
