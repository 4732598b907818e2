package state

import (
	"iter"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file builds the api.Task that a pilot runs, with its inputs from the results of other tasks.

// producers yields the tasks whose files a task may read. It yields a parent's children in its place.
func (j *job) producers(task int32) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		source := int32(noGate)
		if c := j.child(task); c != nil && c.File != "" {
			source = j.growth.families[c.Parent].source
			if !yield(c.Producer) {
				return
			}
		}
		for _, gate := range j.graph.Needs(int(j.node(task))) {
			if gate == source {
				continue
			}
			for _, node := range j.graph.Producers(gate) {
				if !j.isParent(node) && !yield(node) {
					return
				}
				for _, child := range j.growth.childrenOf(node) {
					if !yield(child) {
						return
					}
				}
			}
		}
	}
}

// outputsOf returns a task's files and its pilot. For a parent it returns its children's files.
func (j *job) outputsOf(task int) (files []api.File, pilot api.PilotID) {
	if f := j.growth.families[int32(task)]; f != nil {
		for _, child := range f.children {
			if r := j.record(child); r != nil {
				files = append(files, r.Outputs...)
			}
		}
		return files, ""
	}
	if r := j.record(int32(task)); r != nil {
		return r.Outputs, r.last().Pilot
	}
	return nil, ""
}

// expand returns a task as a pilot is to run it.
func (j *job) expand(task int32) (t api.Task, err error) {
	switch c := j.child(task); {
	case c == nil:
		t, err = j.graph.Task(int(task), j.outputsOf)
	case c.File != "":
		files, pilot := j.outputsOf(int(c.Producer))
		t, err = j.graph.FileTask(int(c.Parent), int(c.Index), c.File, files, pilot, j.outputsOf)
	default:
		t, err = j.graph.ChunkTask(int(c.Parent), int(c.Index), c.First, c.Last, j.outputsOf)
	}
	t.ID = j.taskID(task)
	if r := j.record(task); r != nil && len(r.Checkpoint) > 0 {
		addCheckpoint(&t, r)
	}
	return t, err
}

// addCheckpoint adds a checkpoint's files to a task's inputs, in place of any that it has changed.
func addCheckpoint(t *api.Task, r *record) {
	given := map[string]int{}
	for i, input := range t.Inputs {
		given[input.Name] = i
	}
	for _, file := range r.Checkpoint {
		restored := api.TaskInput{File: file, Producer: r.last().Pilot, Restored: true}
		i, ok := given[file.Name]
		if !ok {
			t.Inputs = append(t.Inputs, restored)
		} else if t.Inputs[i].CID != file.CID {
			t.Inputs[i] = restored
		}
	}
}

// soleReader says whether a task reads from others, and nobody else reads from those.
func (j *job) soleReader(task int32) bool {
	if j.child(task) != nil {
		return false
	}
	gates := j.graph.Needs(int(task))
	for _, gate := range gates {
		if len(j.graph.Consumers(gate)) > 1 {
			return false
		}
		for _, producer := range j.graph.Producers(gate) {
			if len(j.graph.Feeds(int(producer))) > 1 {
				return false
			}
		}
	}
	return len(gates) > 0
}
