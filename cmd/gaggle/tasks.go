package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func tasksCommand() *cobra.Command {
	var state string
	var limit, cursor int
	var history bool
	cmd := &cobra.Command{
		Use: "tasks ID", Args: argCount(1, 1),
		Short: "List the tasks of a job, step or range",
	}
	cmd.Flags().StringVar(&state, "state", "", "only tasks in this `STATE`: waiting, ready, running, held, done, failed or cancelled")
	countFlag(cmd, &limit, api.MaxTasksPerJob, "limit", "stop after this many, and say how to go on")
	countFlag(cmd, &cursor, math.MaxInt, "cursor", "go on where an earlier --limit stopped")
	cmd.Flags().BoolVar(&history, "history", false, "show each earlier attempt too (JSON always does)")
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		selection, err := api.ParseSelection(args[0])
		if err != nil {
			return err
		}
		var out taskPrinter = &taskJSON{out: bufio.NewWriter(os.Stdout)}
		if !*asJSON {
			out = newTaskTable(selection, history)
		}
		query := api.TaskQuery{Selection: selection, State: api.TaskState(state), Cursor: cursor}
		return printTasks(ctx, queue, query, cmp.Or(limit, math.MaxInt), out)
	})
	return cmd
}

// printTasks prints up to limit tasks, a page at a time.
func printTasks(ctx context.Context, queue *api.Client, query api.TaskQuery, limit int, out taskPrinter) error {
	left := limit
	for left > 0 {
		query.Limit = min(left, pageRows)
		page, err := queue.TaskPage(ctx, query)
		if err != nil {
			return err
		}
		for _, task := range page.Tasks {
			out.add(task)
		}
		if page.Next == 0 {
			return out.flush()
		}
		query.Cursor = page.Next
		left -= len(page.Tasks)
	}
	err := out.flush()
	say("There are more: add --cursor %d", query.Cursor)
	return err
}

// taskPrinter prints tasks as they come, since there may be millions.
type taskPrinter interface {
	add(api.TaskStatus)
	flush() error
}

type taskJSON struct {
	out   *bufio.Writer
	begun bool
}

func (p *taskJSON) add(task api.TaskStatus) {
	text, _ := json.Marshal(task) // plain values always encode
	before := "["
	if p.begun {
		before = ","
	}
	fmt.Fprintf(p.out, "%s\n  %s", before, printableJSON(text))
	p.begun = true
}

func (p *taskJSON) flush() error {
	if p.begun {
		fmt.Fprintln(p.out, "\n]")
	} else {
		fmt.Fprintln(p.out, "[]")
	}
	return p.out.Flush()
}

// cellColumns bounds a task's variables or command in a list of several tasks.
const cellColumns = 40

type taskTable struct {
	*table
	history bool
	columns int // of the variables, and of the command
}

func newTaskTable(selection api.Selection, history bool) taskTable {
	columns := cellColumns
	if isOneTask(selection) {
		columns = math.MaxInt
	}
	return taskTable{newTable("TASK", "STATE", "ATTEMPT", "EXIT", "SITE", "PILOT", "TIME", "HOST", "VARS", "COMMAND", "REASON"), history, columns}
}

func (p taskTable) add(task api.TaskStatus) {
	vars := shortened(varsText(task.Vars), p.columns)
	command := shortened(commandText(task.Argv), p.columns)
	row := func(state string, a api.Attempt) {
		number := "-"
		exit := "-"
		took := "-"
		if a.Number > 0 {
			number = count(a.Number)
		}
		if a.ExitCode != nil {
			exit = count(*a.ExitCode)
		}
		if a.Started != nil && a.Finished != nil {
			took = brief(a.Finished.Sub(*a.Started))
		} else if a.Started != nil {
			took = brief(time.Since(*a.Started))
		}
		p.row(task.ID.String(), state, number, exit, a.Site, shortID(a.Pilot), took, a.Host, vars, command, a.Reason)
	}
	if p.history {
		for _, attempt := range task.Earlier {
			row("("+string(attempt.End)+")", attempt)
		}
	}
	row(string(task.State), task.Attempt)
}
