package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const lastWord = "last"

func parseJob(text string) (int64, error) {
	selection, err := api.ParseSelection(text)
	if err != nil || selection.Step != "" {
		return 0, fmt.Errorf("%q is not a job: a job's id is the number that `gaggle submit` printed", text)
	}
	return selection.Job, nil
}

// parseEach reads every id before any is acted on, and drops repeats.
func parseEach[ID comparable](args []string, parse func(string) (ID, error)) ([]ID, error) {
	var ids []ID
	for _, arg := range args {
		id, err := parse(arg)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// acceptLast puts the number of the user's latest job in place of last, before a command reads its ids.
func acceptLast(cmd *cobra.Command) {
	run := cmd.RunE
	isLast := func(arg string) bool { return arg == lastWord || strings.HasPrefix(arg, lastWord+"/") }
	replace := withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		id, err := latestJob(ctx, queue)
		for i, arg := range args {
			if isLast(arg) {
				args[i] = strconv.FormatInt(id, 10) + strings.TrimPrefix(arg, lastWord)
			}
		}
		return err
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if slices.ContainsFunc(args, isLast) {
			if err := replace(cmd, args); err != nil {
				return err
			}
		}
		return run(cmd, args)
	}
}

// latestJob passes over the jobs of other users, which an admin sees too.
func latestJob(ctx context.Context, queue *api.Client) (int64, error) {
	me, err := queue.Whoami(ctx)
	if err != nil {
		return 0, err
	}
	jobs, err := queue.Jobs(ctx)
	if err != nil {
		return 0, err
	}
	for _, job := range slices.Backward(jobs) {
		if job.Owner == me.User {
			return job.ID, nil
		}
	}
	return 0, errors.New("last stands for your latest job, and you have none in this pool")
}

// waitForSeveral waits for all the jobs, and fails if any has. Its JSON is a list.
func waitForSeveral(ctx context.Context, queue *api.Client, args []string, timeout time.Duration, asJSON bool, onFinish string) error {
	ids, err := parseEach(args, parseJob)
	if err != nil {
		return err
	}
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout, exitError{exitTimeout, fmt.Sprintf("not all the jobs have ended after %v", timeout)})
		defer cancel()
	}
	// A wrong id is reported now, and not after hours of waiting for the ones before it.
	if _, err := statusOfEach(ctx, queue, ids); err != nil {
		return err
	}
	var outcome error
	for _, id := range ids {
		err := waitFor(ctx, queue, id, false, onFinish)
		if err != nil && exitStatus(err) != exitJobFailed {
			return err
		}
		if err != nil {
			outcome = err
		}
	}
	if asJSON {
		jobs, err := statusOfEach(ctx, queue, ids)
		if err != nil {
			return err
		}
		if err := printJSON(jobs); err != nil {
			return err
		}
	}
	return outcome
}

func statusOfEach(ctx context.Context, queue *api.Client, ids []int64) ([]api.JobStatus, error) {
	var jobs []api.JobStatus
	for _, id := range ids {
		job, err := queue.Job(ctx, id)
		if err != nil {
			return nil, err
		}
		jobs = append(jobs, job)
	}
	return jobs, nil
}
