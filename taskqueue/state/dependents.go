package state

import (
	"iter"
	"maps"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// This file passes on what happens to a task to those that wait for it.

// blocked says whether a task waits for anything.
func (j *job) blocked(task int32) bool {
	c := j.child(task)
	if c == nil {
		return j.depends.Waits(task, noGate)
	}
	if c.File != "" && j.phase(c.Producer) != done {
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
	return isLost(j.phase(c.Producer)) || j.depends.WaitsForLost(c.Parent, j.growth.families[c.Parent].source)
}

// alike cuts a run into parts whose tasks wait for the same things.
func (j *job) alike(run runs.Range) iter.Seq[runs.Range] {
	return func(yield func(runs.Range) bool) {
		if !j.stepOf(run.First).needsGates {
			yield(run)
			return
		}
		for task := range run.All() {
			if !yield(runs.One(task)) {
				return
			}
		}
	}
}

// appendSources appends the nodes from which a walk reaches all that waits for a run.
func (j *job) appendSources(nodes []int32, run runs.Range) []int32 {
	if run.Len() == 1 || !j.stepOf(run.First).feedsGates {
		return append(nodes, j.node(run.First))
	}
	return slices.AppendSeq(nodes, run.All())
}

// sources is appendSources for any tasks.
func (j *job) sources(tasks runs.List) (nodes []int32) {
	for run := range j.runs(tasks...) {
		nodes = j.appendSources(nodes, run)
	}
	return nodes
}

// readyIfUnblocked readies the waiting tasks in a range that wait for nothing any more.
func (j *job) readyIfUnblocked(tasks runs.Range) {
	for run, p := range j.runs(tasks) {
		if j.isParent(run.First) {
			j.growth.readyChildren(run.First)
			continue
		}
		if p != waiting {
			continue
		}
		for part := range j.alike(run) {
			if !j.blocked(part.First) {
				j.setPhases(part, ready)
			}
		}
	}
}

// requeue lets a task run as soon as its dependencies allow, or skips it if they never will.
func (j *job) requeue(task int32) {
	switch {
	case !j.isParent(task) && !j.blocked(task):
		j.setPhase(task, ready)
	case j.dependsOnLost(task):
		j.setPhase(task, skipped)
		j.skipDependents(runs.One(task))
	default:
		j.setPhase(task, waiting)
		j.readyIfUnblocked(runs.One(task))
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
	if j.phase(task) == done {
		j.blockDependents(task)
		j.setPhase(task, waiting)
	}
}

// blockDependents has others wait again for a task that is done. The caller must then give it another phase.
func (j *job) blockDependents(task int32) {
	if c := j.child(task); c != nil {
		j.undo(c.Parent)
		return
	}
	j.depends.Undone(task, j.stepOf(task).complete(), func(dependents runs.Range) {
		for run, p := range j.runs(dependents) {
			if p == ready {
				j.setPhases(run, waiting)
			}
		}
	})
}

// blockChildren has the ready children wait that have become blocked. No counter leads to them from their producers.
func (j *job) blockChildren() {
	for children, p := range j.phases.In(runs.Range{First: int32(j.graph.Size()), End: j.size()}) {
		for child := children.First; p == ready && child < children.End; child++ {
			if j.blocked(child) {
				j.setPhase(child, waiting)
			}
		}
	}
}

// fail ends a task for good, and skips what waits for it.
func (j *job) fail(task int32) {
	j.setPhase(task, failed)
	j.skipDependents(runs.One(task))
	if j.state.Level > 1 {
		return
	}
	r := j.record(task)
	wasDone := r.Pin != "" || r.everSucceeded()
	if wasDone && len(j.growth.watchers) > 0 {
		j.rebuild() // children may be waiting for its files
	}
}

// failAll fails a run for one reason. Its tasks that had no record share one.
func (j *job) failAll(run runs.Range, reason string) {
	for part, recorded := range j.byRecord(run) {
		if recorded {
			j.edit(part.First).Reason = reason
		} else {
			j.setRecord(part, &record{Reason: reason})
		}
	}
	j.setPhases(run, failed)
	j.skipDependents(run)
}

// skipDependents skips everything that waits for tasks which will never be done.
func (j *job) skipDependents(tasks ...runs.Range) {
	j.skipChildrenFedBy(tasks...)
	j.depends.MarkLost(j.sources(tasks), func(nodes runs.Range, onward []int32) []int32 {
		for run := range j.runs(nodes) {
			for _, child := range j.growth.childrenOf(run.First) {
				if j.dependsOnLost(child) {
					j.skip(runs.One(child))
				}
			}
			if j.skip(run) {
				onward = j.appendSources(onward, run)
			}
		}
		return onward
	})
}

// skip says whether the run was one that could be skipped, so that its dependents must be too.
func (j *job) skip(run runs.Range) bool {
	p := j.phase(run.First)
	if p != waiting && p != held {
		return false
	}
	if p == held && j.isParent(run.First) && j.growth.families[run.First].source != noGate {
		return true // at level 1, only this phase makes a parent hold its new children
	}
	j.setPhases(run, skipped)
	j.skipChildrenFedBy(run)
	return true
}

// skipChildrenFedBy skips the children that work on lost tasks' files. MarkLost
// does not reach them if another producer has lost their parent's gate already.
func (j *job) skipChildrenFedBy(producers ...runs.Range) {
	if j.state.Level == 1 {
		return
	}
	for child := range j.childrenFedBy(producers).All() {
		j.skip(runs.One(child))
	}
}

// childrenFedBy lists the children that work on some tasks' files.
func (j *job) childrenFedBy(producers runs.List) (children runs.List) {
	if len(j.growth.watchers) == 0 {
		return nil
	}
	for producer := range producers.All() {
		for _, gate := range j.graph.Feeds(int(j.node(producer))) {
			for _, parent := range j.growth.watchers[gate] {
				byFile := j.growth.families[parent].byProducer[producer]
				children = append(children, runs.ListOf(slices.Sorted(maps.Values(byFile)))...)
			}
		}
	}
	return children
}
