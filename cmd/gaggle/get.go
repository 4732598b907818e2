package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/transfer"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func getCommand() *cobra.Command {
	var output string
	var logs bool
	cmd := &cobra.Command{Use: "get JOB", Short: "Download a job's outputs", Args: argCount(1, 1)}
	cmd.Flags().StringVarP(&output, "output", "o", "", "`DIR` to write to (default: results, or where a submit file says)")
	cmd.Flags().BoolVar(&logs, "logs", false, "also write the logs, as logs/STEP/INDEX.out and .err")
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		id, err := parseJob(args[0])
		if err != nil {
			return err
		}
		job, err := queue.Job(ctx, id)
		if err != nil {
			return err
		}
		dir, err := transfer.OutputDir(ctx, queue, job, output)
		if err != nil {
			return err
		}
		return getResults(ctx, queue, job, dir, logs, *asJSON)
	})
	return cmd
}

func getResults(ctx context.Context, queue *api.Client, job api.JobStatus, dir string, logs, asJSON bool) error {
	listing, err := transfer.List(ctx, queue, job, logs, warnText)
	if err != nil {
		return err
	}
	changed, err := listing.MayBeStale(ctx, queue)
	if err != nil {
		return err
	}
	report, err := downloadResults(ctx, queue, listing, dir)
	if err != nil {
		return err
	}
	outcome := jobOutcome(job)
	if job.State != api.JobDone {
		warn("the outputs are not complete: job %d is %s, with %s%s", job.ID, job.State, countsText(job.Tasks), missingWork(job))
	} else if changed {
		warn("the outputs may not be complete: job %d changed while they were listed, so get them again", job.ID)
		outcome = exitError{status: exitJobFailed}
	}
	if job.Review == api.ReviewPending {
		warn("these results are provisional, until `gaggle accept %d` or `gaggle reject %[1]d`", job.ID)
	}
	warnOfUnreturned(job)
	files := report.Outputs + report.Logs
	if asJSON {
		var failed []string
		for _, failure := range report.Failed {
			failed = append(failed, failure.Name)
		}
		err = printJSON(struct {
			Dir    string   `json:"dir"`
			Files  int      `json:"files"`
			Bytes  int64    `json:"bytes"`
			Failed []string `json:"failed,omitempty"`
		}{dir, files, report.Bytes, failed})
	} else {
		fmt.Printf("%s (%s) in %s\n", plural(files, "file"), size(report.Bytes), printable(dir))
	}
	return cmp.Or(err, deliveryError(report, dir), outcome)
}

// warnOfUnreturned sums up in one line what describeUnreturned prints.
func warnOfUnreturned(job api.JobStatus) {
	var names []string
	for _, step := range job.Steps {
		for _, left := range step.Unreturned {
			names = append(names, left.Name)
		}
	}
	if len(names) > 0 {
		warn("tasks left files that were not returned: %s; `gaggle status %d` says why, and how to list them under outputs",
			firstNames(names, api.MaxUnreturned), job.ID)
	}
}
