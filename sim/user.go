package sim

import (
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// This file is the simulated user, who gives commands while the faults last.

// undoneBy pairs each command with the one that lets its job finish after all.
var undoneBy = map[api.Action]api.Action{api.Hold: api.Release, api.Cancel: api.Retry, api.Reject: api.Retry}

// giveCommands has the user give up to three commands on one job, and later undo each.
func (w *world) giveCommands() {
	if len(w.submitted) == 0 {
		return
	}
	j := w.submitted[w.random.IntN(len(w.submitted))]
	for range 1 + w.random.IntN(3) {
		c := w.drawCommand(j)
		w.note("fault: %s %s", c.Action, c.Selection)
		w.control(j, c, func() {
			if undo, ok := undoneBy[c.Action]; ok {
				w.after(w.drawFaultLength(), func() { w.controlJob(j, undo) })
			}
		})
	}
}

func (w *world) drawCommand(j *jobModel) api.Control {
	actions := []api.Action{api.Hold, api.Cancel, api.SetPriority, api.Migrate}
	if j.model != nil {
		// Only the model can tell whether the right results were taken back.
		actions = append(actions, api.Hold, api.Retry, api.Reject, api.Accept)
	}
	c := api.Control{Action: actions[w.random.IntN(len(actions))], Priority: w.random.IntN(3)}
	c.Job = j.id
	if c.Action == api.Accept || w.chance(0.1) {
		return c
	}
	step := j.steps[j.Job.Job.Steps[w.random.IntN(len(j.steps))].Name]
	c.Step = step.Name
	if len(step.tasks) > 0 && w.chance(0.7) {
		first := w.random.Int64N(int64(len(step.tasks)))
		c.Indexes = &api.Range{First: first, Last: first + w.random.Int64N(20)}
	}
	return c
}

func (w *world) control(j *jobModel, c api.Control, then func()) {
	w.queue.command(&state.Command{Control: &c}, func(state.Result) {
		if !slices.Contains(w.open, j) {
			w.open = append(w.open, j)
		}
		then()
	})
}

func (w *world) controlJob(j *jobModel, action api.Action) {
	w.control(j, api.Control{Action: action, Selection: api.Selection{Job: j.id}}, func() {})
}

// retryFailed does what a user would with tasks that were unlucky, or whose pilots the faults killed too often.
func (w *world) retryFailed() {
	for _, j := range w.open {
		status, _ := w.queue.state.Job(j.id) // resultsStand tells of a job that is gone
		for _, step := range status.Steps {
			for _, failure := range step.Failures {
				switch {
				case failure.Reason == ownFailure || failure.Reason == brokenFailure || strings.HasPrefix(failure.Reason, "gave up"):
					continue // a retry can mend these
				case j.Generated:
					w.checker.violate("finishes", "%s failed: %s", failure.Sample, failure.Reason)
				default:
					w.refuse("%s: task %s cannot run: %s", j.Place, failure.Sample, failure.Reason)
				}
			}
		}
		if status.Tasks.Failed > 0 && w.queue.leader != nil {
			w.controlJob(j, api.Retry)
		}
	}
}
