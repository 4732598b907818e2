package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"os/exec"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/await"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func waitCommand() *cobra.Command {
	var timeout time.Duration
	cmd := &cobra.Command{Use: "wait JOB...", Short: "Wait for jobs to end", Args: argCount(1, math.MaxInt)}
	durationFlag(cmd, &timeout, "timeout", "give up after this long, with exit status 4")
	onFinish := onFinishFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		if len(args) > 1 {
			return waitForSeveral(ctx, queue, args, timeout, *asJSON, *onFinish)
		}
		id, err := parseJob(args[0])
		if err != nil {
			return err
		}
		if timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeoutCause(ctx, timeout, exitError{exitTimeout, fmt.Sprintf("job %d has not ended after %v", id, timeout)})
			defer cancel()
		}
		return waitFor(ctx, queue, id, *asJSON, *onFinish)
	})
	return cmd
}

// waitFor leaves stdout to the JSON, or else empty, so that a script can take a job's id from it.
func waitFor(ctx context.Context, queue *api.Client, id int64, asJSON bool, onFinish string) error {
	watch := await.WatchObstacles(queue, sayObstacle)
	job, err := awaitJob(ctx, queue, id, func(job api.JobStatus) error {
		watch.Check(ctx, job)
		return nil
	})
	if err != nil {
		return err
	}
	describeEnd(ctx, os.Stderr, queue, job)
	describeResults(ctx, os.Stderr, queue, job)
	if asJSON {
		if err := printJSON(job); err != nil {
			return err
		}
	}
	runOnFinish(onFinish, job)
	return jobOutcome(job)
}

// sayObstacle prints over the progress bar, which then draws itself on the next line.
func sayObstacle(wait api.Wait) {
	if onTerminal() {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
	say("%s", waitText(wait))
}

func onFinishFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("on-finish", "", "wait, and then run this shell `COMMAND` with GAGGLE_JOB, GAGGLE_JOB_NAME and GAGGLE_JOB_STATE set")
}

// runOnFinish leaves the exit status to the job, and stdout to its id.
func runOnFinish(command string, job api.JobStatus) {
	if command == "" {
		return
	}
	cmd := exec.Command("/bin/sh", "-c", command)
	cmd.Env = append(os.Environ(), fmt.Sprint("GAGGLE_JOB=", job.ID), "GAGGLE_JOB_NAME="+job.Name, "GAGGLE_JOB_STATE="+string(job.State))
	cmd.Stdout = os.Stderr
	cmd.Stderr = os.Stderr
	if err := cmd.Run(); err != nil {
		warn("the --on-finish command failed: %v", err)
	}
}
