package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// This file keeps one rule: every result and checkpoint was made from the inputs
// that are committed now. When a result goes or changes, all that follows from it
// goes too, whatever phase it is in.

const staleReason = "an input is being made again"

// hasResult says whether other tasks may have been given a task's files.
func (j *job) hasResult(task int32) bool {
	if j.phase(task) == done {
		return true
	}
	r := j.record(task)
	return r != nil && r.Remake
}

// reopenPhase returns the phase in which a task is to wait for another run. What its user has cancelled stays so.
func (j *job) reopenPhase(task int32) phase {
	if j.phase(task) == cancelled {
		return cancelled
	}
	return waiting
}

// reopen has a task wait for another run. The caller must reconsider it.
func (j *job) reopen(task int32) { j.interrupt(task, staleReason, j.reopenPhase(task)) }

// startOver puts a task in a phase with nothing but its history. The caller must reconsider it.
func (j *job) startOver(task int32, to phase, reason string) {
	j.interrupt(task, staleReason, to)
	if r := j.record(task); r != nil {
		j.setRecord(runs.One(task), &record{History: r.History, Needs: r.Needs, Reason: reason})
	}
}

// restartStale has all that a user's command has made stale start over, with its retries afresh.
// It then reconsiders those tasks, and the ones that the command has changed itself.
func (j *job) restartStale(nodes []int32, changed runs.List) {
	stale := j.growth.withChildren(nodes)
	for _, task := range stale {
		reason := ""
		if r := j.record(task); r != nil && j.phase(task) == cancelled {
			reason = r.Reason
		}
		j.startOver(task, j.reopenPhase(task), reason)
	}
	j.Suspects = nil
	j.reconsider(slices.Concat(changed, runs.ListOf(stale)))
}

// changedFiles names what differs between two results of a task. The bytes of a temp file may differ.
func changedFiles(before, after []api.File) (names []string) {
	old := map[string]api.File{}
	for _, file := range before {
		old[file.Name] = file
	}
	for _, file := range after {
		was, known := old[file.Name]
		delete(old, file.Name)
		if !known || (!file.Temp && file.CID != was.CID) {
			names = append(names, file.Name)
		}
	}
	for name := range old {
		names = append(names, name)
	}
	return names
}

// readersOf returns the tasks of the graph that have begun to use any of these files of a task.
func (j *job) readersOf(task int32, names []string) (nodes []int32) {
	if len(names) == 0 {
		return nil
	}
	j.depends.Walk([]int32{j.node(task)}, func(node int32) bool {
		if j.hasBegun(node) && j.graph.Reads(int(node), names) {
			nodes = append(nodes, node)
		}
		return false
	})
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// hasBegun says whether a task has anything that came from its inputs.
func (j *job) hasBegun(task int32) bool {
	if j.isParent(task) || j.hasResult(task) || j.leases[task] != nil {
		return true
	}
	r := j.record(task)
	return r != nil && len(r.Checkpoint) > 0
}

// dropStale discards what was made from files that came out differently when a lost temp
// file was made again. No user asked for that, so the tasks' failures and losses still count.
func (j *job) dropStale(readers []int32) {
	nodes := slices.Concat(readers, j.depends.Downstream(j.nodes(readers)))
	slices.Sort(nodes)
	stale := j.growth.withChildren(slices.Compact(nodes))
	for _, task := range stale {
		if !j.hasBegun(task) {
			continue
		}
		hadResult := j.hasResult(task)
		if j.phase(task) != failed {
			j.reopen(task)
		}
		if j.record(task) == nil {
			continue
		}
		r := j.edit(task)
		r.Outputs = nil
		r.Checkpoint = nil
		r.Remake = false
		if hadResult {
			r.Discarded++
		}
	}
	j.reconsider(runs.ListOf(stale))
}
