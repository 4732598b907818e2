package main

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/localpool"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/transfer"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
)

func init() { commands = append(commands, runCommand) }

const defaultOutput = "results"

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
		Use: "run " + jobUsage, GroupID: groupJobs,
		Short: "Run a job on a private pool on this machine",
		Long:  "Run starts a private queue and real pilot processes on loopback, runs the job, and writes its outputs and logs.",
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
	key := jobKey(&loaded.Job)
	if err := cancelOthers(ctx, pool.Queue, key); err != nil {
		return err
	}
	pilots, err := pool.Start(ctx, shape)
	if err != nil {
		return err
	}
	warnOfUnmatched(&loaded.Job, "admin", pilots)
	submitted, err := pool.Queue.Submit(ctx, api.Submission{Job: loaded.Job, Key: key})
	if err != nil {
		return err
	}
	if submitted.Repeat {
		say("Resuming job %d from %s.", submitted.ID, o.state)
	}
	var stuck stuckJob
	job, err := awaitJob(ctx, pool.Queue, submitted.ID, func(job api.JobStatus) error {
		return cmp.Or(pool.Err(), stuck.cancel(ctx, pool.Queue, job))
	})
	if err != nil {
		if ctx.Err() != nil && o.state != "" {
			return exitError{exitInterrupted, "interrupted; the same command resumes the job"}
		}
		return err
	}
	go pool.StopPilots() // Close waits for the same
	dir := cmp.Or(o.output, job.OutputDir, defaultOutput)
	listing, err := listResults(ctx, pool.Queue, job, true)
	if err != nil {
		return err
	}
	written, err := downloadResults(ctx, pool.Queue, listing, dir)
	if err != nil {
		return err
	}
	if err := reportEnd(ctx, pool.Queue, job, *o.asJSON); err != nil {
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

// stuckAfter leaves time for attributes that tasks have published to take effect.
const stuckAfter = time.Second

// stuckJob is since when a job has stood at the same counts with nothing that a pilot can run.
type stuckJob struct {
	since  time.Time
	counts api.Counts
}

// cancel ends a job of which nothing runs and nothing can, since no other pilot will come.
func (s *stuckJob) cancel(ctx context.Context, queue *api.Client, job api.JobStatus) error {
	if job.Tasks != s.counts {
		*s = stuckJob{time.Now(), job.Tasks}
	}
	if job.Tasks.Running > 0 || job.Tasks.Ready == 0 || time.Since(s.since) < stuckAfter {
		return nil
	}
	whole := api.Selection{Job: job.ID}
	waits, err := explain(ctx, queue, whole)
	waits = slices.DeleteFunc(waits, func(w api.Wait) bool { return w.State != api.TaskReady && w.State != api.TaskRunning })
	if err != nil || len(waits) == 0 || slices.ContainsFunc(waits, func(w api.Wait) bool { return !unmatched(w) }) {
		return err
	}
	for _, wait := range waits {
		say("Giving up, as %s", waitText(wait))
	}
	_, err = queue.Control(ctx, api.Control{Action: api.Cancel, Selection: whole})
	return err
}

// jobKey is the same for two runs only if their jobs and all their input files are.
func jobKey(job *api.Job) string {
	text, _ := json.Marshal(job) // plain values always encode
	return "run " + api.CID(sha256.Sum256(text))
}

// cancelOthers cancels what an earlier run with the same state left of a different job.
func cancelOthers(ctx context.Context, queue *api.Client, key string) error {
	jobs, err := queue.Jobs(ctx)
	for _, job := range jobs {
		if err == nil && job.State == api.JobActive && job.Key != key {
			warn("the job or its inputs have changed since the interrupted run, so it starts afresh")
			_, err = queue.Control(ctx, api.Control{Action: api.Cancel, Selection: api.Selection{Job: job.ID}})
		}
	}
	return err
}
