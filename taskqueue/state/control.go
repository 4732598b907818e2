package state

import (
	"math"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const rejectedReason = "its result was rejected"

// pick returns the tasks of some spans that pass a test. A whole step brings its
// parents too, through which a command reaches the tasks that the step has yet to get.
func pick(spans []span, test func(task int32) bool) (tasks []int32) {
	for _, sp := range spans {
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

// in returns a test for tasks in any of some phases.
func (j *job) in(wanted ...phase) func(task int32) bool {
	return func(task int32) bool { return slices.Contains(wanted, j.phases[task]) }
}

func anyTask(int32) bool { return true }

// control carries out a user's command, and counts the tasks whose state it changes.
func (s *State) control(c *api.Control) Result {
	if s.Level == 1 {
		return level1{s}.control(c)
	}
	j, spans, refused := s.find(c.Selection)
	if refused != nil {
		return Result{Refusal: refused}
	}
	var changed []int32
	switch c.Action {
	case api.Cancel:
		changed = pick(spans, j.in(waiting, ready, leased, running, held))
		// A skipped task is cancelled too, or a retry upstream would bring it back.
		s.cancel(j, append(pick(spans, j.in(skipped)), changed...))
	case api.Hold:
		changed = pick(spans, j.in(waiting, ready, leased))
		s.hold(j, pick(spans, anyTask))
	case api.Release:
		changed = pick(spans, j.in(held))
		s.release(j, pick(spans, j.onHold))
	case api.Retry:
		changed = pick(spans, func(task int32) bool {
			return j.phases[task] == failed || j.phases[task] == cancelled || (c.Indexes != nil && j.hasResult(task))
		})
		s.retry(j, changed, c.Indexes != nil)
	case api.Migrate:
		changed = pick(spans, j.in(running))
		j.migrate(changed)
	case api.Accept, api.Reject:
		changed = pick(spans, j.hasResult)
		refused = j.review(c, func() { s.reject(j, changed) })
	case api.SetPriority:
		changed = pick(spans, j.in(waiting, ready, leased, held))
		refused = s.setPriority(j, spans, changed, c.Priority)
	default:
		refused = unknownAction(c.Action)
	}
	if refused != nil {
		return Result{Refusal: refused}
	}
	return Result{Count: len(slices.DeleteFunc(changed, j.isParent))}
}

func unknownAction(action api.Action) *Refusal {
	return refusal(Invalid, "%q is not an action: use cancel, hold, release, retry, priority, migrate, accept or reject", action)
}

// interrupt moves a task to another phase, and keeps on record an attempt that this cuts short.
func (s *State) interrupt(j *job, task int32, reason string, to phase) {
	if j.phases[task] == running {
		s.recordAttempt(j, j.edit(task), j.leases[task], &api.Outcome{End: api.Evicted, Reason: reason})
	}
	s.setPhase(j, task, to)
}

func (s *State) cancel(j *job, tasks []int32) {
	for _, task := range tasks {
		s.interrupt(j, task, "cancelled", cancelled)
	}
	s.rebuild(j)
}

// hold marks tasks of any phase, since one that is running or done may have to start again.
func (s *State) hold(j *job, tasks []int32) {
	for _, task := range tasks {
		j.setHold(task, true)
		if p := j.phases[task]; p == waiting || p == ready || p == leased {
			s.setPhase(j, task, waiting) // which is held, unless it is a parent
		}
	}
}

func (s *State) release(j *job, tasks []int32) {
	for _, task := range tasks {
		j.setHold(task, false)
		if j.phases[task] == held {
			s.setPhase(j, task, waiting)
		}
	}
	s.rebuild(j)
}

func (j *job) onHold(task int32) bool { return int(task) < len(j.holds) && j.holds[task] == 1 }

func (j *job) setHold(task int32, on bool) {
	if on == j.onHold(task) {
		return
	}
	if missing := len(j.phases) - len(j.holds); missing > 0 {
		j.holds = append(j.holds, make([]byte, missing)...)
	}
	j.holds[task] ^= 1
}

// retry runs tasks again, held or not. If they were named by index, their results go too.
// Otherwise one that failed to make a temp file again keeps the result that it had.
func (s *State) retry(j *job, tasks []int32, named bool) {
	var results []int32
	if named {
		results = slices.DeleteFunc(slices.Clone(tasks), func(task int32) bool { return !j.hasResult(task) })
	}
	stale := j.downstream(results)
	for _, task := range tasks {
		old := j.records[task]
		j.setHold(task, false)
		s.startOver(j, task, waiting, "")
		if !named && old != nil && old.Remake {
			r := j.edit(task)
			r.Outputs = old.Outputs
			r.Remake = true
		}
	}
	s.restartStale(j, stale)
	if len(tasks) > 0 && j.Review != "" {
		j.Review = api.ReviewPending
	}
}

func (s *State) reject(j *job, results []int32) {
	stale := j.downstream(results)
	for _, task := range results {
		s.startOver(j, task, cancelled, rejectedReason)
	}
	s.restartStale(j, stale)
}

func (j *job) migrate(tasks []int32) {
	for _, task := range tasks {
		l := j.leases[task]
		l.Migrate = true
		l.tenure.announce(l)
	}
}

// review takes a user's verdict on results that were provisional.
func (j *job) review(c *api.Control, reject func()) *Refusal {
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

func (s *State) setPriority(j *job, spans []span, tasks []int32, priority int) *Refusal {
	for _, sp := range spans {
		r := priorityRange{First: sp.from, Last: sp.to - 1, Priority: priority}
		if sp.whole {
			r.Last = math.MaxInt32
		}
		kept := slices.DeleteFunc(slices.Clone(sp.Priorities), func(old priorityRange) bool {
			return r.First <= old.First && old.Last <= r.Last
		})
		// Only a selection within one step can leave ranges standing, so nothing has changed yet.
		if len(kept) >= s.settings().MaxPriorityRanges {
			return refusal(Conflict, "step %s has %d runs of tasks with priorities of their own, which is the limit: set the whole step's priority first", sp.spec.Name, len(kept))
		}
		sp.Priorities = append(kept, r)
	}
	for _, task := range tasks {
		switch j.phases[task] {
		case ready:
			s.setPhase(j, task, ready) // into the bucket of its new priority
		case leased:
			j.leases[task].tenure.announce(j.leases[task])
		}
	}
	return nil
}
