package graph

import (
	"cmp"
	"slices"

	"github.com/gaggle-sched/gaggle/internal/environ"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// parseJob numbers a job's tasks and parses its templates, with the checks that the mode asks for.
func (c *compiler) parseJob(job *api.Job) *Error {
	if c.mode.checksRules() {
		if err := c.checkJob(job); err != nil {
			return err
		}
	}
	if c.mode.checksNames() {
		if err := c.checkFiles(job.Files); err != nil {
			return err
		}
	}
	c.files = slices.Clone(job.Files)
	if err := c.takeEnvironment(job); err != nil {
		return err
	}
	slices.SortFunc(c.files, func(a, b api.File) int { return cmp.Compare(a.Name, b.Name) })
	c.steps = make([]step, len(job.Steps))
	for i := range job.Steps {
		c.steps[i] = step{Step: &job.Steps[i], number: i}
		if c.mode.checksRules() {
			if err := c.checkStepName(&c.steps[i]); err != nil {
				return err
			}
		}
		c.byName[job.Steps[i].Name] = i
	}
	for i := range c.steps {
		if err := c.parseStep(&c.steps[i]); err != nil {
			return err
		}
	}
	return nil
}

// takeEnvironment moves the submitter's environment out of the job's tree.
func (c *compiler) takeEnvironment(job *api.Job) *Error {
	if job.Environment == "" {
		return nil
	}
	at := slices.IndexFunc(job.Files, func(f api.File) bool { return f.Name == job.Environment && !f.Folder })
	if at < 0 {
		return jobError("environment", -1, "the environment %.200q is not among the job's files", job.Environment)
	}
	if c.mode.checksRules() && job.Files[at].Size > environ.MaxBytes {
		return jobError("environment", -1, "the environment is larger than %d MiB", environ.MaxBytes>>20)
	}
	c.environment = &job.Files[at]
	c.files = slices.Delete(c.files, at, at+1)
	return nil
}

func (c *compiler) parseStep(s *step) *Error {
	s.first = c.size
	if c.mode.checksRules() {
		if err := c.checkStep(s); err != nil {
			return err
		}
	}
	maxTasks := c.limit(api.MaxTasksPerJob)
	vars, err := s.parseAxes(maxTasks)
	if err != nil {
		return err
	}
	c.size += s.count
	if c.size > maxTasks {
		return s.errorf("", -1, "the job has more than %d tasks: split it", maxTasks)
	}
	textBytes := s.parseTemplates(vars)
	if c.mode.checksNames() {
		if err := s.checkSizes(textBytes); err != nil {
			return err
		}
		if err := s.checkPlaces(&c.work); err != nil {
			return err
		}
	}
	return c.findSteps(s)
}

// findSteps resolves the names of the steps that s waits for.
func (c *compiler) findSteps(s *step) *Error {
	for item, name := range s.After {
		other, ok := c.byName[name]
		if !ok {
			return s.errorf("after", item, "there is no step %.80q", name)
		}
		s.after = append(s.after, other)
	}
	for item, in := range s.Inputs {
		for _, name := range in.Steps {
			other, ok := c.byName[name]
			if !ok {
				return s.errorf("inputs", item, "there is no step %.80q", name)
			}
			s.inputs[item].steps = append(s.inputs[item].steps, other)
			s.after = append(s.after, other)
		}
	}
	slices.Sort(s.after)
	s.after = slices.Clip(slices.Compact(s.after))
	return nil
}
