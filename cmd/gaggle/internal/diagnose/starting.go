package diagnose

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// maxAsked bounds the running tasks whose pilots are asked. A pilot of level 1 does not answer within askTimeout.
	maxAsked   = 32
	askTimeout = 2 * time.Second
)

// WithUnstarted sets apart the tasks that are listed as running, but still wait for something on their pilots.
// It leaves out those that it cannot ask about, such as another user's.
func WithUnstarted(ctx context.Context, queue *api.Client, selection api.Selection, waits []api.Wait) []api.Wait {
	if !slices.ContainsFunc(waits, func(w api.Wait) bool { return w.Cause == api.CauseRunning }) {
		return waits
	}
	page, err := queue.TaskPage(ctx, api.TaskQuery{Selection: selection, State: api.TaskRunning, Limit: maxAsked, Brief: true})
	if err != nil {
		return waits
	}
	causes := askPilots(ctx, queue, page.Tasks)
	var all []api.Wait
	for _, wait := range waits {
		if wait.Cause != api.CauseRunning {
			all = append(all, wait)
			continue
		}
		all = append(all, splitRunning(ctx, queue, wait, page.Tasks, causes)...)
	}
	return all
}

// askPilots returns what each task waits for, or "".
func askPilots(ctx context.Context, queue *api.Client, tasks []api.TaskStatus) []string {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	causes := make([]string, len(tasks))
	var questions sync.WaitGroup
	for i := range tasks {
		questions.Go(func() {
			part, _ := queue.Tail(ctx, tasks[i].ID, false, api.PastLogEnd) // with no answer it counts as started
			causes[i] = part.WaitsFor
		})
	}
	questions.Wait()
	return causes
}

// splitRunning divides the running tasks of a step by what they wait for.
func splitRunning(ctx context.Context, queue *api.Client, running api.Wait, tasks []api.TaskStatus, causes []string) (waits []api.Wait) {
	var started []api.TaskID
	for i := range tasks {
		id := tasks[i].ID
		if id.Step != running.Task.Step {
			continue
		}
		if causes[i] == "" {
			started = append(started, id)
			continue
		}
		running.Count--
		detail := "its command has not started, as it waits for " + causes[i]
		if k := slices.IndexFunc(waits, func(w api.Wait) bool { return w.Detail == detail }); k >= 0 {
			waits[k].Count++
		} else {
			waits = append(waits, api.Wait{Task: id, Count: 1, State: api.TaskRunning, Cause: api.CauseRunning, Detail: detail})
		}
	}
	if running.Count <= 0 {
		return waits
	}
	if len(waits) > 0 && len(started) > 0 && started[0] != running.Task {
		// The queue's example is among those that wait.
		example, err := queue.Why(ctx, started[0].Selection())
		if err == nil && len(example) == 1 && example[0].Cause == api.CauseRunning {
			example[0].Count = running.Count
			running = example[0]
		}
	}
	return append(waits, running)
}
