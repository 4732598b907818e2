package state

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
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
type judge struct {
	state    *State
	now      time.Time
	review   *health.Review
	jobs     map[*job]*jobProgress
	leases   map[*lease]*leaseProgress
	verdicts []verdict
}

// leaseProgress is what the command says of a lease.
type leaseProgress struct {
	pilot api.PilotID // on which it has started
	saved bool        // it has a new checkpoint
	ended bool
}

func newJudge(s *State, now time.Time) *judge {
	return &judge{
		state: s, now: now, review: health.NewReview(poolHealth{s}, now),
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
		g.review.Joined(pilot.ID, t.Site)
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
		g.progressOf(l).saved = true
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
		// A failure that was on its way when its pilot was set aside is the pilot's.
		if !g.review.IsAside(o.Pilot) {
			v.Failures = 1
			v.Fail = j.failures(l.Task)+1 > j.stepOf(l.Task).spec.Retries
		}
	case api.Lost:
		if pilotLeft || !g.isExcused(l, o.Pilot) {
			v.Blame = lossBlame
		}
		if l.LastChance {
			v.ExtraLastChances = j.extraLastChances/2 - j.extraLastChances
		}
	case api.Orphaned:
		v.Blame = orphanBlame
	case api.Evicted:
		judgeOutlasted(l, o, &v)
	}
	if v.Fail {
		v.Reason = cmp.Or(v.Reason, o.Reason)
	} else if o.End != api.Succeeded {
		g.judgeLosses(l, o, &v)
	}
	g.judgeNoFolder(l, o, &v)
	j.noteEnd(l, &v)
	if o.End == api.Succeeded {
		v.Health = g.review.Succeeded(j, l.Task, o.Pilot)
	} else if v.Failures > 0 {
		v.Health = g.review.Failed(j, l.Task, o.Pilot)
	}
	if v.Health != nil {
		j.noteRefunds(v.Health.Refunds)
	}
	if !v.isUsual() {
		g.verdicts = append(g.verdicts, v)
	}
}

// isUsual says whether the lease's end needs no verdict.
func (v *verdict) isUsual() bool {
	counts := v.Failures != 0 || v.Blame != 0 || v.ExtraLastChances != 0
	counts = counts || v.Outlasted != 0
	moves := v.Move || v.Pin != ""
	if counts || moves {
		return false
	}
	return !v.Fail && v.Health == nil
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
	pilot, live := g.review.Pilot(id)
	if !live || pilot.Succeeded || l.Attempt >= maxExcused {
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
	v.Fail = true
	v.Reason = gaveUp
	if o.Reason != "" {
		v.Reason += " (last: " + o.Reason + ")"
	}
}
