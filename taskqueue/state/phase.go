package state

import (
	"iter"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// phase is a task's state as stored. Snapshots hold these numbers.
type phase = uint8

const (
	waiting phase = iota
	ready
	leased // shown as ready
	running
	held
	done
	failed
	cancelled
	skipped // shown as cancelled: something that it waits for will never be done
	phases  // the number of phases
)

// isLost says whether a task in a phase will never be done, unless its user retries it.
func isLost(p phase) bool { return p == failed || p == cancelled || p == skipped }

func (j *job) phase(task int32) phase { return j.phases.Get(task) }

// in returns a test for tasks in any of some phases.
func (j *job) in(wanted ...phase) func(task int32) bool {
	return func(task int32) bool { return slices.Contains(wanted, j.phase(task)) }
}

// runs cuts some ranges of tasks into runs, and yields each with its phase. A run's tasks have one step
// and one phase. A task of a growing step is a run by itself. Phases may change meanwhile.
func (j *job) runs(ranges ...runs.Range) iter.Seq2[runs.Range, phase] {
	return func(yield func(runs.Range, phase) bool) {
		for _, r := range ranges {
			for first := r.First; first < r.End; {
				p, end := j.phases.At(first)
				if st := j.stepOf(first); st.spec.Grows() {
					end = first + 1
				} else {
					end = min(end, r.End, st.first+st.count)
				}
				if !yield(runs.Range{First: first, End: end}, p) {
					return
				}
				first = end
			}
		}
	}
}

// setPhase is setPhases for one task.
func (j *job) setPhase(task int32, to phase) { j.setPhases(runs.One(task), to) }

// setPhases is the only place where tasks change phase once their job is built. It takes a run, whose
// tasks must have one reason if they fail. The caller passes on to other tasks what follows from it.
func (j *job) setPhases(run runs.Range, to phase) {
	for part, to := range j.unlessHeld(run, to) {
		if to != leased && to != running {
			j.revokeLeases(part, to == ready)
		}
		j.writePhase(part, to)
	}
	j.updateFinished()
}

// writePhase changes a run's phase, and keeps the sums and indexes true.
func (j *job) writePhase(run runs.Range, to phase) {
	from := j.phase(run.First)
	switch from {
	case ready:
		j.state.classes.removeReady(j, run)
	case failed:
		j.uncountFailures(run)
	}
	j.tally(run, from, -1)
	j.phases.Set(run, to)
	j.tally(run, to, +1)
	switch to {
	case ready:
		j.state.classes.addReady(j, run)
	case failed:
		j.countFailures(run)
	}
}

// revokeLeases revokes the leases of a run's tasks, in the order of the tasks.
func (j *job) revokeLeases(run runs.Range, keepDormant bool) {
	if run.Len() <= max(1, len(j.leases)) {
		for task := range run.All() {
			j.state.leases.revokeAllOf(j, task, keepDormant)
		}
		return
	}
	var tasks []int32
	for task := range j.leases {
		if run.First <= task && task < run.End {
			tasks = append(tasks, task)
		}
	}
	slices.Sort(tasks)
	for _, task := range tasks {
		j.state.leases.revokeAllOf(j, task, keepDormant)
	}
}

// unlessHeld yields the parts of a run with their new phase, which is held in place of one from which a task on hold could start.
func (j *job) unlessHeld(run runs.Range, to phase) iter.Seq2[runs.Range, phase] {
	return func(yield func(runs.Range, phase) bool) {
		couldStart := to == waiting || to == ready
		if !couldStart || j.holds.Len() == 0 || j.isParent(run.First) {
			yield(run, to)
			return
		}
		for part, onHold := range j.holds.In(run) {
			p := to
			if onHold {
				p = held
			}
			if !yield(part, p) {
				return
			}
		}
	}
}

// tally counts a run in (+1), or out of (-1), the sums for a phase.
func (j *job) tally(run runs.Range, p phase, sign int) {
	st := j.stepOf(run.First)
	change := sign * run.Len()
	if isLost(p) {
		st.lost += change
		for task := run.First; st.feedsGates && task < run.End; task++ {
			j.depends.CountLost(j.node(task), sign)
		}
	}
	c := j.child(run.First)
	if c == nil && st.spec.Grows() {
		// Users never see a parent, so it is in none of their sums.
		if p == done {
			st.parentsDone += change
		}
		return
	}
	if c != nil && p != done {
		j.growth.families[c.Parent].undone += change
	}
	st.counts[p] += change
	j.counts[p] += change
	j.state.counts[p] += change
	if st.limit != nil && (p == leased || p == running) {
		st.limit.leased += change
	}
}

// tallyAll counts in the tasks of a job that has just been added.
func (j *job) tallyAll() {
	for run, p := range j.runs(j.all()) {
		j.tally(run, p, +1)
	}
}

func (j *job) updateFinished() {
	if j.active() {
		j.Finished = 0
	} else if j.Finished == 0 {
		j.Finished = j.state.now.UnixNano()
	}
	j.updateArchivable()
}
