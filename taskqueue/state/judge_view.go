package state

import "github.com/gaggle-sched/gaggle/taskqueue/api"

// jobProgress is a job as it will be after the part of the command that has been judged.
// It does not follow dependencies, so it may count too few tasks as ready.
type jobProgress struct {
	*job
	counts           [phases]int
	extraLastChances int
	// changed holds the new phases, and addedFailures the changes to the tasks' counts.
	changed       map[int32]phase
	addedFailures map[int32]int
}

func (g *judge) jobOf(l *lease) *jobProgress {
	if g.jobs[l.job] == nil {
		g.jobs[l.job] = &jobProgress{
			job: l.job, counts: l.job.counts, extraLastChances: l.job.ExtraLastChances,
			changed: map[int32]phase{}, addedFailures: map[int32]int{},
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
	case v.Fail:
		j.setPhase(l.Task, failed)
	default:
		j.setPhase(l.Task, ready)
	}
}
