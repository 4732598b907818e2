package main

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/diagnose"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/localpool"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/transfer"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
)

type runOptions struct {
	pilots, cpus, sites int
	output, state       string
	storage             string
	onFinish            *string
	asJSON              *bool
}

func runCommand() *cobra.Command {
	var source jobSource
	var o runOptions
	cmd := &cobra.Command{
		Use:   "run " + jobUsage,
		Short: "Run a job on a private pool on this machine",
		Long:  "Run starts a private queue and real pilot processes on loopback, runs the job, and writes its outputs and logs.\n" + jobHelp,
		RunE: func(cmd *cobra.Command, args []string) error {
			loaded, err := source.load(cmd, args, jobfile.Options{})
			if err != nil {
				return err
			}
			return o.run(cmd.Context(), loaded)
		},
	}
	source.addFlags(cmd)
	countFlag(cmd, &o.pilots, 4096, "pilots", "pilots in all (default: up to 4, by this machine's cores)")
	countFlag(cmd, &o.cpus, 1<<16, "cpus", "cores of each pilot, which may be more than the machine has")
	countFlag(cmd, &o.sites, 4096, "sites", "sites to spread the pilots over")
	cmd.Flags().StringVarP(&o.output, "output", "o", "", "`DIR` for outputs and logs (default: results)")
	cmd.Flags().StringVar(&o.state, "state", "", "keep the queue in `DIR`, and resume from it")
	cmd.Flags().StringVar(&o.storage, "storage", "", "a `FILE` that describes storage for inputs and outputs")
	o.onFinish = onFinishFlag(cmd)
	o.asJSON = jsonFlag(cmd)
	return cmd
}

func (o *runOptions) run(ctx context.Context, loaded *jobfile.Loaded) error {
	shape, err := localpool.Fit(&loaded.Job, o.pilots, o.cpus, o.sites)
	if err != nil {
		return err
	}
	pool, err := localpool.Open(ctx, o.state, newLog(slog.LevelError))
	if err != nil {
		return err
	}
	defer pool.Close()
	if o.storage != "" {
		if err := setStorage(ctx, pool.Queue, o.storage); err != nil {
			return err
		}
	}
	if err := transfer.Upload(ctx, pool.Queue, loaded.Job.Files, loaded.Paths, new(byteMeter)); err != nil {
		return err
	}
	key := localpool.JobKey(&loaded.Job)
	if err := pool.CancelOtherJobs(ctx, key, warnText); err != nil {
		return err
	}
	if err := pool.SetLimits(ctx, &loaded.Job, warnText); err != nil {
		return err
	}
	pilots, err := pool.Start(ctx, shape)
	if err != nil {
		return err
	}
	warnOfUnmatched(&loaded.Job, "admin", pilots, diagnose.LimitsFor(ctx, pool.Queue, &loaded.Job))
	submitted, err := pool.Queue.Submit(ctx, api.Submission{Job: loaded.Job, Key: key})
	if err != nil {
		return err
	}
	if submitted.Repeat {
		say("Resuming job %d from %s.", submitted.ID, o.state)
	}
	watchdog := pool.Watchdog(func(wait api.Wait) { say("Giving up, as %s", waitText(wait)) })
	job, err := awaitJob(ctx, pool.Queue, submitted.ID, func(job api.JobStatus) error { return watchdog.Check(ctx, job) })
	if err != nil {
		if ctx.Err() != nil && o.state != "" {
			return exitError{exitInterrupted, "interrupted; the same command resumes the job"}
		}
		return err
	}
	go pool.StopPilots() // Close waits for the same
	return o.deliver(ctx, pool.Queue, job)
}

// deliver writes the results of a job that has ended, and reports on it.
func (o *runOptions) deliver(ctx context.Context, queue *api.Client, job api.JobStatus) error {
	dir := cmp.Or(o.output, job.OutputDir, transfer.DefaultDir)
	listing, err := transfer.List(ctx, queue, job, true, warnText)
	if err != nil {
		return err
	}
	written, err := downloadResults(ctx, queue, listing, dir)
	if err != nil {
		return err
	}
	if err := reportEnd(ctx, queue, job, *o.asJSON); err != nil {
		return err
	}
	if !*o.asJSON && written.Outputs+written.Logs > 0 {
		fmt.Printf("Results: %s and %s in %s\n", plural(written.Outputs, "output"), plural(written.Logs, "log"), printable(dir))
	}
	if err := deliveryError(written, dir); err != nil {
		return err
	}
	runOnFinish(*o.onFinish, job)
	return jobOutcome(job)
}
