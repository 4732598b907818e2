package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const idHelp = "ID is JOB, JOB/STEP, JOB/STEP/INDEX or JOB/STEP/10..20. JOB is a number, or last for your latest job."

// controlCommand makes the command of an action. It reports its tasks with the word in past.
func controlCommand(action api.Action, past, short string) *cobra.Command {
	cmd := &cobra.Command{Use: string(action) + " ID", Short: short, Long: short + ".\n" + idHelp, Args: argCount(1, 1)}
	switch action {
	case api.SetPriority:
		cmd.Use = "priority ID N"
		cmd.Args = argCount(2, 2)
	case api.Cancel:
		cmd.Use = "cancel ID..."
		cmd.Args = argCount(1, math.MaxInt)
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) (err error) {
		control := api.Control{Action: action}
		if action == api.SetPriority {
			if control.Priority, err = strconv.Atoi(strings.TrimSpace(args[1])); err != nil {
				return fmt.Errorf("the priority %q is not a whole number", args[1])
			}
			args = args[:1]
		}
		selections, err := parseEach(args, api.ParseSelection)
		if err != nil {
			return err
		}
		return changeEach(selections, *asJSON, past, func(selection api.Selection) (api.Changed, error) {
			control.Selection = selection
			return queue.Control(ctx, control)
		})
	})
	return cmd
}

// changeEach goes on past an id that the queue refuses, and prints how many tasks changed in all.
func changeEach[ID comparable](ids []ID, asJSON bool, past string, change func(ID) (api.Changed, error)) error {
	var total api.Changed
	var failures []error
	accepted := false
	for _, id := range ids {
		changed, err := change(id)
		if err == nil {
			total.Count += changed.Count
			accepted = true
			continue
		}
		failures = append(failures, err)
		if _, refused := errors.AsType[*api.Error](err); !refused {
			break
		}
	}
	if accepted {
		failures = append(failures, printChanged(total, asJSON, "task", past))
	}
	return errors.Join(failures...)
}

func printChanged(changed api.Changed, asJSON bool, noun, past string) error {
	if asJSON {
		return printJSON(changed)
	}
	fmt.Println(plural(changed.Count, noun), past)
	return nil
}

func purgeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "purge JOB...", Short: "Remove jobs that have ended, with their stored files", Args: argCount(1, math.MaxInt)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		ids, err := parseEach(args, parseJob)
		if err != nil {
			return err
		}
		return changeEach(ids, *asJSON, "purged", func(id int64) (api.Changed, error) { return queue.Purge(ctx, id) })
	})
	return cmd
}
