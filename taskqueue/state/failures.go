package state

import (
	"math"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// maxFailureGroups bounds the causes of failure counted for one step. One more group takes the rest.
const (
	maxFailureGroups = 16
	otherCauses      = "other causes"
)

// failureGroup counts a step's failed tasks that have one reason. With a Count of zero it is free for another.
type failureGroup struct {
	Reason string `cbor:"1,keyasint,omitempty"`
	Count  int    `cbor:"2,keyasint,omitempty"`
	// No task of the group has a lower number than From.
	From int32 `cbor:"3,keyasint,omitempty"`
}

// countFailures adds a run of tasks that have failed for one reason to their group.
func (j *job) countFailures(run runs.Range) {
	st := j.stepOf(run.First)
	i := st.failureGroupFor(j.record(run.First).Reason)
	group := &st.failures[i]
	group.Count += run.Len()
	group.From = min(group.From, run.First)
	j.causes.Set(run, uint8(i+1))
}

// failureGroupFor returns the position of a reason's group, which it adds if need be.
func (st *step) failureGroupFor(reason string) int {
	if i := slices.IndexFunc(st.failures, func(g failureGroup) bool { return g.Count > 0 && g.Reason == reason }); i >= 0 {
		return i
	}
	i := slices.IndexFunc(st.failures, func(g failureGroup) bool { return g.Count == 0 })
	if i < 0 {
		i = min(len(st.failures), maxFailureGroups)
	}
	if i == len(st.failures) {
		st.failures = append(st.failures, failureGroup{})
	}
	if i == maxFailureGroups {
		reason = otherCauses
	}
	if st.failures[i].Count == 0 {
		st.failures[i] = failureGroup{Reason: reason, From: math.MaxInt32}
	}
	return i
}

// uncountFailures takes a run of failed tasks out of their groups.
func (j *job) uncountFailures(run runs.Range) {
	st := j.stepOf(run.First)
	for part, cause := range j.causes.In(run) {
		st.failures[cause-1].Count -= part.Len()
	}
	j.causes.Set(run, 0)
	for n := len(st.failures); n > 0 && st.failures[n-1].Count == 0; n-- {
		st.failures = st.failures[:n-1]
	}
}

// recountFailures makes the groups anew from the records. Level 1 does not store them.
func (j *job) recountFailures() {
	j.causes = runs.Map[uint8]{}
	for _, st := range j.steps {
		st.failures = nil
	}
	for run, p := range j.phases.All() {
		for task := run.First; p == failed && task < run.End; task++ {
			j.countFailures(runs.One(task))
		}
	}
}

// shownFailures returns a step's groups, each with its first task as a sample.
func (st *step) shownFailures() (shown []api.Failure) {
	for i, group := range st.failures {
		if group.Count > 0 {
			sample := st.firstWithCause(uint8(i+1), group.From)
			shown = append(shown, api.Failure{Reason: group.Reason, Count: group.Count, Sample: st.job.taskID(sample)})
		}
	}
	return shown
}

func (st *step) firstWithCause(cause uint8, from int32) int32 {
	j := st.job
	for _, child := range st.children {
		if child >= from && j.causes.Get(child) == cause {
			return child
		}
	}
	for run, other := range j.causes.In(runs.Range{First: from, End: st.first + st.count}) {
		if other == cause {
			return run.First
		}
	}
	return st.first
}
