package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file holds what users' commands do at level 1.

// level1Pick returns the tasks of some spans that are in one of the phases. A whole
// step brings its parents too, through which the word reaches its later tasks.
func level1Pick(spans []span, wanted ...phase) (tasks []int32) {
	for _, sp := range spans {
		add := func(task int32) {
			if slices.Contains(wanted, sp.job.phases[task]) {
				tasks = append(tasks, task)
			}
		}
		for task := range sp.tasks() {
			add(task)
		}
		for parent := sp.first; sp.whole && sp.spec.Grows() && parent < sp.first+sp.count; parent++ {
			// A parent is skipped once one of its producers fails, and still gets the others' files.
			add(parent)
			if sp.job.phases[parent] == skipped && sp.job.families[parent].source != noGate && slices.Contains(wanted, waiting) && sp.job.active() {
				tasks = append(tasks, parent)
			}
		}
	}
	return tasks
}

func (s level1) control(c *api.Control) Result {
	j, spans, refused := s.find(c.Selection)
	if refused != nil {
		return Result{Refusal: refused}
	}
	var tasks []int32
	switch c.Action {
	case api.Cancel:
		tasks = level1Pick(spans, waiting, ready, leased, running, held)
		for _, task := range tasks {
			s.interrupt(j, task, "cancelled", cancelled)
		}
		s.rebuild(j)
	case api.Hold:
		tasks = level1Pick(spans, waiting, ready, leased)
		for _, task := range tasks {
			s.setPhase(j, task, held)
		}
	case api.Release:
		tasks = level1Pick(spans, held)
		for _, task := range tasks {
			s.setPhase(j, task, waiting)
		}
		s.rebuild(j)
	case api.Retry:
		tasks = level1Pick(spans, failed, cancelled)
		if c.Indexes != nil {
			tasks = level1Pick(spans, failed, cancelled, done)
		}
		s.reset(j, tasks, waiting, "")
		if len(tasks) > 0 && j.Review != "" {
			j.Review = api.ReviewPending
		}
	case api.Migrate:
		tasks = level1Pick(spans, running)
		j.migrate(tasks)
	case api.Accept, api.Reject:
		tasks = level1Pick(spans, done)
		refused = j.review(c, func() { s.reset(j, tasks, cancelled, rejectedReason) })
	case api.SetPriority:
		tasks = level1Pick(spans, waiting, ready, leased, held)
		refused = s.setPriority(j, spans, tasks, c.Priority)
	default:
		refused = unknownAction(c.Action)
	}
	if refused != nil {
		return Result{Refusal: refused}
	}
	return Result{Count: len(slices.DeleteFunc(tasks, func(task int32) bool { return j.families[task] != nil }))}
}

// reset wipes all but the history of some tasks and puts them in a phase. Whatever
// was made from their files waits again.
func (s level1) reset(j *job, tasks []int32, to phase, reason string) {
	wipe := func(task int32, to phase, reason string) {
		s.interrupt(j, task, "an input is being made again", to)
		if r := j.records[task]; r != nil {
			j.records[task] = &record{History: r.History, Needs: r.Needs, Reason: reason}
		}
	}
	stale := slices.DeleteFunc(slices.Clone(tasks), func(task int32) bool { return j.phases[task] != done })
	seen := make([]bool, len(j.phases))
	for _, task := range tasks {
		seen[task] = true
		wipe(task, to, reason)
		if parent := j.node(task); parent != task && j.phases[parent] == done {
			s.setPhase(j, parent, waiting)
		}
	}
	var visit func(task int32) bool
	visit = func(task int32) bool {
		// The user's word on a held or cancelled task stands.
		if p := j.phases[task]; !firstTime(&seen[task]) || p == held || p == cancelled {
			return false
		}
		wipe(task, waiting, "")
		if f := j.families[task]; f != nil {
			for _, child := range f.children {
				visit(child)
			}
		}
		return true
	}
	gates := make([]bool, j.graph.Gates())
	steps := make([]bool, len(j.steps))
	j.walkDependents(stale,
		func(gate int32) bool { return firstTime(&gates[gate]) },
		func(st *step) bool { return firstTime(&steps[st.index]) },
		visit)
	j.Suspects = nil
	s.rebuild(j)
}
