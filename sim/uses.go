package sim

import (
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// setLimits has an admin set the scenario's limits.
func (w *world) setLimits() {
	for name, limit := range w.Limits.All() {
		command, err := w.queue.state.LimitCommand(api.LimitChange{Name: name, Limit: limit})
		if err != nil {
			w.refuse("%w", err)
			return
		}
		w.after(0, func() { w.queue.command(&command, func(state.Result) {}) })
	}
}

// fitsUses checks that a task that starts overfills neither a resource of its pilot nor a limit of the pool.
func (c *checker) fitsUses(x *execution) {
	for name := range x.step.Needs.Uses.All() {
		offered, isOffered := x.pilot.site.Resources.Of(name)
		limit, isLimit := c.world.Limits.Of(name)
		if !isOffered && !isLimit {
			c.violate("fits", "%s uses %s, which %s does not offer", x.id(), name, x.pilot.info.ID)
		}
		if used := x.pilot.uses(name, func(*execution) bool { return true }); isOffered && used > offered {
			c.violate("fits", "the tasks on %s use %d of %s, and it offers %d", x.pilot.info.ID, used, name, offered)
		}
		if !isLimit {
			continue
		}
		if used := c.poolUses(name); used > limit {
			c.violate("limit", "running tasks use %d of %s, and its limit is %d", used, name, limit)
		}
	}
}

func (c *checker) poolUses(name string) (used int) {
	for _, s := range c.world.sites {
		for _, p := range s.pilots {
			used += p.uses(name, c.holdsLimits)
		}
	}
	return used
}

// holdsLimits leaves out the attempts that the queue may have given up for lost, since it cannot stop those.
func (c *checker) holdsLimits(x *execution) bool {
	if c.poolIsSound() {
		return true
	}
	status := c.status(x.id())
	return status.State == api.TaskRunning && status.Pilot == x.pilot.info.ID && x.lease == x.task().lastLease
}

// uses sums a name over those of the pilot's running tasks that count.
func (p *pilot) uses(name string, counts func(*execution) bool) (used int) {
	for _, run := range p.runs {
		amount, _ := run.step.Needs.Uses.Of(name)
		if amount > 0 && !run.exited && counts(run) {
			used += amount
		}
	}
	return used
}
