package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/diagnose"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/transfer"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
)

func submitCommand() *cobra.Command {
	var source jobSource
	var wait, dryRun, review bool
	var key string
	cmd := &cobra.Command{Use: "submit " + jobUsage, Short: "Queue a job, and print its id"}
	cmd.Long = cmd.Short + ".\n" + jobHelp
	source.addFlags(cmd)
	countFlag(cmd, &source.Needs.Cpus, maxTaskCpus, "cpus", "the same as --task-cpus")
	cmd.Flags().BoolVar(&wait, "wait", false, "wait for the job to end")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the tasks and queue nothing; needs no queue")
	cmd.Flags().StringVar(&key, "key", "", "ignore this submission if you have made one with the same `KEY`")
	cmd.Flags().BoolVar(&review, "review", false, "keep the results provisional until they are accepted or rejected")
	onFinish := onFinishFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// A dry run needs no token, and a real one reports a missing token when it connects.
		token, _ := loadToken(cmd)
		source.HereByDefault = token.Personal
		loaded, err := source.load(cmd, args, jobfile.Options{DryRun: dryRun})
		if err != nil {
			return err
		}
		if dryRun {
			return preview(loaded, *asJSON)
		}
		return withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
			submission := api.Submission{Job: loaded.Job, Key: key, Review: review}
			submitted, err := transfer.Submit(ctx, queue, submission, loaded.Paths, new(byteMeter))
			if err != nil {
				return err
			}
			if submitted.Repeat {
				warn("job %d has the key %q already, so nothing new was queued", submitted.ID, key)
			}
			if !*asJSON {
				fmt.Println(submitted.ID)
			}
			// The job is queued, so a failure to look at the pool is no failure of this command.
			if pilots, err := queue.Pilots(ctx); err == nil && !submitted.Repeat {
				me, _ := queue.Whoami(ctx)
				warnOfUnmatched(&loaded.Job, me.User, pilots, diagnose.LimitsFor(ctx, queue, &loaded.Job))
			}
			switch {
			case wait || *onFinish != "":
				return waitFor(ctx, queue, submitted.ID, *asJSON, *onFinish)
			case *asJSON:
				return printJSON(submitted)
			}
			return nil
		})(cmd, args)
	}
	return cmd
}

func preview(loaded *jobfile.Loaded, asJSON bool) error {
	const inJSON, inText = 1000, 20
	if asJSON {
		total, tasks := loaded.Preview(inJSON)
		return printJSON(struct {
			TaskCount int                   `json:"task_count"`
			Warnings  []string              `json:"warnings"`
			Tasks     []jobfile.PreviewTask `json:"tasks"`
			// Here gives the folder of each step that runs here.
			Here map[string]string `json:"here,omitempty"`
		}{total, loaded.Warnings, tasks, foldersOf(&loaded.Job)})
	}
	printPart := func(label string, list []string) {
		if len(list) > 0 {
			fmt.Printf("    %s: %s\n", label, firstNames(list, inText))
		}
	}
	total, tasks := loaded.Preview(inText)
	fmt.Printf("%s in %s\n", plural(total, "task"), plural(len(loaded.Job.Steps), "step"))
	for _, step := range loaded.Job.Steps[:min(len(loaded.Job.Steps), inText)] {
		if step.Here {
			fmt.Printf("step %s runs here, in %s\n", step.Name, printable(step.Dir))
		}
	}
	for _, task := range tasks {
		fmt.Printf("%s: %s\n", task.ID, words(abridged(task.Argv)))
		printPart("env", task.Env)
		printPart("inputs", task.Inputs)
		printPart("outputs", task.Outputs)
		if task.Grows {
			fmt.Println("    and more like it, made while the job runs")
		}
		if task.Error != "" {
			fmt.Printf("    would fail: %s\n", printable(task.Error))
		}
	}
	if total > len(tasks) {
		fmt.Printf("... and %d more; --json shows the first %d\n", total-len(tasks), inJSON)
	}
	return nil
}

func foldersOf(job *api.Job) map[string]string {
	folders := map[string]string{}
	for _, step := range job.Steps {
		if step.Here {
			folders[step.Name] = step.Dir
		}
	}
	return folders
}

// abridged cuts each long script among a command's words to its first line.
func abridged(argv []string) []string {
	const longBytes = 2000
	argv = slices.Clone(argv)
	for i, word := range argv {
		if first, rest, found := strings.Cut(word, "\n"); found && len(word) > longBytes {
			argv[i] = fmt.Sprintf("%s ... and %s, which --json shows", first, plural(strings.Count(rest, "\n"), "more line"))
		}
	}
	return argv
}
