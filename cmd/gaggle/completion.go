package main

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// completionTimeout keeps a shell from hanging on a queue that is away.
	completionTimeout = 2 * time.Second
	maxCompletions    = 200
)

// addCompletions prepares each command that takes an id first: the shell completes the id, and it may be last.
func addCompletions(root *cobra.Command) {
	for _, cmd := range root.Commands() {
		_, arguments, _ := strings.Cut(cmd.Use, " ")
		first, _, _ := strings.Cut(arguments, " ")
		switch strings.Trim(first, "[].") {
		case "JOB":
			cmd.ValidArgsFunction = completeID(1)
		case "ID":
			cmd.ValidArgsFunction = completeID(3)
		default:
			continue
		}
		acceptLast(cmd)
	}
}

// completeID completes an id that has at most so many parts of JOB/STEP/INDEX.
func completeID(mostParts int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) (ids []string, directive cobra.ShellCompDirective) {
		directive = cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveKeepOrder
		parts := strings.Count(typed, "/") + 1
		takesAnother := len(args) == 0 || strings.HasSuffix(cmd.Use, "...")
		if !takesAnother || parts > mostParts {
			return nil, directive
		}
		offer := func(id, note string) {
			if strings.HasPrefix(id, typed) && len(ids) < maxCompletions {
				ids = append(ids, cobra.CompletionWithDesc(id, printable(note)))
			}
		}
		list := withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
			ctx, cancel := context.WithTimeout(ctx, completionTimeout)
			defer cancel()
			return listIDs(ctx, queue, typed, offer)
		})
		_ = list(cmd, nil) // there is nowhere to show an error, so it leaves the list empty
		return ids, directive
	}
}

// listIDs offers the ids that have as many parts as the one being typed.
func listIDs(ctx context.Context, queue *api.Client, typed string, offer func(id, note string)) error {
	slash := strings.LastIndex(typed, "/")
	if slash < 0 {
		jobs, err := queue.Jobs(ctx)
		for _, job := range slices.Backward(jobs) {
			offer(strconv.FormatInt(job.ID, 10), string(job.State)+" "+job.Name)
		}
		return err
	}
	within, err := api.ParseSelection(typed[:slash])
	if err != nil {
		return err
	}
	if within.Step == "" {
		job, err := queue.Job(ctx, within.Job)
		for _, step := range job.Steps {
			offer(api.Selection{Job: job.ID, Step: step.Name}.String(), countsText(step.Tasks))
		}
		return err
	}
	page, err := queue.TaskPage(ctx, api.TaskQuery{Selection: within, Limit: maxCompletions})
	for _, task := range page.Tasks {
		offer(task.ID.String(), string(task.State))
	}
	return err
}
