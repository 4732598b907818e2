package main

import (
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/tasklog"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func logsCommand() *cobra.Command {
	var stderr, follow bool
	cmd := &cobra.Command{Use: "logs TASK", Short: "Print what a task's last attempt has printed", Args: argCount(1, 1)}
	cmd.Flags().BoolVar(&stderr, "stderr", false, "print its standard error instead")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on printing until the task has ended")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		var id api.TaskID
		if err := id.UnmarshalText([]byte(args[0])); err != nil {
			return err
		}
		var out io.Writer = os.Stdout
		if term.IsTerminal(int(os.Stdout.Fd())) {
			out = &printableStream{out: os.Stdout}
		}
		reader := tasklog.Reader{Queue: queue, Task: id, Stderr: stderr, Out: out, Say: sayText, Warn: warnText}
		return reader.Copy(ctx, follow)
	})
	return cmd
}
