package state

import (
	"math"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const rejectedReason = "its result was rejected"

// userCommand carries out what a user asks for some tasks of a job.
type userCommand struct {
	*api.Control
	job   *job
	spans []span
}

// pick returns the selected tasks that pass a test. A whole step brings its
// parents too, through which a command reaches the tasks that the step has yet to get.
func (c *userCommand) pick(test func(task int32) bool) (tasks []int32) {
	for _, sp := range c.spans {
		for task := range sp.tasks() {
			if test(task) {
				tasks = append(tasks, task)
			}
		}
		if !sp.whole || !sp.spec.Grows() {
			continue
		}
		for parent := sp.first; parent < sp.first+sp.count; parent++ {
			if test(parent) {
				tasks = append(tasks, parent)
			}
		}
	}
	return tasks
}

func anyTask(int32) bool { return true }

// control carries out a user's command, and counts the tasks whose state it changes.
func (s *State) control(control *api.Control) Result {
	j, spans, refused := s.find(control.Selection)
	if refused != nil {
		return Result{Refusal: refused}
	}
	c := &userCommand{Control: control, job: j, spans: spans}
	var changed []int32
	if s.Level == 1 {
		changed, refused = level1{s}.run(c)
	} else {
		changed, refused = c.run()
	}
	if refused != nil {
		return Result{Refusal: refused}
	}
	return Result{Count: len(slices.DeleteFunc(changed, j.isParent))}
}

func (c *userCommand) run() (changed []int32, refused *Refusal) {
	j := c.job
	switch c.Action {
	case api.Cancel:
		changed = c.pick(j.in(waiting, ready, leased, running, held))
		// A skipped task is cancelled too, or a retry upstream would bring it back.
		c.cancel(append(c.pick(j.in(skipped)), changed...))
	case api.Hold:
		changed = c.pick(j.in(waiting, ready, leased))
		c.hold(c.pick(anyTask))
	case api.Release:
		changed = c.pick(j.in(held))
		c.release(c.pick(j.onHold))
	case api.Retry:
		changed = c.pick(c.mayRetry)
		c.retry(changed)
	case api.Migrate:
		changed = c.pick(j.in(running))
		c.migrate(changed)
	case api.Accept, api.Reject:
		changed = c.pick(j.hasResult)
		refused = c.review(func() { c.reject(changed) })
	case api.SetPriority:
		changed = c.pick(j.in(waiting, ready, leased, held))
		refused = c.setPriority(changed)
	default:
		refused = unknownAction(c.Action)
	}
	return changed, refused
}

func unknownAction(action api.Action) *Refusal {
	return refusal(Invalid, "%q is not an action: use cancel, hold, release, retry, priority, migrate, accept or reject", action)
}

// interrupt moves a task to another phase, and keeps on record an attempt that this stops.
func (j *job) interrupt(task int32, reason string, to phase) {
	if j.phases[task] == running {
		j.recordAttempt(j.edit(task), j.leases[task], &api.Outcome{End: api.Evicted, Reason: reason})
	}
	j.setPhase(task, to)
}

func (c *userCommand) cancel(tasks []int32) {
	j := c.job
	for _, task := range tasks {
		j.interrupt(task, "cancelled", cancelled)
	}
	j.rebuild()
}

// hold marks tasks of any phase, since one that is running or done may have to start again.
func (c *userCommand) hold(tasks []int32) {
	j := c.job
	for _, task := range tasks {
		j.setHold(task, true)
		if p := j.phases[task]; p == waiting || p == ready || p == leased {
			j.setPhase(task, waiting) // which is held, unless it is a parent
		}
	}
}

func (c *userCommand) release(tasks []int32) {
	j := c.job
	for _, task := range tasks {
		j.setHold(task, false)
		if j.phases[task] == held {
			j.setPhase(task, waiting)
		}
	}
	j.rebuild()
}

func (j *job) onHold(task int32) bool { return int(task) < len(j.holds) && j.holds[task] == 1 }

func (j *job) setHold(task int32, on bool) {
	if on == j.onHold(task) {
		return
	}
	if missing := len(j.phases) - len(j.holds); missing > 0 {
		j.holds = append(j.holds, make([]byte, missing)...)
	}
	j.holds[task] = 0
	if on {
		j.holds[task] = 1
	}
}

// mayRetry says whether a retry applies to a task. One that has a result runs again only if it was named by its index.
func (c *userCommand) mayRetry(task int32) bool {
	if p := c.job.phases[task]; p == failed || p == cancelled {
		return true
	}
	return c.Indexes != nil && c.job.hasResult(task)
}

// retry runs tasks again, held or not. If they were named by index, their results go too.
// Otherwise one that failed to make a temp file again keeps the result that it had.
func (c *userCommand) retry(tasks []int32) {
	j := c.job
	named := c.Indexes != nil
	var results []int32
	if named {
		results = slices.DeleteFunc(slices.Clone(tasks), func(task int32) bool { return !j.hasResult(task) })
	}
	stale := j.depends.Downstream(j.nodes(results))
	for _, task := range tasks {
		old := j.records[task]
		j.setHold(task, false)
		j.startOver(task, waiting, "")
		if !named && old != nil && old.Remake {
			r := j.edit(task)
			r.Outputs = old.Outputs
			r.Remake = true
		}
	}
	j.restartStale(stale)
	if len(tasks) > 0 && j.Review != "" {
		j.Review = api.ReviewPending
	}
}

func (c *userCommand) reject(results []int32) {
	j := c.job
	stale := j.depends.Downstream(j.nodes(results))
	for _, task := range results {
		j.startOver(task, cancelled, rejectedReason)
	}
	j.restartStale(stale)
}

func (c *userCommand) migrate(tasks []int32) {
	for _, task := range tasks {
		l := c.job.leases[task]
		l.Migrate = true
		l.tenure.announce(l)
	}
}

// review accepts or rejects results that were provisional.
func (c *userCommand) review(reject func()) *Refusal {
	j := c.job
	switch {
	case j.Review != api.ReviewPending:
		return refusal(Conflict, "job %d is not under review: that takes `gaggle submit --review`, and ends with a verdict", j.ID)
	case c.Action == api.Reject:
		reject()
		if c.Step == "" && !j.active() {
			j.Review = api.ReviewRejected
		}
	case c.Step != "":
		return refusal(Invalid, "results are accepted for a whole job: reject the ones that are wrong first")
	case j.active():
		return refusal(Conflict, "job %d is still active", j.ID)
	default:
		j.Review = api.ReviewAccepted
	}
	return nil
}

func (c *userCommand) setPriority(tasks []int32) *Refusal {
	j := c.job
	for _, sp := range c.spans {
		r := priorityRange{First: sp.from, Last: sp.to - 1, Priority: c.Priority}
		if sp.whole {
			r.Last = math.MaxInt32
		}
		kept := slices.DeleteFunc(slices.Clone(sp.Priorities), func(old priorityRange) bool {
			return r.First <= old.First && old.Last <= r.Last
		})
		// Only a selection within one step can leave ranges standing, so nothing has changed yet.
		if len(kept) >= j.state.settings().MaxPriorityRanges {
			return refusal(Conflict, "step %s has %d runs of tasks with priorities of their own, which is the limit: set the whole step's priority first", sp.spec.Name, len(kept))
		}
		sp.Priorities = append(kept, r)
	}
	for _, task := range tasks {
		switch j.phases[task] {
		case ready:
			j.setPhase(task, ready) // into the bucket of its new priority
		case leased:
			j.leases[task].tenure.announce(j.leases[task])
		}
	}
	return nil
}
