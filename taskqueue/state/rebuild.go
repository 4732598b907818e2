package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// Which tasks are waiting, ready or skipped follows from the other tasks' phases. This file
// derives that: for a whole job, or for the tasks that a command has changed. Both must agree.

// rebuild derives all of a job's counters and phases, and adds the children that are due.
func (j *job) rebuild() { j.derive(j.growth.addMissingChildren) }

// rebuildRestored is rebuild for a job from a snapshot. Above level 1 that lacks no child,
// and to look for one would read every record.
func (j *job) rebuildRestored() {
	if j.state.Level == 1 {
		j.rebuild()
	} else {
		j.derive(func() {})
	}
}

func (j *job) derive(addChildren func()) {
	defer j.keepFinished(j.Finished)
	lost := j.resetDerived(runs.List{j.all()})
	j.depends.Recount(j.in(done), func(step int) bool { return j.steps[step].complete() })
	j.skipDependents(lost...)
	addChildren()
	j.readyIfUnblocked(j.all())
}

// keepFinished gives a job back the time at which it ended, unless it has become active.
func (j *job) keepFinished(finished int64) {
	j.Finished = finished
	j.updateFinished()
}

// resetDerived has those of some tasks wait that are ready or skipped, and returns those that have failed or are cancelled.
func (j *job) resetDerived(tasks runs.List) (lost runs.List) {
	for run, p := range j.runs(tasks...) {
		switch p {
		case ready, skipped:
			for part, to := range j.unlessHeld(run, waiting) {
				j.writePhase(part, to) // a dormant lease stays
			}
		case failed, cancelled:
			lost.Add(run)
		}
	}
	return lost
}

// reconsider does what rebuild would, if only these tasks have changed. Its cost follows them and
// the tasks that change with them. Those that were done must have had blockDependents called.
func (j *job) reconsider(changed runs.List) {
	defer j.keepFinished(j.Finished)
	lost := j.resetDerived(changed)
	tasks := slices.Concat(changed, j.unskipDependents(changed))
	for run, p := range j.runs(changed...) {
		if p != waiting && p != held {
			continue
		}
		for part := range j.alike(run) {
			if j.dependsOnLost(part.First) {
				j.setPhases(part, skipped)
				lost.Add(part)
			}
		}
	}
	j.skipDependents(lost...)
	j.growth.addMissingChildrenOf(tasks)
	for _, r := range tasks {
		j.readyIfUnblocked(r)
	}
}

// unskipDependents has the tasks wait again that were skipped only because some of these were lost, and returns them.
func (j *job) unskipDependents(tasks runs.List) (unskipped runs.List) {
	stepLost := func(step int) bool { return j.steps[step].lost > 0 }
	for len(tasks) > 0 {
		nodes := j.depends.UnmarkLost(j.sources(tasks), stepLost)
		candidates := slices.Concat(nodes, j.childrenFedBy(tasks))
		for run := range j.runs(nodes...) {
			candidates = append(candidates, runs.ListOf(j.growth.childrenOf(run.First))...)
		}
		tasks = nil
		for run, p := range j.runs(candidates...) {
			if p != skipped {
				continue
			}
			for part := range j.alike(run) {
				if !j.dependsOnLost(part.First) {
					j.setPhases(part, waiting)
					tasks.Add(part)
				}
			}
		}
		unskipped = append(unskipped, tasks...)
	}
	return unskipped
}
