package state

import (
	"math"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

const rejectedReason = "its result was rejected"

// userCommand carries out what a user asks for some tasks of a job.
type userCommand struct {
	*api.Control
	job   *job
	spans []span
}

// selected returns the selected tasks. A whole step brings its parents too,
// through which a command reaches the tasks that the step has yet to get.
func (c *userCommand) selected() (tasks runs.List) {
	for _, sp := range c.spans {
		tasks = append(tasks, sp.list()...)
		if sp.whole && sp.spec.Grows() {
			tasks.Add(runs.Range{First: sp.first, End: sp.first + sp.count})
		}
	}
	return tasks
}

// pick returns the selected tasks that are in one of some phases.
func (c *userCommand) pick(wanted ...phase) (tasks runs.List) {
	for run, p := range c.job.runs(c.selected()...) {
		if slices.Contains(wanted, p) {
			tasks.Add(run)
		}
	}
	return tasks
}

// pickResults returns the selected tasks that have a result, or else are in one of some phases.
func (c *userCommand) pickResults(orElse ...phase) (tasks runs.List) {
	j := c.job
	for run, p := range j.runs(c.selected()...) {
		if p == done || slices.Contains(orElse, p) {
			tasks.Add(run)
			continue
		}
		for part, recorded := range j.byRecord(run) {
			if recorded && j.hasResult(part.First) {
				tasks.Add(part)
			}
		}
	}
	return tasks
}

// control carries out a user's command, and counts the tasks whose state it changes.
func (s *State) control(control *api.Control) Result {
	s.unarchive(control.Job)
	j, spans, refused := s.find(control.Selection)
	if refused != nil {
		return Result{Refusal: refused}
	}
	c := &userCommand{Control: control, job: j, spans: spans}
	var changed runs.List
	if s.Level == 1 {
		var tasks []int32
		tasks, refused = level1{s}.run(c)
		changed = runs.ListOf(tasks)
	} else {
		changed, refused = c.run()
	}
	if refused != nil {
		return Result{Refusal: refused}
	}
	count := 0
	for run := range j.runs(changed...) {
		if !j.isParent(run.First) {
			count += run.Len()
		}
	}
	return Result{Count: count}
}

func (c *userCommand) run() (changed runs.List, refused *Refusal) {
	switch c.Action {
	case api.Cancel:
		changed = c.pick(waiting, ready, leased, running, held)
		// A skipped task is cancelled too, or a retry upstream would bring it back.
		c.cancel(append(c.pick(skipped), changed...))
		c.job.setInDoubt(false)
	case api.Hold:
		changed = c.pick(waiting, ready, leased)
		c.hold(changed)
	case api.Release:
		changed = c.pick(held)
		c.release(changed)
	case api.Retry:
		changed = c.retry()
	case api.Migrate:
		changed = c.pick(running)
		c.migrate(changed)
	case api.Accept, api.Reject:
		changed = c.pickResults()
		refused = c.review(func() { c.reject(changed) })
	case api.SetPriority:
		changed = c.pick(waiting, ready, leased, held)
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
	if j.phase(task) == running {
		j.recordAttempt(j.edit(task), j.leases[task], &api.Outcome{End: api.Evicted, Reason: reason})
	}
	if j.phase(task) == done && j.state.Level > 1 {
		j.blockDependents(task) // level 1 rebuilds the job instead
	}
	j.setPhase(task, to)
}

func (c *userCommand) cancel(tasks runs.List) {
	j := c.job
	for run, p := range j.runs(tasks...) {
		if p != running {
			j.setPhases(run, cancelled)
			continue
		}
		for task := range run.All() {
			j.interrupt(task, "cancelled", cancelled)
		}
	}
	j.skipDependents(tasks...)
}

// hold marks the selected tasks in any phase, since one that is running or done may have to start again.
func (c *userCommand) hold(unstarted runs.List) {
	j := c.job
	for _, tasks := range c.selected() {
		j.holds.Add(tasks)
	}
	for run := range j.runs(unstarted...) {
		j.setPhases(run, waiting) // which is held, unless it is a parent
	}
	j.reconsider(unstarted) // what a leased task reads may have been lost since
}

func (c *userCommand) release(heldTasks runs.List) {
	j := c.job
	for _, tasks := range c.selected() {
		j.holds.Remove(tasks)
	}
	for run := range j.runs(heldTasks...) {
		j.setPhases(run, waiting)
	}
	j.reconsider(heldTasks)
}

func (j *job) onHold(task int32) bool { return j.holds.Has(task) }

// retry runs tasks again, held or not, and returns them. Those with a result run again only if they were named
// by index, and their results go. Otherwise one that failed to make a temp file again keeps the result that it had.
func (c *userCommand) retry() runs.List {
	j := c.job
	named := c.Indexes != nil
	tasks := c.pick(failed, cancelled)
	var stale []int32
	if named {
		tasks = c.pickResults(failed, cancelled)
		stale = j.depends.Downstream(j.sources(c.pickResults()))
	}
	for run := range j.runs(tasks...) {
		j.holds.Remove(run)
		for part, recorded := range j.byRecord(run) {
			if !recorded {
				j.setPhases(part, waiting)
				continue
			}
			old := j.record(part.First)
			j.startOver(part.First, waiting, "")
			if !named && old.Remake {
				r := j.edit(part.First)
				r.Outputs = old.Outputs
				r.Remake = true
			}
		}
	}
	j.restartStale(stale, tasks)
	if len(tasks) > 0 && j.Review != "" {
		j.Review = api.ReviewPending
	}
	return tasks
}

func (c *userCommand) reject(results runs.List) {
	j := c.job
	stale := j.depends.Downstream(j.sources(results))
	for task := range results.All() {
		j.startOver(task, cancelled, rejectedReason)
	}
	j.restartStale(stale, results)
}

func (c *userCommand) migrate(tasks runs.List) {
	for task := range tasks.All() {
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

func (c *userCommand) setPriority(tasks runs.List) *Refusal {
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
	for run, p := range j.runs(tasks...) {
		switch p {
		case ready:
			j.setPhases(run, ready) // into the buckets of their new priority
		case leased:
			for task := range run.All() {
				j.leases[task].tenure.announce(j.leases[task])
			}
		}
	}
	return nil
}
