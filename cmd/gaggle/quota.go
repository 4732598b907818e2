package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func quotaCommand() *cobra.Command {
	const short = "Show what users may queue and store and what they do, or set one's quotas"
	cmd := &cobra.Command{
		Use: "quota [USER]", Short: short, Args: argCount(0, 1),
		Long: short + ".\nThe user default stands for all who have no quota of their own. The word none lifts a quota.",
	}
	var change api.QuotaChange
	quotaFlag(cmd, &change.Tasks, "tasks", "N", "bound on the tasks that have not ended", parseTaskCount)
	quotaFlag(cmd, &change.Bytes, "bytes", "SIZE", "bound on the inputs, outputs and logs in the queue's store", parseStoredSize)
	cmd.Flags().BoolVar(&change.Reset, "reset", false, "go back to the default")
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		if change != (api.QuotaChange{}) {
			if len(args) == 0 {
				return errors.New("name a user or default, as in: gaggle quota default --tasks 1000000")
			}
			change.User = args[0]
			if err := queue.SetQuota(ctx, change); err != nil {
				return err
			}
		}
		quotas, err := queue.Quotas(ctx)
		if err != nil {
			return err
		}
		if len(args) > 0 {
			quotas = slices.DeleteFunc(quotas, func(q api.Quota) bool { return q.User != args[0] })
		}
		if len(quotas) == 0 && !change.Reset {
			return fmt.Errorf("there is no user %.80q whose quota you may see: `gaggle quota` lists those", args[0])
		}
		return printQuotas(quotas, *asJSON)
	})
	return cmd
}

func printQuotas(quotas []api.Quota, asJSON bool) error {
	bound := func(n int64, text string) string {
		if n == api.NoQuota {
			return "none"
		}
		return text
	}
	err := printList(asJSON, quotas, strings.Fields("USER TASKS TASK_QUOTA STORED BYTE_QUOTA MEMORY"), func(q api.Quota) []string {
		return []string{q.User, fmt.Sprint(q.QueuedTasks), bound(q.Tasks, fmt.Sprint(q.Tasks)), size(q.StoredBytes), bound(q.Bytes, size(q.Bytes)), size(q.MemoryBytes)}
	})
	for _, q := range quotas {
		if q.Problem != "" && !asJSON {
			warn("tasks wait: %s", printable(q.Problem))
		}
	}
	return err
}

func quotaFlag(cmd *cobra.Command, value **int64, name, kind, usage string, parse func(string) (int64, error)) {
	cmd.Flags().Var(parsedFlag[*int64]{value, kind, func(text string) (*int64, error) {
		if text == "none" {
			return new(int64(api.NoQuota)), nil
		}
		n, err := parse(text)
		return &n, err
	}}, name, usage)
}

func parseTaskCount(text string) (int64, error) {
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < 0 {
		return 0, errors.New("it must be a whole number, or none")
	}
	return n, nil
}

func parseStoredSize(text string) (int64, error) {
	if text == "0" {
		return 0, nil
	}
	return units.Size(text, 0)
}
