package main

import (
	"context"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// stopPatience outlasts the 20 s that a task with a checkpoint has after SIGTERM.
	stopPatience  = 30 * time.Second
	stoppingEvery = 100 * time.Millisecond
)

// taskPager is the part of the queue that awaitStopped asks.
type taskPager interface {
	TaskPage(context.Context, api.TaskQuery) (api.TaskPage, error)
}

// awaitStopped waits until the pilots of some stopped attempts have delivered their logs.
// If that takes longer than patience in all, it warns and returns no error.
func awaitStopped(ctx context.Context, queue taskPager, attempts []stoppedAttempt, patience time.Duration) error {
	deadline := time.Now().Add(patience)
	for len(attempts) > 0 {
		page, err := queue.TaskPage(ctx, api.TaskQuery{Selection: attempts[0].task.Selection()})
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(page.Tasks, attempts[0].isStopping) {
			attempts = attempts[1:]
			continue
		}
		if time.Now().After(deadline) {
			warn("task %s was stopped, and after %v its pilot has not delivered the logs; try again later", attempts[0].task, patience)
			return nil
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(stoppingEvery):
		}
	}
	return nil
}

// stoppedAttempt names an attempt that the queue has ended.
type stoppedAttempt struct {
	task   api.TaskID
	number int
}

func (s stoppedAttempt) isStopping(task api.TaskStatus) bool {
	return slices.ContainsFunc(append(task.Earlier, task.Attempt), func(a api.Attempt) bool { return a.Number == s.number && a.Stopping })
}
