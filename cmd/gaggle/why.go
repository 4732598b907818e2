package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/await"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/diagnose"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func whyCommand() *cobra.Command {
	const short = "Say what keeps tasks from running"
	cmd := &cobra.Command{Use: "why ID", Short: short, Long: short + ".\n" + idHelp, Args: argCount(1, 1)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		selection, err := api.ParseSelection(args[0])
		if err != nil {
			return err
		}
		waits, err := diagnose.Why(ctx, queue, selection)
		if err != nil {
			return err
		}
		waits = diagnose.WithUnstarted(ctx, queue, selection, waits)
		if *asJSON {
			return printJSON(waits)
		}
		if len(waits) == 0 {
			fmt.Printf("Every task of %s is done.\n", selection)
		}
		for _, wait := range waits {
			fmt.Println(waitText(wait))
		}
		return nil
	})
	return cmd
}

func waitText(wait api.Wait) string {
	who := fmt.Sprintf("%s is %s", wait.Task, wait.State)
	if step := (api.Selection{Job: wait.Task.Job, Step: wait.Task.Step}); wait.Count == 0 {
		who = step.String() + " has no tasks"
	} else if wait.Count > 1 {
		who = fmt.Sprintf("%s of %s are %s, such as %s", plural(wait.Count, "task"), step, wait.State, wait.Task)
	}
	return who + ": " + printable(wait.Detail)
}

// printObstacles says what keeps a job's ready tasks from starting, if it is more than their turn.
func printObstacles(ctx context.Context, queue *api.Client, job api.JobStatus) {
	obstacles, err := await.Obstacles(ctx, queue, job)
	if err != nil {
		warn("cannot find out why the tasks of job %d wait: %v", job.ID, err)
	}
	for _, wait := range obstacles {
		fmt.Println(waitText(wait))
	}
}

// warnOfSupply follows a list of jobs with the obstacles of the latest one that has ready tasks and runs none.
func warnOfSupply(ctx context.Context, queue *api.Client, jobs []api.JobStatus) {
	for _, job := range slices.Backward(jobs) {
		if job.Tasks.Ready == 0 || job.Tasks.Running > 0 {
			continue
		}
		obstacles, _ := await.Obstacles(ctx, queue, job) // the list was what the user asked for
		for _, wait := range obstacles {
			say("%s", waitText(wait))
		}
		return
	}
}

// warnOfUnmatched names the steps of a job that no live pilot can run.
func warnOfUnmatched(job *api.Job, owner string, pilots []api.PilotStatus, limits []api.Limit) {
	if len(pilots) == 0 {
		warn("the pool has no pilots now, so the job waits for some")
		return
	}
	for _, step := range diagnose.UnmatchedSteps(job, owner, pilots, limits) {
		warn("no live pilot can run step %s: %s", step.Name, step.Reason)
	}
}
