package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// level1 applies entries under the rules of level 1, whose log holds no ids and no
// verdicts. A replica derives them, so it must derive what release d1c40fc did.
// Nothing in the level1 files may change its effect, not even to mend a fault.
type level1 struct{ *State }

const (
	level1MaxLosses     = 5
	level1LossBlame     = 4
	level1OrphanBlame   = 1
	level1MissBlame     = 1
	level1MaxBlame      = level1MaxLosses * level1LossBlame
	level1MaxExcused    = 100
	level1MaxStrandings = 3
	level1MaxRelated    = 16

	level1ShortStreak  = 3
	level1LongStreak   = 12
	level1MaxProbes    = 3
	level1MaxSuspects  = 256
	level1FirstAside   = time.Minute
	level1MaxAside     = 6 * time.Hour
	level1BrokenPilots = 3

	level1UnknownRunTime = time.Second
)

var level1Settings = settings{
	UsageHalfLife: 24 * time.Hour, PaceWindow: 10 * time.Second,
	MaxHistory: 20, MaxTasks: 10_000_000, MaxRequests: 1 << 16, MaxPriorityRanges: 256,
	MaxTokens: 100_000, MaxBars: 10_000, MinPilotSuffix: 6,
}

func level1LastChance(r *record) bool { return r != nil && r.Blame+level1LossBlame >= level1MaxBlame }

// mayGrant bounds the tasks of a job that have their last chance at once.
func (s level1) mayGrant(j *job, g *grant) bool {
	g.LastChance = !g.Backup && level1LastChance(j.record(g.Task))
	return !g.LastChance || j.lastChances <= j.ExtraLastChances
}

// completeGrant derives what a later level logs. The task is the one to lease, after any cut.
func (s level1) completeGrant(j *job, task int32, site string, g *grant) {
	st := j.stepOf(task)
	g.Lease = s.LastLease + 1
	g.Cost = cmp.Or(st.MeanRunTime, level1UnknownRunTime).Seconds() * float64(st.class.Needs.Cpus)
	if g.Backup {
		g.Place = j.leases[task].Place
		return
	}
	g.Place = j.buckets.Get(task).place
	if r := j.record(task); r != nil && r.Pin != "" && r.Pin != site {
		g.Pin = !s.sites.isLive(r.Pin) || s.barred(r.Pin, s.now)
	}
}

// reduce leaves out of a schedule what a replica of level 1 would not know.
func (s level1) reduce(schedule *Schedule) {
	for i, g := range schedule.Grants {
		schedule.Grants[i] = grant{Epoch: g.Epoch, Job: g.Job, Task: g.Task, Turn: g.Turn, Items: g.Items, For: g.For, Backup: g.Backup}
	}
	for i := range schedule.Elections {
		schedule.Elections[i].Master.Resources = ""
	}
	for i := range schedule.Reports {
		report := &schedule.Reports[i].Report
		report.Outcomes = slices.Clone(report.Outcomes)
		report.Joined = slices.Clone(report.Joined)
		for k := range report.Joined {
			report.Joined[k].Resources = ""
		}
		for k := range report.Outcomes {
			report.Outcomes[k].Unreachable = ""
			report.Outcomes[k].Unreturned = nil
			report.Outcomes[k].Outlasted = 0
			if needs := report.Outcomes[k].Needs; needs != nil {
				whole := *needs // the task gets all of the GPU of which it asked a share
				whole.GPUShare = 0
				report.Outcomes[k].Needs = &whole
			}
			report.Outcomes[k].Fault = ""
			report.Outcomes[k].Suspended = 0
		}
		report.Joined = slices.Clone(report.Joined)
		for k := range report.Joined {
			report.Joined[k].Suspension = 0
		}
	}
	for i := range schedule.Elections {
		schedule.Elections[i].Master.Suspension = 0
	}
}

// upgrade turns what only level 1 has into its later form: a hold was a phase, which a failure upstream could end.
func (s level1) upgrade() {
	for _, j := range s.jobs.Values() {
		for task := range j.size() {
			if j.phase(task) == held {
				j.holds.Add(runs.One(task))
				j.setPhase(task, waiting)
			}
			if !j.recorded.Has(task) || j.phase(task) == done || j.phase(task) == failed {
				continue
			}
			// A task that is not done, and has outputs that no failure left, is making a lost temp file again.
			if len(j.record(task).Outputs) > 0 {
				j.edit(task).Remake = true
			}
		}
		j.Shape = j.graph.Shape()
		j.recountFailures()
		s.unsaved += j.recorded.Len() // the last snapshot holds them all
	}
}
