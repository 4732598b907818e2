package jobmodel

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func (m *Model) checkTask(t *task) error {
	mayStart := t.State == api.TaskWaiting || t.State == api.TaskReady
	switch {
	case t.held && mayStart:
		return errors.New("its user holds it")
	case !t.held && !t.mayBeHeld && t.State == api.TaskHeld:
		return errors.New("nobody holds it")
	case t.cancelled && t.State != api.TaskCancelled:
		return errors.New("its user has cancelled it")
	case t.discard && t.result != nil && len(t.result.files) > 0:
		return errors.New("its user has discarded that result")
	}
	if t.result != nil && len(t.result.files) > 0 {
		if err := m.checkInputs(t, m.makers[t.result.files[0].CID]); err != nil {
			return fmt.Errorf("its result %w", err)
		}
	}
	if len(t.Checkpoint) > 0 {
		if err := m.checkInputs(t, m.makers[t.Checkpoint[0].CID]); err != nil {
			return fmt.Errorf("its checkpoint %w", err)
		}
	}
	return nil
}

// committed yields the files of all results, each with its step, in the order of the steps' names.
func (m *Model) committed() iter.Seq2[*step, api.File] {
	return func(yield func(*step, api.File) bool) {
		for _, name := range slices.Sorted(maps.Keys(m.steps)) {
			for _, t := range m.steps[name].tasks {
				for i := 0; t.result != nil && i < len(t.result.files); i++ {
					if !yield(m.steps[name], t.result.files[i]) {
						return
					}
				}
			}
		}
	}
}

// checkInputs checks that an attempt, and each that it went on from, had the inputs that its task has now.
func (m *Model) checkInputs(t *task, a *attempt) error {
	if a == nil {
		return errors.New("is from no attempt")
	}
	s := m.steps[t.Step]
	unmatched := maps.Clone(a.inputs)
	for maker, file := range m.committed() {
		read := a.read(file)
		if read == "" && maker != s && s.wants(t, maker, file.Name) {
			return fmt.Errorf("was made without today's %s", file.Name)
		}
		delete(unmatched, read)
	}
	if len(unmatched) > 0 {
		return fmt.Errorf("was made from a %s that is not committed now", unmatched[slices.Min(slices.Collect(maps.Keys(unmatched)))].Name)
	}
	for _, name := range s.After {
		for _, earlier := range m.steps[name].tasks {
			if earlier.result == nil || earlier.result.since > a.began {
				return fmt.Errorf("was made before the result of %s", earlier.ID)
			}
		}
	}
	if a.resumed != nil {
		return m.checkInputs(t, a.resumed)
	}
	return nil
}

// read returns the CID under which the attempt read a committed file, or "". A temp file may have been made again since.
func (a *attempt) read(file api.File) string {
	if _, ok := a.inputs[file.CID]; ok {
		return file.CID
	}
	for cid, input := range a.inputs {
		if file.Temp && input.Name == file.Name {
			return cid
		}
	}
	return ""
}

// wants says whether a task must read a file of another step. It cannot tell for an input that has variables.
func (s *step) wants(t *task, maker *step, name string) bool {
	if t.File == name {
		return true
	}
	return slices.ContainsFunc(s.Inputs, func(input api.Input) bool {
		fromThere := len(input.Steps) == 0 || slices.Contains(input.Steps, maker.Name)
		return fromThere && matches(input.From, name)
	})
}

func matches(glob, name string) bool {
	return !strings.Contains(glob, "$") && doublestar.MatchUnvalidated(glob, name)
}

// checkJob checks the job's state, on which the exit status of wait and get rests.
func (m *Model) checkJob(job api.JobStatus, tasks []api.TaskStatus) error {
	counts := map[api.TaskState]int{}
	for _, t := range tasks {
		counts[t.State]++
	}
	if job.InDoubt {
		counts[api.TaskFailed]--
		counts[api.TaskWaiting]++
	}
	for state, count := range job.Tasks.All() {
		if counts[state] != count {
			return fmt.Errorf("the job counts %d tasks as %s, and lists %d", count, state, counts[state])
		}
	}
	missing := m.missingWork()
	want := api.JobDone
	switch {
	case job.Tasks.Ended() < len(tasks):
		want = api.JobActive
	case job.Tasks.Failed > 0:
		want = api.JobFailed
	case job.Tasks.Cancelled > 0 || missing != nil:
		want = api.JobCancelled
	}
	// A step that was cancelled before its last file came has left nothing out if no more came.
	if want == api.JobDone && job.State == api.JobCancelled && m.anyStepCancelled() {
		want = api.JobCancelled
	}
	switch {
	case job.State != want:
		return fmt.Errorf("the job is %s, want %s (%+v; left out: %w)", job.State, want, job.Tasks, missing)
	case (job.Finished == nil) != (want == api.JobActive):
		return fmt.Errorf("the job is %s, and has the end %v", job.State, job.Finished)
	case job.Review == api.ReviewAccepted && want == api.JobActive:
		return errors.New("the job's results are final, and it is still active")
	}
	return nil
}

func (m *Model) anyStepCancelled() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(m.steps)), func(s *step) bool { return s.cancelled })
}

// missingWork names a file or some items for which a growing step has no task.
func (m *Model) missingWork() error {
	for _, name := range slices.Sorted(maps.Keys(m.steps)) {
		s := m.steps[name]
		files := map[string]bool{}
		items := int64(0)
		for _, t := range s.tasks {
			files[t.File] = true
			if t.Chunk != nil {
				items += t.Chunk.Last - t.Chunk.First + 1
			}
		}
		if s.Split != nil && items < s.Split.Over.Last-s.Split.Over.First+1 {
			return fmt.Errorf("some items of step %s", name)
		}
		for maker, file := range m.committed() {
			if s.Each != nil && maker != s && matches(s.Each.Glob, file.Name) && !files[file.Name] {
				return fmt.Errorf("%s in step %s", file.Name, name)
			}
		}
	}
	return nil
}
