package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func queueRetain() *cobra.Command {
	cmd := &cobra.Command{
		Use: "retain [DURATION|off]", Short: "Purge jobs some time after they end, or show that time", Args: argCount(0, 1),
		Long: "With a time such as 30d, the queue purges each job that ended longer ago, with its results and logs.\n" +
			"That includes the jobs that have ended already. Results that wait for review stay.\n" +
			"With off, which is the default, a job stays until someone purges it.",
	}
	asJSON := jsonFlag(cmd)
	var retention api.Retention
	cmd.PreRunE = func(_ *cobra.Command, args []string) (err error) {
		if len(args) == 1 {
			retention, err = parseRetention(args[0])
		}
		return err
	}
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) (err error) {
		if len(args) == 1 {
			err = queue.SetRetention(ctx, retention)
		} else {
			retention, err = queue.Retention(ctx)
		}
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(retention)
		case retention.Seconds == 0:
			fmt.Println("Jobs stay until someone purges them.")
		default:
			fmt.Printf("Jobs are purged %s after they end.\n", retentionText(retention))
		}
		return nil
	})
	return cmd
}

func parseRetention(text string) (api.Retention, error) {
	if text == "off" {
		return api.Retention{}, nil
	}
	duration, err := units.Duration(text)
	if err != nil {
		return api.Retention{}, fmt.Errorf("%w; or give off", err)
	}
	if duration < time.Second || duration%time.Second != 0 {
		return api.Retention{}, errors.New("give a time of 1s or more in whole seconds, or off to keep jobs until someone purges them")
	}
	return api.Retention{Seconds: int64(duration / time.Second)}, nil
}

func retentionText(retention api.Retention) string {
	const day = 24 * 60 * 60
	if retention.Seconds%day == 0 {
		return plural(int(retention.Seconds/day), "day")
	}
	return units.FormatDuration(time.Duration(retention.Seconds) * time.Second)
}
