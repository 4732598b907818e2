package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/screen"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/tasklog"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file prints the parts of a job's summary that are about single tasks.
// They add to what has been said, so a request that fails is no further error.

const (
	// summaryColumns bounds a task's variables or command in a summary.
	summaryColumns = 200
	// tasksSampled bounds the tasks that are fetched for one part of a summary.
	tasksSampled = 200
)

// shortened spells out a text's control characters, and cuts it to so many columns.
func shortened(text string, columns int) string { return screen.Shorten(printable(text), columns) }

func varsText(vars map[string]string) string {
	var settings []string
	for _, name := range slices.Sorted(maps.Keys(vars)) {
		settings = append(settings, name+"="+words([]string{vars[name]}))
	}
	return strings.Join(settings, " ")
}

// commandText shows a script as its author wrote it, without the shell that runs it.
func commandText(argv []string) string {
	if len(argv) == 3 && argv[0] == "/bin/sh" && argv[1] == "-c" {
		return strings.TrimSpace(argv[2])
	}
	return words(argv)
}

// describeSample prints which task a failure's sample is, and the end of its stdout if it has no stderr.
func describeSample(ctx context.Context, w io.Writer, queue *api.Client, failure api.Failure) {
	id := failure.Sample
	fromSample := api.Selection{Job: id.Job, Step: id.Step, Indexes: &api.Range{First: int64(id.Index), Last: api.MaxTasksPerJob}}
	page, err := queue.TaskPage(ctx, api.TaskQuery{Selection: fromSample, State: api.TaskFailed, Limit: tasksSampled})
	if err != nil || len(page.Tasks) == 0 || page.Tasks[0].ID != id {
		return
	}
	task := page.Tasks[0]
	printPart := func(label, text string) {
		if text != "" {
			fmt.Fprintf(w, "    %-8s %s\n", label+":", shortened(text, summaryColumns))
		}
	}
	printPart("vars", varsText(task.Vars))
	printPart("command", commandText(task.Argv))
	printPart("host", task.Host)
	printPart("others", otherFailures(page.Tasks[1:], failure))
	if task.Stderr != "" {
		return
	}
	var log bytes.Buffer
	reader := tasklog.Reader{Queue: queue, Task: id, Out: &log, Say: sayText, Warn: warnText}
	if err := reader.Copy(ctx, false); err != nil || log.Len() == 0 {
		return
	}
	lines := strings.Split(strings.TrimRight(log.String(), "\n"), "\n")
	for _, line := range lines[max(0, len(lines)-stderrLinesShown):] {
		fmt.Fprintf(w, "    | %.200s\n", printableLines(line))
	}
}

// otherFailures lists the variables of the first tasks that failed as the sample did.
func otherFailures(failed []api.TaskStatus, failure api.Failure) string {
	var others []string
	for _, task := range failed {
		if task.Reason == failure.Reason && len(task.Vars) > 0 && len(others) < namesShown {
			others = append(others, shortened(varsText(task.Vars), cellColumns))
		}
	}
	if more := failure.Count - 1 - len(others); more > 0 && len(others) > 0 {
		others = append(others, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(others, "; ")
}

// describeResults says how to get what the first done tasks of a job have printed and returned.
func describeResults(ctx context.Context, w io.Writer, queue *api.Client, job api.JobStatus) {
	page, err := queue.TaskPage(ctx, api.TaskQuery{Selection: api.Selection{Job: job.ID}, State: api.TaskDone, Limit: tasksSampled, Brief: true})
	if err != nil {
		return
	}
	var stdout, stderr, files bool
	for _, task := range page.Tasks {
		stdout = stdout || task.Stdout != ""
		stderr = stderr || task.Stderr != ""
		files = files || slices.ContainsFunc(task.Outputs, func(f api.File) bool { return !f.Temp })
	}
	if stdout {
		fmt.Fprintf(w, "To read what the tasks printed: gaggle logs %d\n", job.ID)
	} else if stderr {
		fmt.Fprintf(w, "To read what the tasks printed: gaggle logs %d --stderr\n", job.ID)
	}
	if files {
		fmt.Fprintf(w, "To download their outputs: gaggle get %d\n", job.ID)
	}
}
