package await

import (
	"context"
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// stopPatience is longer than the 20 s that a task with a checkpoint has after SIGTERM.
	stopPatience  = 30 * time.Second
	stoppingEvery = 100 * time.Millisecond
)

// taskPager is the part of the queue that Stopped asks.
type taskPager interface {
	TaskPage(context.Context, api.TaskQuery) (api.TaskPage, error)
}

// Stopped waits until the pilots of some stopped tasks have delivered their logs.
// If that takes longer than stopPatience in all, it warns and returns no error.
func Stopped(ctx context.Context, queue taskPager, tasks []api.TaskID, warn func(string)) error {
	return stoppedWithin(ctx, queue, tasks, stopPatience, warn)
}

func stoppedWithin(ctx context.Context, queue taskPager, tasks []api.TaskID, patience time.Duration, warn func(string)) error {
	deadline := time.Now().Add(patience)
	for len(tasks) > 0 {
		page, err := queue.TaskPage(ctx, api.TaskQuery{Selection: tasks[0].Selection()})
		if err != nil {
			return err
		}
		if len(page.Tasks) == 0 || !page.Tasks[0].Stopping {
			tasks = tasks[1:]
			continue
		}
		if time.Now().After(deadline) {
			warn(fmt.Sprintf("task %s was stopped, and after %v its pilot has not delivered the logs; try again later", tasks[0], patience))
			return nil
		}
		if backoff.Sleep(ctx, stoppingEvery) != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}
