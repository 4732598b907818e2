package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/transfer"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
)

func init() { commands = append(commands, submitCommand, waitCommand, convertCommand) }

func submitCommand() *cobra.Command {
	var source jobSource
	var wait, dryRun, review bool
	var key string
	cmd := &cobra.Command{Use: "submit " + jobUsage, GroupID: groupJobs, Short: "Queue a job, and print its id"}
	source.addFlags(cmd)
	cmd.Flags().BoolVar(&wait, "wait", false, "wait for the job to end")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the tasks and queue nothing; needs no queue")
	cmd.Flags().StringVar(&key, "key", "", "ignore this submission if you have made one with the same `KEY`")
	cmd.Flags().BoolVar(&review, "review", false, "keep the results provisional until they are accepted or rejected")
	onFinish := onFinishFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		loaded, err := source.load(cmd, args, jobfile.Options{DryRun: dryRun})
		if err != nil {
			return err
		}
		if dryRun {
			return preview(loaded, *asJSON)
		}
		return withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
			if err := transfer.Upload(ctx, queue, loaded.Job.Files, loaded.Paths, new(byteMeter)); err != nil {
				return err
			}
			submitted, err := queue.Submit(ctx, api.Submission{Job: loaded.Job, Key: key, Review: review})
			if err != nil {
				return err
			}
			if submitted.Repeat {
				warn("job %d has the key %q already, so nothing new was queued", submitted.ID, key)
			}
			if !*asJSON {
				fmt.Println(submitted.ID)
			}
			// The job is queued, so a failure to look at the pool is no failure of this command.
			if pilots, err := queue.Pilots(ctx); err == nil && !submitted.Repeat {
				me, _ := queue.Whoami(ctx)
				warnOfUnmatched(&loaded.Job, me.User, pilots)
			}
			switch {
			case wait || *onFinish != "":
				return waitFor(ctx, queue, submitted.ID, *asJSON, *onFinish)
			case *asJSON:
				return printJSON(submitted)
			}
			return nil
		})(cmd, args)
	}
	return cmd
}

func preview(loaded *jobfile.Loaded, asJSON bool) error {
	const inJSON, inText = 1000, 20
	if asJSON {
		total, tasks := loaded.Preview(inJSON)
		return printJSON(struct {
			TaskCount int                   `json:"task_count"`
			Warnings  []string              `json:"warnings"`
			Tasks     []jobfile.PreviewTask `json:"tasks"`
		}{total, loaded.Warnings, tasks})
	}
	total, tasks := loaded.Preview(inText)
	fmt.Printf("%s in %s\n", plural(total, "task"), plural(len(loaded.Job.Steps), "step"))
	for _, task := range tasks {
		fmt.Printf("%s: %s\n", task.ID, words(task.Argv))
		for _, part := range []struct {
			label string
			list  []string
		}{{"env", task.Env}, {"inputs", task.Inputs}, {"outputs", task.Outputs}} {
			if len(part.list) > inText {
				fmt.Printf("    %s: %s and %d more\n", part.label, words(part.list[:inText]), len(part.list)-inText)
			} else if len(part.list) > 0 {
				fmt.Printf("    %s: %s\n", part.label, words(part.list))
			}
		}
		if task.Grows {
			fmt.Println("    and more like it, made while the job runs")
		}
		if task.Error != "" {
			fmt.Printf("    would fail: %s\n", printable(task.Error))
		}
	}
	if total > len(tasks) {
		fmt.Printf("... and %d more; --json shows the first %d\n", total-len(tasks), inJSON)
	}
	return nil
}

// words joins a list so that a reader can tell where each item ends.
func words(list []string) string {
	quoted := make([]string, len(list))
	for i, word := range list {
		quoted[i] = word
		if word == "" || strings.ContainsAny(word, " \"") || printable(word) != word {
			quoted[i] = strconv.Quote(word)
		}
	}
	return strings.Join(quoted, " ")
}

func waitCommand() *cobra.Command {
	var timeout time.Duration
	cmd := &cobra.Command{Use: "wait JOB", GroupID: groupJobs, Short: "Wait for a job to end", Args: argCount(1, 1)}
	durationFlag(cmd, &timeout, "timeout", "give up after this long, with exit status 4")
	onFinish := onFinishFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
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
	job, err := awaitJob(ctx, queue, id, nil)
	if err != nil {
		return err
	}
	describeEnd(ctx, os.Stderr, queue, job)
	if asJSON {
		if err := printJSON(job); err != nil {
			return err
		}
	}
	runOnFinish(onFinish, job)
	return jobOutcome(job)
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

func convertCommand() *cobra.Command {
	return &cobra.Command{
		Use: "convert FILE", GroupID: groupJobs, Args: argCount(1, 1),
		Short: "Print a submit file, DAG or JDL file as a gaggle job file",
		RunE: func(cmd *cobra.Command, args []string) error {
			loaded, err := new(jobSource).load(cmd, args, jobfile.Options{DryRun: true})
			if err != nil {
				return err
			}
			text, err := loaded.YAML()
			if err == nil {
				_, err = os.Stdout.Write(text)
			}
			return err
		},
	}
}
