package sim

import (
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/sim/internal/measure"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// tally counts what goes on in a run.
type tally struct {
	total, done, running int
	// remade counts the results that were taken back for a lost temp file.
	remade int
	// pilots counts all that have started.
	pilots, alive      int
	requests, messages int
	// busyAt is when a task last ran, and advancedAt when one last ended for good.
	// Both keep up with the time while nothing can be expected of the pool.
	busyAt, advancedAt, lastCommit time.Duration
	// Core-seconds that pilots offered and that tasks held.
	offered, held float64
	// spent is the run's cost so far, in pilot-seconds.
	spent float64
}

func (w *world) started(x *execution) {
	p := x.pilot
	s := measure.Start{Kind: x.step.kind, At: w.now, ReadyAt: max(x.step.job.submitted, x.task().failedAt)}
	for _, name := range x.step.After {
		s.ReadyAt = max(s.ReadyAt, x.step.job.steps[name].committedAt)
	}
	for _, input := range x.detail.Task.Inputs {
		if maker := w.files[input.CID]; maker != nil {
			s.ReadyAt = max(s.ReadyAt, maker.task().committedAt)
		}
	}
	if x.step.MaxRunning > 0 {
		s.ReadyAt = max(s.ReadyAt, x.step.committedAt)
	}
	s.FreeAt = x.detail.freeAt
	w.record.Started(s)
	w.record.Mark(w.now, p.serial)
}

// tellFailures gives the first few causes.
func (w *world) tellFailures() {
	left := 5
	for _, j := range w.submitted {
		status, _ := w.queue.state.Job(j.id) // resultsStand tells of a job that is gone
		for _, step := range status.Steps {
			for _, failure := range step.Failures {
				left--
				if left >= 0 && w.options.Warn != nil {
					w.options.Warn(fmt.Sprintf("%s: %d of step %s's tasks failed: %s", j.Place, failure.Count, step.Name, failure.Reason))
				}
			}
		}
	}
}

func (w *world) result() *Result {
	t := &w.tally
	var reads api.Reads
	failed := 0
	for _, job := range w.queue.state.Jobs("") {
		reads.Add(job.Reads)
		failed += job.Tasks.Failed + job.Tasks.Cancelled
	}
	w.tellFailures()
	r := w.record.Result(reads)
	r.TasksDone = t.done
	r.TasksFailed = failed
	r.QueueRequests = t.requests
	r.MaxChildren = w.checker.maxChildren
	r.Violations = w.checker.violations
	if t.done > 0 {
		r.Makespan = (t.lastCommit - w.submitted[0].submitted).Seconds()
	}
	offered := t.offered
	for _, s := range w.sites {
		r.Sites = append(r.Sites, measure.Site{Name: s.Name, Submissions: s.submissions, TasksDone: s.done})
		for _, p := range s.pilots {
			offered += p.offered()
		}
	}
	if offered > 0 {
		r.Idle = 1 - t.held/offered
	}
	return r
}
