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

// idParts says, for each word of a usage line that stands for an id, how many parts that id may have.
var idParts = map[string]int{"JOB": 1, "[JOB]": 1, "ID": 3, "TASK": 3}

// addCompletions has the shell complete the id of each command that takes one first.
func addCompletions(root *cobra.Command) {
	for _, cmd := range root.Commands() {
		_, first, _ := strings.Cut(cmd.Use, " ")
		first, _, _ = strings.Cut(first, " ")
		if idParts[first] == 0 {
			continue
		}
		cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) (ids []string, directive cobra.ShellCompDirective) {
			directive = cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveKeepOrder
			depth := strings.Count(typed, "/") + 1
			if len(args) > 0 || depth > idParts[first] {
				return nil, directive
			}
			end := ""
			if first == "TASK" && depth < idParts[first] {
				end = "/"
				directive = directive | cobra.ShellCompDirectiveNoSpace
			}
			// There is nowhere to show an error, so it leaves the list empty.
			_ = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
				ctx, cancel := context.WithTimeout(ctx, completionTimeout)
				defer cancel()
				return listIDs(ctx, queue, typed, func(id, note string) {
					if strings.HasPrefix(id, typed) && len(ids) < maxCompletions {
						ids = append(ids, cobra.CompletionWithDesc(id+end, printable(note)))
					}
				})
			})(cmd, nil)
			return ids, directive
		}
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
