package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// This file holds what users' commands do at level 1.

// level1Pick returns the tasks of some spans that are in one of the phases. A whole
// step brings its parents too, through which a command reaches its later tasks.
func level1Pick(spans []span, wanted ...phase) (tasks []int32) {
	for _, sp := range spans {
		add := func(task int32) {
			if slices.Contains(wanted, sp.job.phase(task)) {
				tasks = append(tasks, task)
			}
		}
		for task := range sp.tasks() {
			add(task)
		}
		if !sp.whole || !sp.spec.Grows() {
			continue
		}
		j := sp.job
		for parent := sp.first; parent < sp.first+sp.count; parent++ {
			add(parent)
			// A parent is skipped once one of its producers fails, and still gets the others' files.
			stillGrows := j.phase(parent) == skipped && j.growth.families[parent].source != noGate && j.active()
			if stillGrows && slices.Contains(wanted, waiting) {
				tasks = append(tasks, parent)
			}
		}
	}
	return tasks
}

func (s level1) run(c *userCommand) (tasks []int32, refused *Refusal) {
	j := c.job
	spans := c.spans
	switch c.Action {
	case api.Cancel:
		tasks = level1Pick(spans, waiting, ready, leased, running, held)
		for _, task := range tasks {
			j.interrupt(task, "cancelled", cancelled)
		}
		j.rebuild()
	case api.Hold:
		tasks = level1Pick(spans, waiting, ready, leased)
		for _, task := range tasks {
			j.setPhase(task, held)
		}
	case api.Release:
		tasks = level1Pick(spans, held)
		for _, task := range tasks {
			j.setPhase(task, waiting)
		}
		j.rebuild()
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
		c.migrate(runs.ListOf(tasks))
	case api.Accept, api.Reject:
		tasks = level1Pick(spans, done)
		refused = c.review(func() { s.reset(j, tasks, cancelled, rejectedReason) })
	case api.SetPriority:
		tasks = level1Pick(spans, waiting, ready, leased, held)
		refused = c.setPriority(runs.ListOf(tasks))
	default:
		refused = unknownAction(c.Action)
	}
	return tasks, refused
}

// reset wipes all but the history of some tasks and puts them in a phase. Whatever
// was made from their files waits again.
func (s level1) reset(j *job, tasks []int32, to phase, reason string) {
	wipe := func(task int32, to phase, reason string) {
		j.interrupt(task, "an input is being made again", to)
		if r := j.record(task); r != nil {
			j.setRecord(runs.One(task), &record{History: r.History, Needs: r.Needs, Reason: reason})
		}
	}
	stale := slices.DeleteFunc(slices.Clone(tasks), func(task int32) bool { return j.phase(task) != done })
	seen := make([]bool, j.size())
	for _, task := range tasks {
		seen[task] = true
		wipe(task, to, reason)
		if parent := j.node(task); parent != task && j.phase(parent) == done {
			j.setPhase(parent, waiting)
		}
	}
	var visit func(task int32) bool
	visit = func(task int32) bool {
		if seen[task] {
			return false
		}
		seen[task] = true
		// What its user has held or cancelled stays so.
		if p := j.phase(task); p == held || p == cancelled {
			return false
		}
		wipe(task, waiting, "")
		for _, child := range j.growth.childrenOf(task) {
			visit(child)
		}
		return true
	}
	j.depends.Walk(j.nodes(stale), visit)
	j.Suspects = nil
	j.rebuild()
}
