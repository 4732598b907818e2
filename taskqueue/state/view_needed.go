package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Needed says, for each task, whether one that has not ended may read its outputs.
func (s *State) Needed(ids []api.TaskID) []bool {
	needed := make([]bool, len(ids))
	type jobGate struct {
		job  *job
		gate int32
	}
	// Many tasks feed the same gate, so its consumers are looked at once.
	awaited := map[jobGate]bool{}
	for i, id := range ids {
		if _, archived := s.archive.jobs.Get(id.Job); archived {
			continue
		}
		j, task, ok := s.findTask(id)
		if !ok || !j.active() {
			continue
		}
		for _, gate := range j.graph.Feeds(int(j.node(task))) {
			key := jobGate{j, gate}
			if _, known := awaited[key]; !known {
				awaited[key] = slices.ContainsFunc(j.graph.Consumers(gate), j.in(waiting, ready, leased, running, held))
			}
			if awaited[key] && j.mayBeRead(task, gate) {
				needed[i] = true
			}
		}
	}
	return needed
}

// mayBeRead is false if only children of Each read a gate's files, and those that read this task's are done.
func (j *job) mayBeRead(task, gate int32) bool {
	parents := j.growth.watchers[gate]
	if len(parents) < len(j.graph.Consumers(gate)) || j.phase(task) != done {
		return true
	}
	return slices.ContainsFunc(parents, func(parent int32) bool { return j.growth.stillReads(parent, task) })
}
