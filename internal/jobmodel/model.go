// Package jobmodel is a slow and plain model of one job, against which tests and the
// simulator hold the queue. It shares no code with the queue, and sees only what
// users and pilots see. It needs each attempt to make bytes that no other has made.
package jobmodel

import (
	"fmt"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Model follows one job. Its owner tells it what attempts read and write, and what the
// user commands. After each change to the queue, the owner has it Check what the queue shows.
type Model struct {
	steps map[string]*step
	// clock counts the events that the model has been told of.
	clock    int
	attempts map[api.LeaseID]*attempt
	// makers holds the attempt that made each file, by CID.
	makers map[string]*attempt
	// missed holds the temp files that a task could not find, by CID.
	missed map[string]bool
}

type step struct {
	*api.Step
	tasks []*task
	// held and cancelled are the user's word on the tasks that it has yet to get.
	held, cancelled bool
	// mayBeHeld says that a retry has ended its hold, unless it was complete when it was cancelled.
	mayBeHeld bool
	// lostResult says that one of its tasks has lost or changed its result since the last check.
	lostResult bool
}

type task struct {
	api.TaskStatus
	held, mayBeHeld, cancelled bool
	// discard says that the user has asked, since the last check, for its result to go.
	discard bool
	// result is set from when it is done until that is taken back. It outlasts the start of a remake.
	result *result
}

type result struct {
	files []api.File
	// since is when the task got a result after having none.
	since int
}

type attempt struct {
	began int
	// inputs are the files of other tasks that it read, by CID.
	inputs map[string]api.File
	// resumed is the attempt whose checkpoint it started from, if any.
	resumed *attempt
}

// New returns the model of a job that has just been submitted.
func New(job *api.Job) *Model {
	m := &Model{steps: map[string]*step{}, attempts: map[api.LeaseID]*attempt{}, makers: map[string]*attempt{}, missed: map[string]bool{}}
	for i := range job.Steps {
		m.steps[job.Steps[i].Name] = &step{Step: &job.Steps[i]}
	}
	return m
}

// Began notes the start of an attempt.
func (m *Model) Began(lease api.LeaseID, t *api.Task) {
	m.clock++
	a := &attempt{began: m.clock, inputs: map[string]api.File{}}
	for _, input := range t.Inputs {
		maker := m.makers[input.CID]
		switch {
		case maker == nil:
		case input.Restored:
			a.resumed = maker
		default:
			a.inputs[input.CID] = input.File
		}
	}
	m.attempts[lease] = a
}

// Made notes the outputs of an attempt, or one of its checkpoints.
func (m *Model) Made(lease api.LeaseID, files []api.File) {
	for _, file := range files {
		m.makers[file.CID] = m.attempts[lease]
	}
}

// Missed notes that an attempt could not find some temp files.
func (m *Model) Missed(cids []string) {
	for _, cid := range cids {
		m.missed[cid] = true
	}
}

// Commanded notes a command that the queue has taken since the last check.
func (m *Model) Commanded(c api.Control) {
	for name, s := range m.steps {
		if c.Step != "" && c.Step != name {
			continue
		}
		if c.Indexes == nil && s.Grows() {
			s.command(c.Action)
		}
		for _, t := range s.tasks {
			if r := c.Indexes; r == nil || (r.First <= int64(t.Index) && int64(t.Index) <= r.Last) {
				t.command(c.Action, r != nil)
				// A task whose file is no longer made is done again at once, so Check would not see this.
				s.lostResult = s.lostResult || t.discard
			}
		}
	}
}

func (t *task) command(action api.Action, named bool) {
	switch action {
	case api.Hold:
		t.held = true
	case api.Release:
		t.held = false
		t.mayBeHeld = false
	case api.Cancel:
		t.cancelled = t.State != api.TaskDone && t.State != api.TaskFailed
	case api.Reject:
		t.discard = t.result != nil
		t.cancelled = t.cancelled || t.discard
	case api.Retry:
		t.discard = named && t.result != nil
		if t.discard || t.cancelled || t.State == api.TaskFailed {
			t.held = false
			t.cancelled = false
		}
	}
}

// command follows a command on the whole of a growing step.
func (s *step) command(action api.Action) {
	switch action {
	case api.Hold:
		s.held = true
	case api.Release:
		s.held = false
		s.mayBeHeld = false
	case api.Cancel:
		s.cancelled = true
	case api.Reject:
		s.cancelled = true
		s.lostResult = true // even if its result was to have no task
	case api.Retry:
		if s.held && s.cancelled {
			s.held = false
			s.mayBeHeld = true
		}
		s.cancelled = false
	}
}

// Check takes in what the queue shows now, and returns the first rule that this breaks.
func (m *Model) Check(job api.JobStatus, tasks []api.TaskStatus) error {
	m.clock++
	var lost []*task
	for _, status := range tasks {
		t := m.steps[status.Step].task(status.Index)
		if m.update(t, status) {
			lost = append(lost, t)
		}
	}
	for _, t := range lost {
		if !t.discard && !m.upstreamChanged(job, t.Step) {
			return fmt.Errorf("%s has lost its result for no reason", t.ID)
		}
	}
	for _, status := range tasks {
		t := m.steps[status.Step].tasks[status.Index]
		if err := m.checkTask(t); err != nil {
			return fmt.Errorf("%s is %s, but %w", t.ID, t.State, err)
		}
		t.discard = false
	}
	for _, s := range m.steps {
		s.lostResult = false
	}
	return m.checkJob(job, tasks)
}

func (s *step) task(index int) *task {
	for len(s.tasks) <= index {
		s.tasks = append(s.tasks, &task{held: s.held && s.Each != nil, mayBeHeld: s.mayBeHeld})
	}
	return s.tasks[index]
}

// update takes in a task's status, and says whether it has lost its result.
func (m *Model) update(t *task, status api.TaskStatus) (lost bool) {
	before := t.result
	t.TaskStatus = status
	changed := before != nil && !slices.Equal(before.files, status.Outputs)
	switch {
	case status.State == api.TaskDone && before == nil:
		t.result = &result{files: status.Outputs, since: m.clock}
	case status.State == api.TaskDone && changed:
		t.result = &result{files: status.Outputs, since: before.since}
		lost = !m.wasMissed(before)
	case status.State != api.TaskDone && before != nil && (changed || !m.wasMissed(before)):
		t.result = nil
		lost = true
	}
	if before != nil && t.result != before {
		m.steps[status.Step].lostResult = true
	}
	return lost
}

func (m *Model) wasMissed(r *result) bool {
	return slices.ContainsFunc(r.files, func(file api.File) bool { return m.missed[file.CID] })
}

// upstreamChanged says whether a step that this one depends on, however indirectly, has just lost a result.
func (m *Model) upstreamChanged(job api.JobStatus, name string) bool {
	i := slices.IndexFunc(job.Steps, func(s api.StepStatus) bool { return s.Name == name })
	return slices.ContainsFunc(job.Steps[i].After, func(before string) bool {
		return m.steps[before].lostResult || m.upstreamChanged(job, before)
	})
}
