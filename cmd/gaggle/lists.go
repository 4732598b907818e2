package main

import (
	"cmp"
	"context"
	"fmt"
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
	return listCommand("pilots", "List the live pilots", (*api.Client).Pilots, "PILOT SITE ROLE HOST PID CPUS MEMORY GPUS RUNNING LEVEL VERSION BATCH_JOB", func(p api.PilotStatus) []string {
		role := "worker"
		if p.Master {
			role = "master"
		}
		if p.Draining {
			role += ", draining"
		}
		role += exclusionText(p.Banned, p.AsideUntil)
		if p.Suspicion != nil && p.Suspicion.Until.After(time.Now()) {
			role += ", paused for " + strings.Join(p.Suspicion.Users, " ")
		}
		return []string{
			string(p.ID), p.Site, role, p.Host, count(p.PID), count(p.Cpus), size(p.MemoryBytes), count(p.GPUs), count(p.Running),
			levelText(p.Level), cmp.Or(p.Version, "-"), cmp.Or(p.BatchJob, "-"),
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
	cmd := &cobra.Command{Use: "sites", Short: "List the sites, with their queued pilots and problems", Args: argCount(0, 0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		sites, err := queue.Sites(ctx)
		if err != nil {
			return err
		}
		err = printList(*asJSON, sites, strings.Fields("SITE PILOTS CPUS RUNNING LEASED QUEUED MASTER"), siteRow)
		if err != nil || *asJSON {
			return err
		}
		if len(sites) == 0 {
			say("The pool has no pilots, and no factory has reported to the queue.")
		}
		for _, site := range sites {
			printSupply(site)
		}
		return nil
	})
	return cmd
}

func siteRow(s api.SiteStatus) []string {
	master := cmp.Or(shortID(s.Master), "-")
	if len(s.Masters) > 1 {
		master += " (split among " + plural(len(s.Masters), "master") + ")"
	}
	queued := "-"
	if !s.Reported.IsZero() {
		queued = count(s.QueuedPilots)
	}
	return []string{s.Name + exclusionText(s.Banned, s.AsideUntil), count(s.Pilots), count(s.Cpus), count(s.Running), count(s.Leased), queued, master}
}

// printSupply prints what a site's factory reports, if there is anything to tell.
func printSupply(site api.SiteStatus) {
	var lines []string
	if site.Problem != "" {
		lines = append(lines, "problem: "+site.Problem)
	}
	more := site.QueuedPilots
	for _, pilot := range site.Queued {
		more -= max(pilot.Nodes, 1)
		lines = append(lines, fmt.Sprintf("batch job %s, submitted %s ago: %s", pilot.BatchJob, brief(max(time.Since(pilot.Submitted), 0)), pilot.Reason))
	}
	if more > 0 {
		lines = append(lines, fmt.Sprintf("... and %d more", more))
	}
	if site.Limit != "" {
		lines = append(lines, "no more pilots are submitted now: "+site.Limit)
	}
	if len(lines) > 0 {
		fmt.Printf("\nAt %s:\n", site.Name)
	}
	for _, line := range lines {
		fmt.Println("  " + printable(line))
	}
}
