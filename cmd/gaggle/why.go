package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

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

// warnOfUnmatched names the steps of a job that no live pilot can run.
func warnOfUnmatched(job *api.Job, owner string, pilots []api.PilotStatus) {
	if len(pilots) == 0 {
		warn("the pool has no pilots now, so the job waits for some")
		return
	}
	for _, step := range diagnose.UnmatchedSteps(job, owner, pilots) {
		warn("no live pilot can run step %s: %s", step.Name, step.Reason)
	}
}
