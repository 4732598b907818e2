package main

import (
	"context"
	"errors"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func limitCommand() *cobra.Command {
	cmd := listCommand("limit [NAME N]", "Show the pool's counted things, such as licences, or set how many of one it has", (*api.Client).Limits, "NAME LIMIT USED WAITING",
		func(l api.Limit) []string { return []string{l.Name, count(l.Limit), count(l.Used), count(l.Waiting)} })
	cmd.Long = cmd.Short + ".\nA step asks for them with `uses: {NAME: 1}`. The word none in place of N removes the limit."
	return changeFirst(cmd, 2, setLimit)
}

func setLimit(ctx context.Context, queue *api.Client, args []string) error {
	last := args[len(args)-1]
	limit, err := strconv.Atoi(last)
	if len(args) != 2 || (err != nil && last != "none") {
		return errors.New("give a name and a whole number, as in: gaggle limit matlab 20")
	}
	return queue.SetLimit(ctx, api.LimitChange{Name: args[0], Limit: limit, Remove: last == "none"})
}

// changeFirst lets a command that lists take arguments, with which it first changes what it lists.
func changeFirst(cmd *cobra.Command, mostArgs int, change func(context.Context, *api.Client, []string) error) *cobra.Command {
	list := cmd.RunE
	cmd.Args = argCount(0, mostArgs)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			if err := withQueue(change)(cmd, args); err != nil {
				return err
			}
		}
		return list(cmd, nil)
	}
	return cmd
}
