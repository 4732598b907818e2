package main

import (
	"context"
	"os"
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
	said, err := os.Create(t.TempDir() + "/stderr")
	if err != nil {
		t.Fatal(err)
	}
	defer said.Close()
	stderr := os.Stderr
	os.Stderr = said
	defer func() { os.Stderr = stderr }()
	tasks := []api.TaskID{{Job: 7, Step: "fit"}}

	queue := &slowStop{left: 3}
	err = awaitStopped(t.Context(), queue, tasks, time.Hour)
	text, _ := os.ReadFile(said.Name())
	if err != nil || queue.left != 0 || len(text) > 0 {
		t.Errorf("it returned %v with %d questions left, and said %q", err, queue.left, text)
	}

	err = awaitStopped(t.Context(), &slowStop{left: 100}, tasks, time.Millisecond)
	text, _ = os.ReadFile(said.Name())
	if err != nil || !strings.Contains(string(text), "7/fit/0 was stopped") {
		t.Errorf("it returned %v and said %q", err, text)
	}
}
