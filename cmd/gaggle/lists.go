package main

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// listCommand makes a command that prints a list from the queue.
func listCommand[T any](use, short string, fetch func(*api.Client, context.Context) ([]T, error), header string, row func(T) []string) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: argCount(0, 0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		list, err := fetch(queue, ctx)
		if err != nil {
			return err
		}
		return printList(*asJSON, list, strings.Fields(header), row)
	})
	return cmd
}

func pilotsCommand() *cobra.Command {
	return listCommand("pilots", "List the live pilots", (*api.Client).Pilots, "PILOT SITE ROLE HOST PID CPUS MEMORY GPUS RUNNING LEVEL VERSION", func(p api.PilotStatus) []string {
		role := "worker"
		if p.Master {
			role = "master"
		}
		if p.Draining {
			role += ", draining"
		}
		role += exclusionText(p.Banned, p.AsideUntil)
		return []string{
			string(p.ID), p.Site, role, p.Host, count(p.PID), count(p.Cpus), size(p.MemoryBytes), count(p.GPUs), count(p.Running),
			levelText(p.Level), cmp.Or(p.Version, "-"),
		}
	})
}

// levelText shows a level, which is zero if it is not known.
func levelText(level int) string {
	if level == 0 {
		return "-"
	}
	return count(level)
}

// exclusionText says why a pilot or a site gets no tasks. It is empty if it gets some.
func exclusionText(banned bool, asideUntil time.Time) string {
	switch {
	case banned:
		return " (banned)"
	case asideUntil.After(time.Now()):
		return " (set aside for " + brief(time.Until(asideUntil)) + ")"
	}
	return ""
}

func sitesCommand() *cobra.Command {
	return listCommand("sites", "List the sites that have pilots", (*api.Client).Sites, "SITE PILOTS CPUS RUNNING LEASED MASTER", func(s api.SiteStatus) []string {
		master := shortID(s.Master)
		if len(s.Masters) > 1 {
			master += " (split among " + plural(len(s.Masters), "master") + ")"
		}
		return []string{s.Name + exclusionText(s.Banned, s.AsideUntil), count(s.Pilots), count(s.Cpus), count(s.Running), count(s.Leased), master}
	})
}
