package await

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// slowStop is a queue whose one task is stopping for so many more questions.
type slowStop struct{ left int }

func (q *slowStop) TaskPage(context.Context, api.TaskQuery) (api.TaskPage, error) {
	q.left--
	return api.TaskPage{Tasks: []api.TaskStatus{{Attempt: api.Attempt{Stopping: q.left > 0}}}}, nil
}

func TestTheWaitForAStoppedTaskHasABoundAndAWord(t *testing.T) {
	text := ""
	warn := func(warning string) { text += warning }
	tasks := []api.TaskID{{Job: 7, Step: "fit"}}

	queue := &slowStop{left: 3}
	err := stoppedWithin(t.Context(), queue, tasks, time.Hour, warn)
	if err != nil || queue.left != 0 || len(text) > 0 {
		t.Errorf("it returned %v with %d questions left, and said %q", err, queue.left, text)
	}

	err = stoppedWithin(t.Context(), &slowStop{left: 100}, tasks, time.Millisecond, warn)
	if err != nil || !strings.Contains(text, "7/fit/0 was stopped") {
		t.Errorf("it returned %v and said %q", err, text)
	}
}
