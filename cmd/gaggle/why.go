package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func init() { commands = append(commands, whyCommand) }

func whyCommand() *cobra.Command {
	const short = "Say what keeps tasks from running"
	cmd := &cobra.Command{Use: "why ID", GroupID: groupJobs, Short: short, Long: short + ".\n" + idHelp, Args: argCount(1, 1)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		selection, err := api.ParseSelection(args[0])
		if err != nil {
			return err
		}
		waits, err := explain(ctx, queue, selection)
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

// explain holds what the queue says against the live pilots.
func explain(ctx context.Context, queue *api.Client, selection api.Selection) ([]api.Wait, error) {
	waits, err := queue.Why(ctx, selection)
	if err != nil || !slices.ContainsFunc(waits, func(w api.Wait) bool { return w.Cause == api.CausePilot }) {
		return waits, err
	}
	return waits, withPool(ctx, queue, func(pilots []api.PilotStatus, sites []api.SiteStatus) {
		for i := range waits {
			waits[i] = matcher.Explain(waits[i], pilots, sites, time.Now())
		}
	})
}

func withPool(ctx context.Context, queue *api.Client, use func([]api.PilotStatus, []api.SiteStatus)) error {
	pilots, err := queue.Pilots(ctx)
	if err != nil {
		return err
	}
	sites, err := queue.Sites(ctx)
	if err == nil {
		use(pilots, sites)
	}
	return err
}

// unmatched says whether a wait would last for as long as the pool's pilots stay the same.
func unmatched(wait api.Wait) bool {
	return wait.Cause == api.CauseResources || wait.Cause == api.CauseRequirements || wait.Cause == api.CauseNoPilots
}

// warnOfUnmatched names the steps of a job that no live pilot can run.
func warnOfUnmatched(job *api.Job, owner string, pilots []api.PilotStatus) {
	const mostWarnings, mostKinds = 5, 200
	if len(pilots) == 0 {
		warn("the pool has no pilots now, so the job waits for some")
		return
	}
	seen := map[string]bool{}
	warnings := 0
	for i := 0; i < len(job.Steps) && warnings < mostWarnings && len(seen) < mostKinds; i++ {
		step := &job.Steps[i]
		class := step.Class(owner)
		if kind := fmt.Sprint(class, step.Sites); !seen[kind] {
			seen[kind] = true
			if wait := matcher.Explain(api.Wait{Cause: api.CausePilot, Class: &class, Sites: step.Sites}, pilots, nil, time.Now()); unmatched(wait) {
				warn("no live pilot can run step %s: %s", step.Name, wait.Detail)
				warnings++
			}
		}
	}
}
