package state

import (
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A pilot that cannot see the folder of a step with Here gives its tasks back, at no cost to
// them or to itself. The step fails only once a pilot has done so for this long, while no task of the job runs.
const (
	// idleFolderPatience applies if nothing runs in the pool, so that every pilot has had its
	// chance, and if no pilot has yet done a task of the step.
	idleFolderPatience = time.Minute
	folderPatience     = time.Hour
)

// judgeNoFolder fails a step whose folder no pilot seems to see.
func (g *judge) judgeNoFolder(l *lease, o *api.Outcome, v *verdict) {
	if o.NoFolder == nil || o.End != api.Evicted {
		return
	}
	// Pilots that come and go never wait for long, so the number of attempts is a bound too.
	overdue := o.NoFolder.For >= folderPatience || l.Attempt >= maxExcused
	if !overdue && o.NoFolder.For < idleFolderPatience {
		return
	}
	j := g.jobOf(l)
	if g.othersRun(l, j.leases) {
		return
	}
	if !overdue && (j.stepOf(l.Task).counts[done] > 0 || g.poolIsBusy(l)) {
		return
	}
	v.Fail = true
	v.FailStep = true
	v.Reason = "gave up: " + o.Reason + ", and no other pilot has taken it: " +
		"submit from a folder that the nodes share, or run it in a sandbox with its files as inputs"
}

func (g *judge) poolIsBusy(l *lease) bool {
	for _, j := range g.state.jobs.Values() {
		if g.othersRun(l, j.leases) {
			return true
		}
	}
	return false
}

// othersRun says whether any of a job's leases is running, other than l and those that its pilot is about to give back too.
func (g *judge) othersRun(l *lease, leases map[int32]*lease) bool {
	for _, other := range leases {
		progress := leaseProgress{pilot: other.Pilot}
		if known := g.leases[other]; known != nil {
			progress = *known
		}
		if other == l || progress.ended || progress.pilot == "" {
			continue
		}
		if other.class != l.class || progress.pilot != g.progressOf(l).pilot {
			return true
		}
	}
	return false
}

// failStep fails the ready tasks of the lease's step too, if the verdict says so.
// A pilot gives back only a few at a time, so a large step would otherwise take days to fail.
func (s *settlement) failStep() {
	if !s.verdict.FailStep {
		return
	}
	j := s.job
	for run, p := range j.runs(j.stepOf(s.lease.Task).wholeSpan().list()...) {
		if p == ready {
			j.failAll(run, s.verdict.Reason)
		}
	}
}

// lacksFolder says whether a task was last given back by a live pilot that cannot see its folder.
func (j *job) lacksFolder(task int32) bool {
	last := j.record(task).last()
	if last.End != api.Evicted || j.state.sites.members[last.Pilot] == nil {
		return false
	}
	return strings.HasPrefix(last.Reason, api.NoFolderReason)
}
