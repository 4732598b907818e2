package state

import (
	"maps"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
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

// maxFailureGroups bounds the causes of failure counted for one step.
const maxFailureGroups = 16

// setPhase is the only place where a task changes phase once its job is built.
// The caller passes on to other tasks what follows from it.
func (j *job) setPhase(task int32, to phase) {
	to = j.unlessHeld(task, to)
	if j.phases[task] == ready {
		j.state.classes.removeReady(j, task)
	}
	if to != leased && to != running {
		j.state.leases.revokeAllOf(j, task, to == ready)
	}
	j.tally(task, -1)
	j.phases[task] = to
	j.tally(task, +1)
	switch to {
	case ready:
		j.state.classes.addReady(j, task)
	case failed:
		j.countFailure(task)
	}
	j.updateFinished()
}

// unlessHeld returns held in place of a phase from which a task on hold could start.
func (j *job) unlessHeld(task int32, to phase) phase {
	couldStart := to == waiting || to == ready
	if couldStart && j.onHold(task) && !j.isParent(task) {
		return held
	}
	return to
}

// tally counts a task in (+1), or out of (-1), the sums for its present phase.
func (j *job) tally(task int32, change int) {
	st := j.stepOf(task)
	p := j.phases[task]
	c := j.child(task)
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

func (j *job) updateFinished() {
	if j.active() {
		j.Finished = 0
	} else if j.Finished == 0 {
		j.Finished = j.state.now.UnixNano()
	}
}

func (j *job) countFailure(task int32) {
	st := j.stepOf(task)
	reason := j.records[task].Reason
	same := func(f api.Failure) bool { return f.Reason == reason }
	if len(st.failures) >= maxFailureGroups && !slices.ContainsFunc(st.failures, same) {
		reason = "other causes"
	}
	if i := slices.IndexFunc(st.failures, same); i >= 0 {
		st.failures[i].Count++
		st.failures[i].Sample.Index = min(st.failures[i].Sample.Index, int(j.indexOf(task)))
	} else {
		st.failures = append(st.failures, api.Failure{Reason: reason, Count: 1, Sample: j.taskID(task)})
	}
}

// blocked says whether a task waits for anything.
func (j *job) blocked(task int32) bool {
	c := j.child(task)
	if c == nil {
		return j.depends.Waits(task, noGate)
	}
	if c.File != "" && j.phases[c.Producer] != done {
		return true
	}
	return j.depends.Waits(c.Parent, j.growth.families[c.Parent].source)
}

// dependsOnLost says whether a task waits for something that will never be done.
func (j *job) dependsOnLost(task int32) bool {
	c := j.child(task)
	if c == nil || c.File == "" {
		return j.depends.WaitsForLost(j.node(task), noGate)
	}
	return isLost(j.phases[c.Producer]) || j.depends.WaitsForLost(c.Parent, j.growth.families[c.Parent].source)
}

// readyIfUnblocked readies a waiting task if it waits for nothing any more.
func (j *job) readyIfUnblocked(task int32) {
	if j.isParent(task) {
		j.growth.readyChildren(task)
	} else if j.phases[task] == waiting && !j.blocked(task) {
		j.setPhase(task, ready)
	}
}

// requeue lets a task run as soon as its dependencies allow, or skips it if they never will.
func (j *job) requeue(task int32) {
	switch {
	case !j.isParent(task) && !j.blocked(task):
		j.setPhase(task, ready)
	case j.dependsOnLost(task):
		j.setPhase(task, skipped)
		j.skipDependents([]int32{task})
	default:
		j.setPhase(task, waiting)
		j.readyIfUnblocked(task)
	}
}

// complete marks a task done and readies those that waited only for it.
func (j *job) complete(task int32) {
	j.setPhase(task, done)
	j.growth.addChildrenFor(task)
	if c := j.child(task); c != nil {
		j.growth.completeParentIfDone(c.Parent)
		return
	}
	j.depends.Done(task, j.stepOf(task).complete(), j.readyIfUnblocked)
}

// undo has a task that was done wait again, and with it those that are ready to read its files.
func (j *job) undo(task int32) {
	if j.phases[task] != done {
		return
	}
	if c := j.child(task); c != nil {
		j.undo(c.Parent)
	} else {
		j.depends.Undone(task, j.stepOf(task).complete(), func(dependent int32) {
			if j.phases[dependent] == ready {
				j.setPhase(dependent, waiting)
			}
		})
	}
	j.setPhase(task, waiting)
}

// fail ends a task for good, and skips what waits for it.
func (j *job) fail(task int32) {
	j.setPhase(task, failed)
	j.skipDependents([]int32{task})
	r := j.records[task]
	wasDone := r.Pin != "" || r.everSucceeded()
	if wasDone && len(j.growth.watchers) > 0 {
		j.rebuild() // children may be waiting for its files
	}
}

// skipDependents skips everything that waits for tasks which will never be done.
func (j *job) skipDependents(tasks []int32) {
	for _, task := range tasks {
		j.skipChildrenFedBy(task)
	}
	j.depends.MarkLost(j.nodes(tasks), func(node int32) bool {
		for _, child := range j.growth.childrenOf(node) {
			if j.dependsOnLost(child) {
				j.skip(child)
			}
		}
		return j.skip(node)
	})
}

// skip says whether the task was one that could be skipped, so that its dependents must be too.
func (j *job) skip(task int32) bool {
	p := j.phases[task]
	if p != waiting && p != held {
		return false
	}
	if p == held && j.isParent(task) && j.growth.families[task].source != noGate {
		return true // at level 1, only this phase makes a parent hold its new children
	}
	j.setPhase(task, skipped)
	j.skipChildrenFedBy(task)
	return true
}

// skipChildrenFedBy skips the children that work on a lost task's files. MarkLost
// does not reach them if another producer has lost their parent's gate already.
func (j *job) skipChildrenFedBy(producer int32) {
	if j.state.Level == 1 || len(j.growth.watchers) == 0 {
		return
	}
	for _, gate := range j.graph.Feeds(int(j.node(producer))) {
		for _, parent := range j.growth.watchers[gate] {
			children := j.growth.families[parent].byProducer[producer]
			for _, child := range slices.Sorted(maps.Values(children)) {
				j.skip(child)
			}
		}
	}
}

// rebuild derives a job's counters, and which tasks are waiting, ready or skipped,
// from the other phases. It serves a new job, a restored one and a retried one alike.
func (j *job) rebuild() {
	finished := j.Finished
	for _, st := range j.steps {
		st.failures = nil
	}
	var lost []int32
	for task := range int32(len(j.phases)) {
		if j.counted {
			j.tally(task, -1)
		}
		switch j.phases[task] {
		case ready, skipped:
			if j.buckets != nil && j.buckets[task] != nil {
				j.state.classes.removeReady(j, task)
			}
			j.phases[task] = j.unlessHeld(task, waiting)
		case failed:
			j.countFailure(task)
			lost = append(lost, task)
		case cancelled:
			lost = append(lost, task)
		}
		j.tally(task, +1)
	}
	j.counted = true
	j.depends.Recount(j.in(done), func(step int) bool { return j.steps[step].complete() })
	j.skipDependents(lost)
	j.growth.addMissingChildren()
	for task := range int32(len(j.phases)) {
		j.readyIfUnblocked(task)
	}
	j.Finished = finished
	j.updateFinished()
}

// in returns a test for tasks in any of some phases.
func (j *job) in(wanted ...phase) func(task int32) bool {
	return func(task int32) bool { return slices.Contains(wanted, j.phases[task]) }
}
