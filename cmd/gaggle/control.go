package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const idHelp = "ID is JOB, JOB/STEP, JOB/STEP/INDEX or JOB/STEP/10..20."

// controlCommand makes the command of an action. It reports its tasks with the word in past.
func controlCommand(action api.Action, past, short string) *cobra.Command {
	cmd := &cobra.Command{Use: string(action) + " ID", Short: short, Long: short + ".\n" + idHelp, Args: argCount(1, 1)}
	if action == api.SetPriority {
		cmd.Use = "priority ID N"
		cmd.Args = argCount(2, 2)
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) (err error) {
		control := api.Control{Action: action}
		if control.Selection, err = api.ParseSelection(args[0]); err != nil {
			return err
		}
		if action == api.SetPriority {
			if control.Priority, err = strconv.Atoi(strings.TrimSpace(args[1])); err != nil {
				return fmt.Errorf("the priority %q is not a whole number", args[1])
			}
		}
		changed, err := queue.Control(ctx, control)
		if err != nil {
			return err
		}
		return printChanged(changed, *asJSON, "task", past)
	})
	return cmd
}

func printChanged(changed api.Changed, asJSON bool, noun, past string) error {
	if asJSON {
		return printJSON(changed)
	}
	fmt.Println(plural(changed.Count, noun), past)
	return nil
}

func purgeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "purge JOB", Short: "Remove a job that has ended, with its stored files", Args: argCount(1, 1)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		id, err := parseJob(args[0])
		if err != nil {
			return err
		}
		changed, err := queue.Purge(ctx, id)
		if err != nil {
			return err
		}
		return printChanged(changed, *asJSON, "task", "purged")
	})
	return cmd
}
