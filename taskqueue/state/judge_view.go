package state

import (
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// This file shows the state to package health.

type poolHealth struct{ *State }

func (p poolHealth) Pilot(id api.PilotID) (health.Pilot, bool) {
	m := p.sites.members[id]
	if m == nil {
		return health.Pilot{}, false
	}
	return health.Pilot{Site: m.Pilot.Site, Succeeded: m.Succeeded, AsideUntil: m.AsideUntil, TimesAside: m.TimesAside}, true
}

func (p poolHealth) PilotsAt(site string) (ids []api.PilotID) {
	for _, m := range p.sites.membersAt(site) {
		ids = append(ids, m.Pilot.ID)
	}
	return ids
}

func (p poolHealth) Site(name string) health.Site {
	bar := p.Bars[name]
	return health.Site{AsideUntil: bar.AsideUntil, Broken: bar.Broken, Times: bar.Times}
}

// jobProgress is a job as it will be after the part of the command that has been judged.
// It does not follow dependencies, so it may count too few tasks as ready.
type jobProgress struct {
	*job
	judge            *judge
	counts           [phases]int
	extraLastChances int
	// changed holds the new phases, and addedFailures the changes to the tasks' counts.
	changed       map[int32]phase
	addedFailures map[int32]int
	succeeded     map[*step]bool
}

func (g *judge) jobOf(l *lease) *jobProgress {
	if g.jobs[l.job] == nil {
		g.jobs[l.job] = &jobProgress{
			job: l.job, judge: g, counts: l.job.counts, extraLastChances: l.job.ExtraLastChances,
			changed: map[int32]phase{}, addedFailures: map[int32]int{}, succeeded: map[*step]bool{},
		}
	}
	return g.jobs[l.job]
}

func (j *jobProgress) phase(task int32) phase {
	if p, ok := j.changed[task]; ok {
		return p
	}
	return j.job.phase(task)
}

func (j *jobProgress) setPhase(task int32, to phase) {
	j.counts[j.phase(task)]--
	j.counts[to]++
	j.changed[task] = to
}

func (j *jobProgress) failures(task int32) int {
	count := j.addedFailures[task]
	if r := j.record(task); r != nil {
		count += int(r.Failures)
	}
	return count
}

func (j *jobProgress) noteStart(l *lease) { j.setPhase(l.Task, running) }

func (j *jobProgress) noteEnd(l *lease, v *verdict) {
	j.extraLastChances += v.ExtraLastChances
	j.addedFailures[l.Task] += int(v.Failures)
	switch {
	case v.End == api.Succeeded:
		j.setPhase(l.Task, done)
		j.succeeded[j.stepOf(l.Task)] = true
	case v.Fail:
		j.setPhase(l.Task, failed)
	default:
		j.setPhase(l.Task, ready)
	}
}

func (j *jobProgress) noteRefunds(tasks []int32) {
	for _, task := range tasks {
		if j.failures(task) > 0 {
			j.addedFailures[task]--
		}
		if j.phase(task) == failed {
			j.setPhase(task, ready)
		}
	}
}

func (j *jobProgress) Evidence() ([]health.Suspect, bool) { return j.Suspects, j.Flaky }

func (j *jobProgress) AnyDone() bool { return j.counts[done] > 0 }

func (j *jobProgress) AnyReady() bool { return j.counts[ready]+j.counts[leased] > 0 }

func (j *jobProgress) RunsOn(pilot api.PilotID) bool {
	for _, l := range j.leases {
		progress := leaseProgress{pilot: l.Pilot}
		if known := j.judge.leases[l]; known != nil {
			progress = *known
		}
		if l.tenure != nil && progress.pilot == pilot && !progress.ended {
			return true
		}
	}
	return false
}

func (j *jobProgress) Over(task int32) bool {
	return j.phase(task) == done || j.phase(task) == cancelled
}

func (j *jobProgress) LikeHasSucceeded(task int32) bool {
	st := j.stepOf(task)
	return st.counts[done] > 0 || j.succeeded[st] || st.size() == 1
}
