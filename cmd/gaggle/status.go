package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/diagnose"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/tasklog"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Bounds on what a job's summary shows of its failures and of files that were not returned.
const (
	stepsShown       = 8
	failuresShown    = 8
	stderrLinesShown = 5
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status [JOB]", Short: "Show the jobs, or one job's steps and failures", Args: argCount(0, 1)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		if len(args) == 0 {
			jobs, err := queue.Jobs(ctx)
			if err != nil {
				return err
			}
			if !*asJSON {
				defer warnOfSupply(ctx, queue, jobs)
			}
			return printList(*asJSON, jobs, []string{"JOB", "NAME", "OWNER", "STATE", "SUBMITTED", "TASKS"}, func(j api.JobStatus) []string {
				return []string{strconv.FormatInt(j.ID, 10), j.Name, j.Owner, string(j.State), day(j.Submitted), countsText(j.Tasks)}
			})
		}
		id, err := parseJob(args[0])
		if err != nil {
			return err
		}
		job, err := queue.Job(ctx, id)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(job)
		}
		return printJob(ctx, queue, job)
	})
	return cmd
}

func printJob(ctx context.Context, queue *api.Client, job api.JobStatus) error {
	fmt.Printf("%s\n\n", headline(job))
	t := newTable("STEP", "DONE", "RATE", "TIME LEFT", "TASKS")
	for _, step := range job.Steps {
		rate := "-"
		left := "-"
		if open := step.Tasks.Total() - step.Tasks.Ended(); open > 0 && step.Rate > 0 {
			rate = rateText(step.Rate)
			left = brief(time.Duration(min(float64(open)/step.Rate, 1e9) * float64(time.Second)))
		}
		progress := fmt.Sprintf("%d/%d", step.Tasks.Done, step.Tasks.Total())
		if step.Items > 0 {
			// Chunks are cut as the work goes on, so their number says little.
			progress = fmt.Sprintf("%d/%d items", step.ItemsDone, step.Items)
			left = "-"
			if step.Growing && step.ItemsDone > 0 {
				nanoseconds := float64(time.Since(job.Submitted)) * float64(step.Items-step.ItemsDone) / float64(step.ItemsDone)
				left = brief(time.Duration(min(nanoseconds, 1e18)))
			}
		} else if step.Growing {
			progress += " so far"
		}
		t.row(step.Name, progress, rate, left, countsText(step.Tasks))
	}
	if err := t.flush(); err != nil {
		return err
	}
	fmt.Println()
	printObstacles(ctx, queue, job)
	describeDetails(ctx, os.Stdout, queue, job)
	return nil
}

func rateText(perSecond float64) string {
	switch {
	case perSecond >= 1:
		return fmt.Sprintf("%.1f/s", perSecond)
	case perSecond*60 >= 1:
		return fmt.Sprintf("%.1f/min", perSecond*60)
	}
	return fmt.Sprintf("%.1f/h", perSecond*3600)
}

func headline(job api.JobStatus) string {
	name := ""
	if job.Name != "" {
		name = " (" + printable(job.Name) + ")"
	}
	state := "is active since " + day(job.Submitted)
	if job.Finished != nil {
		state = endText(job.State) + " after " + brief(job.Finished.Sub(job.Submitted))
	}
	if job.Review != "" {
		state += ", review " + string(job.Review)
	}
	return fmt.Sprintf("Job %d%s %s: %s%s", job.ID, name, state, countsText(job.Tasks), missingWork(job))
}

func endText(state api.JobState) string {
	switch state {
	case api.JobDone:
		return "is done"
	case api.JobFailed:
		return "has failed"
	case api.JobCancelled:
		return "was cancelled"
	}
	return ""
}

// missingWork is a clause for the end of a job's counts. It names the work that the job
// lacks and that they do not show, which is that of tasks that were never made.
func missingWork(job api.JobStatus) string {
	if job.State == api.JobActive || job.State == api.JobDone {
		return ""
	}
	var empty []string
	for _, step := range job.Steps {
		if step.Tasks.Total() == 0 {
			empty = append(empty, step.Name)
		}
	}
	switch {
	case len(empty) == 1:
		return "; step " + empty[0] + " never got its tasks"
	case len(empty) > 1:
		return "; steps " + firstNames(empty, namesShown) + " never got their tasks"
	case job.Tasks.Failed+job.Tasks.Cancelled == 0:
		return "; a step with each or split ended before all its tasks were made"
	}
	return ""
}

