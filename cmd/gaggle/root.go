package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// newRoot builds every command. To add one, list it here and rewrite docs/commands.md:
//
//	go test ./cmd/gaggle -run TestTheCommandReferenceIsCurrent -rewrite-reference
func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "gaggle",
		Short:         "gaggle runs many tasks on pilots that batch systems start",
		Example:       "  gaggle run --for n=1..10 -- sh -c 'echo $((n*n)) > square.txt'",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	addTokenFlag(root)
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	addGroup(root, "Jobs:",
		runCommand(),
		submitCommand(),
		waitCommand(),
		statusCommand(),
		tasksCommand(),
		whyCommand(),
		logsCommand(),
		getCommand(),
		controlCommand(api.Cancel, "cancelled", "Cancel tasks, running or not, and what depends on them"),
		controlCommand(api.Hold, "held", "Keep tasks that have not started from starting"),
		controlCommand(api.Release, "released", "Let held tasks run"),
		controlCommand(api.Retry, "queued again", "Rerun what failed, or the tasks named by index, and what depends on them"),
		controlCommand(api.SetPriority, "changed", "Set the priority of tasks among your own; higher runs first"),
		controlCommand(api.Migrate, "moving", "Move running tasks to other pilots, with their checkpoints"),
		controlCommand(api.Accept, "accepted", "Make the results of a job under review final"),
		controlCommand(api.Reject, "rejected", "Discard results under review, and what was made from them; retry runs them again"),
		purgeCommand(),
		convertCommand(),
		evalCommand(),
		parent("snakemake", "Be the submit, status and cancel commands of Snakemake's cluster mode",
			snakemakeSubmit(),
			snakemakeStatus(),
			snakemakeCancel(),
		),
	)
	addGroup(root, "The pool:",
		upCommand(),
		downCommand(),
		loginCommand(),
		logoutCommand(),
		parent("queue", "Make, serve and look after the queue",
			queueInit(),
			queueServe(),
			queueStatus(),
			queueRetain(),
			queueStorage(),
			queueIssuer(),
			queuePause(api.Pause, "Start no more tasks, or with --intake take no more jobs"),
			queuePause(api.Resume, "Undo either pause, or both"),
			queueAdd(),
			queueRemove(),
			queueBackup(),
			queueRestore(),
			queueRecover(),
		),
		parent("token", "Give out and take back access to the pool",
			tokenCreate(),
			tokenList(),
			tokenRevoke(),
		),
		pilotCommand(),
		factoryCommand(),
		gatewayCommand(),
		pilotsCommand(),
		sitesCommand(),
		steerCommand(api.Drain, "draining", "Have pilots finish their tasks and leave"),
		steerCommand(api.Ban, "banned", "Give a site or a pilot no more tasks"),
		steerCommand(api.Unban, "free to work", "End a ban, or the setting aside of a site or a pilot"),
		shareCommand(),
		limitCommand(),
		quotaCommand(),
		usageCommand(),
		dashboardCommand(),
		simCommand(),
	)
	root.AddCommand(versionCommand(), helperCommand())
	addCompletions(root)
	return root
}

// addGroup adds commands that the help lists under one title.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// parent makes a command that only holds others.
func parent(use, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("%s has no command %q; see `%[1]s --help`", cmd.CommandPath(), args[0])
			}
			return cmd.Help()
		},
	}
	cmd.AddCommand(children...)
	return cmd
}
