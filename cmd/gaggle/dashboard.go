package main

import (
	"context"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/web"
)

func dashboardCommand() *cobra.Command {
	var port int
	cmd := &cobra.Command{
		Use: "dashboard", Args: argCount(0, 0),
		Short: "Serve a live page of the pool on this machine, and print its link",
	}
	countFlag(cmd, &port, math.MaxUint16, "port", "the port of 127.0.0.1 to serve on (default: any free one)")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		// A token that would show nothing is better refused here than on the page.
		if _, err := queue.Queue(ctx); err != nil {
			return err
		}
		dashboard, err := web.Listen(queue, port)
		if err != nil {
			return fmt.Errorf("%w; choose another --port, or leave it out", err)
		}
		fmt.Println(dashboard.Link())
		say("The link works once, and the browser that opens it acts with your token. Ctrl-C ends the dashboard.")
		return dashboard.Serve(ctx)
	})
	return cmd
}
