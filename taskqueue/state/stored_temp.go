package state

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file lets go of a job's stored temp files once it has ended. They are then like any
// other temp files that the pilots have dropped, and a retry that needs them has them made again.

func isStoredTemp(file api.File) bool { return file.Stored }

// noteStoredTemp marks a job of which an outcome brings such files.
func (j *job) noteStoredTemp(o *api.Outcome) {
	if slices.ContainsFunc(o.Outputs, isStoredTemp) {
		j.HasStoredTemp = true
	}
}

// WithStoredTemp lists the jobs that had ended by some time, and still have temp files in storage.
func (s *State) WithStoredTemp(endedBy time.Time) (ids []int64) {
	for j := range s.everyJob() {
		if h := j.header(); h.HasStoredTemp && h.endedBy(endedBy.UnixNano()) {
			ids = append(ids, h.ID)
		}
	}
	return ids
}

func (s *State) dropStoredTemp(id int64) Result {
	s.unarchive(id)
	j, ok := s.jobs.Get(id)
	if !ok || j.active() {
		return refuse(Conflict, "job %d has been purged or retried", id)
	}
	// The sweeper spares those of its files that it still refers to.
	if refused := s.discardFiles(id); refused != nil {
		return Result{Refusal: refused}
	}
	var holders []int32
	for part, recorded := range j.byRecord(j.all()) {
		if recorded && slices.ContainsFunc(j.record(part.First).Outputs, isStoredTemp) {
			holders = append(holders, part.First)
		}
	}
	for _, task := range holders {
		r := j.edit(task)
		r.Outputs = slices.Clone(r.Outputs)
		for i := range r.Outputs {
			if file := &r.Outputs[i]; file.Stored {
				file.Stored = false
				file.Store = ""
			}
		}
	}
	j.HasStoredTemp = false
	return Result{Count: len(holders)}
}