// reportEnd prints how a job ended: as text, or as JSON with whatever went wrong on stderr.
func reportEnd(ctx context.Context, queue *api.Client, job api.JobStatus, asJSON bool) error {
	if asJSON {
		if job.State != api.JobDone {
			say("%s", headline(job))
		}
		describeFailures(ctx, os.Stderr, queue, job)
		describeUnreturned(os.Stderr, job)
		return printJSON(job)
	}
	describeEnd(ctx, os.Stdout, queue, job)
	return nil
}

func describeEnd(ctx context.Context, w io.Writer, queue *api.Client, job api.JobStatus) {
	fmt.Fprintln(w, headline(job))
	describeDetails(ctx, w, queue, job)
}

func describeDetails(ctx context.Context, w io.Writer, queue *api.Client, job api.JobStatus) {
	describeFailures(ctx, w, queue, job)
	describeUnreturned(w, job)
	if job.Reads != (api.Reads{}) {
		fmt.Fprintln(w, "Input reads: "+readsText(job.Reads))
	}
}

// describeFailures prints each cause of failure, with the end of one such task's stderr.
func describeFailures(ctx context.Context, w io.Writer, queue *api.Client, job api.JobStatus) {
	shown := 0
	for _, step := range job.Steps {
		for _, failure := range step.Failures {
			shown++
			if shown > failuresShown {
				fmt.Fprintf(w, "... and more: see `gaggle tasks %d --state failed`\n", job.ID)
				return
			}
			fmt.Fprintf(w, "%s of step %s failed, such as %s: %s\n", plural(failure.Count, "task"), step.Name, failure.Sample, printable(failure.Reason))
			describeSample(ctx, w, queue, failure)
			var log bytes.Buffer
			// The cause has been given, so a log that cannot be read is no further error.
			reader := tasklog.Reader{Queue: queue, Task: failure.Sample, Stderr: true, Out: &log, Say: sayText, Warn: warnText}
			if err := reader.Copy(ctx, false); err == nil && log.Len() > 0 {
				lines := strings.Split(strings.TrimRight(log.String(), "\n"), "\n")
				for _, line := range lines[max(0, len(lines)-stderrLinesShown):] {
					fmt.Fprintf(w, "    | %.200s\n", printableLines(line))
				}
			}
			fmt.Fprint(w, diagnose.SandboxHint(ctx, step, failure.Reason, log.String()))
		}
	}
}

// describeUnreturned prints what the tasks of each step left in their sandboxes, and how to return it.
func describeUnreturned(w io.Writer, job api.JobStatus) {
	steps := slices.DeleteFunc(slices.Clone(job.Steps), func(step api.StepStatus) bool { return len(step.Unreturned) == 0 })
	example := ""
	for _, step := range steps[:min(len(steps), stepsShown)] {
		var unasked []string
		for _, left := range step.Unreturned {
			if left.Reason == "" {
				unasked = append(unasked, left.Name)
			} else {
				fmt.Fprintf(w, "Not returned from step %s: %s %s\n", step.Name, words([]string{left.Name}), printable(left.Reason))
			}
		}
		if len(unasked) == 0 {
			continue
		}
		more := ""
		if len(step.Unreturned) == api.MaxUnreturned {
			more = " and perhaps more"
		}
		fmt.Fprintf(w, "Not returned from step %s: %s%s\n", step.Name, words(unasked), more)
		example = cmp.Or(example, strings.TrimSuffix(unasked[0], "/"))
	}
	if len(steps) > stepsShown {
		fmt.Fprintf(w, "... and from %s: see `gaggle status %d --json`\n", plural(len(steps)-stepsShown, "more step"), job.ID)
	}
	if example != "" {
		fmt.Fprintf(w, "To return a file or folder, list it in the step's outputs in a job file: outputs: [%q]. Scratch files belong in $TMPDIR.\n", example)
	}
}
