package main

import (
	"context"
	"fmt"
	"math"
	"os"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/snakemake"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func snakemakeSubmit() *cobra.Command {
	cmd := &cobra.Command{
		Use: "submit SCRIPT", Args: argCount(1, 1),
		Short: "Queue a job script to run in this folder, which the pilots must share, and print the job's id",
	}
	sites := cmd.Flags().StringSlice("site", nil, "the `SITES` that share the folder (default: any)")
	env := cmd.Flags().StringSlice("env", nil, "pass on these `VARIABLES` too, besides PATH and HOME")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		job, err := snakemake.Job(args[0], *sites, *env)
		if err != nil {
			return err
		}
		submitted, err := queue.Submit(ctx, api.Submission{Job: job})
		if err != nil {
			return err
		}
		fmt.Println(submitted.ID)
		// A factory may be about to start pilots, and Snakemake would repeat that warning for each job.
		if pilots, err := queue.Pilots(ctx); err == nil && len(pilots) > 0 {
			me, _ := queue.Whoami(ctx)
			warnOfUnmatched(&job, me.User, pilots, nil)
		}
		return nil
	})
	return cmd
}

func snakemakeStatus() *cobra.Command {
	cmd := &cobra.Command{Use: "status JOB", Short: "Print running, success or failed", Args: argCount(1, 1)}
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		id, err := parseJob(args[0])
		if err != nil {
			return err
		}
		status, job, err := snakemake.StatusOf(ctx, queue, id, warnText)
		if err != nil {
			return err
		}
		if status == snakemake.Failed {
			describeFailures(ctx, os.Stderr, queue, job)
		}
		fmt.Println(status)
		return nil
	})
	return cmd
}

func snakemakeCancel() *cobra.Command {
	cmd := &cobra.Command{Use: "cancel JOB...", Short: "Cancel jobs", Args: argCount(1, math.MaxInt)}
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		return snakemake.Cancel(ctx, queue, args, parseJob)
	})
	return cmd
}
