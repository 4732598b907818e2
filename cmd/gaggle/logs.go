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
	var stderr, follow, label bool
	cmd := &cobra.Command{
		Use: "logs ID", Args: argCount(1, 1),
		Short: "Print what the tasks of a job, step or range have printed",
		Long:  "Logs prints the output of each task's last attempt, in the order of the tasks. The headings between tasks go to standard error.",
	}
	cmd.Flags().BoolVar(&stderr, "stderr", false, "print their standard error instead")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on printing until the tasks have ended")
	cmd.Flags().BoolVar(&label, "label", false, "start each line with its task's id and variables")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		selection, err := api.ParseSelection(args[0])
		if err != nil {
			return err
		}
		var out io.Writer = os.Stdout
		if isTerminal(os.Stdout) {
			out = &printableStream{out: os.Stdout}
		}
		if isOneTask(selection) && !label {
			id := api.TaskID{Job: selection.Job, Step: selection.Step, Index: int(selection.Indexes.First)}
			reader := tasklog.Reader{Queue: queue, Task: id, Stderr: stderr, Out: out, Say: sayText, Warn: warnText}
			return reader.Copy(ctx, follow)
		}
		reader := tasklog.ManyReader{
			Queue: queue, Selection: selection, Stderr: stderr, Follow: follow, Out: out, Begin: logIntroducer(label), Say: sayText, Warn: warnText,
		}
		summary, err := reader.Copy(ctx)
		if err == nil {
			describeMissingLogs(summary, stderr)
		}
		return err
	})
	return cmd
}

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

func isOneTask(s api.Selection) bool { return s.Indexes != nil && s.Indexes.First == s.Indexes.Last }

// logIntroducer names each log's task: before each line, or in a heading. It leaves out headings that a terminal would show without their logs.
func logIntroducer(label bool) func(api.TaskStatus) string {
	headings := isTerminal(os.Stdout) || !isTerminal(os.Stderr)
	return func(task api.TaskStatus) string {
		name := task.ID.String()
		if len(task.Vars) > 0 {
			name += " " + shortened(varsText(task.Vars), summaryColumns)
		}
		if label {
			return name + ": "
		}
		if headings {
			say("==> %s <==", name)
		}
		return ""
	}
}

func describeMissingLogs(summary tasklog.Summary, stderr bool) {
	switch {
	case summary.OnlyOther > 0 && !stderr:
		say("%s printed only to standard error: add --stderr", plural(summary.OnlyOther, "task"))
	case summary.OnlyOther > 0 && summary.Printed == 0:
		say("%s printed only to standard output: leave out --stderr", plural(summary.OnlyOther, "task"))
	case summary.Printed == 0:
		say("Nothing has been printed.")
	}
	if summary.NotRun > 0 {
		say("Not run: %s", plural(summary.NotRun, "task"))
	}
}
