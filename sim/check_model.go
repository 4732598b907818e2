package sim

import (
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// This file checks the queue against package jobmodel, in runs whose user gives commands.

// maxModelledTasks bounds the jobs that have a model, which checks at every task after every command.
const maxModelledTasks = 500

// beforeCommand brings the model up to date, since what a user's command does depends on the tasks' states.
func (c *checker) beforeCommand(command *state.Command) {
	if command.Control != nil {
		c.keepsToModel(c.world.jobs[command.Control.Job])
	}
}

// afterCommand checks each job that a command may have changed by more than a lease.
func (c *checker) afterCommand(command *state.Command, result state.Result) {
	if control := command.Control; control != nil {
		j := c.world.jobs[control.Job]
		if j.model != nil && result.Refusal == nil && !c.commanded[command.Request] {
			c.commanded[command.Request] = true // a repeat has no effect
			j.model.Commanded(*control)
		}
		c.keepsToModel(j)
	}
	if command.Schedule == nil {
		return
	}
	changed := map[*jobModel]bool{}
	for _, report := range command.Schedule.Reports {
		for _, saved := range report.Report.Saved {
			if x := c.executions[saved.Lease]; x != nil {
				changed[x.step.job] = true
			}
		}
		for _, outcome := range report.Report.Outcomes {
			if x := c.executions[outcome.Lease]; x != nil && x.step.job.model != nil {
				changed[x.step.job] = true
				x.step.job.model.Missed(outcome.Missing)
			}
		}
	}
	if len(changed) == 0 {
		return
	}
	for _, j := range c.world.submitted {
		if changed[j] {
			c.keepsToModel(j)
		}
	}
}

func (c *checker) keepsToModel(j *jobModel) {
	if j.model == nil {
		return
	}
	status, _ := c.world.queue.state.Job(j.id) // resultsStand tells of a job that is gone
	tasks := c.tasksOf(j)
	if err := j.model.Check(status, tasks); err != nil {
		c.violate("fresh", "%v", err)
	}
	// The model has found a cause for each result that is gone, so the other checkers let go of it too.
	for i := range tasks {
		task := j.steps[tasks[i].Step].task(tasks[i].Index)
		if x := task.committed; x != nil && !x.is(&tasks[i]) {
			x.remade = true
			task.committed = nil
		}
	}
}

func (c *checker) tasksOf(j *jobModel) (tasks []api.TaskStatus) {
	query := api.TaskQuery{Selection: api.Selection{Job: j.id}}
	for {
		page, err := c.world.queue.state.Tasks(query)
		if err != nil {
			c.violate("durable", "an acknowledged job is gone: %v", err)
		}
		tasks = append(tasks, page.Tasks...)
		if page.Next == 0 {
			return tasks
		}
		query.Cursor = page.Next
	}
}
