package main

import (
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/members"
	"github.com/gaggle-sched/gaggle/taskqueue/factory"
)

func factoryCommand() *cobra.Command {
	var options factory.Options
	cmd := &cobra.Command{
		Use: "factory FILE", Args: argCount(1, 1),
		Short: "Submit pilots to batch systems as work calls for them",
		Long: `The factory submits pilots to the sites in FILE while tasks wait, and cancels those that are not needed.
It runs until SIGTERM, and takes a pilot token. The back ends are slurm, pbs, sge, lsf, condor, ssh and local.

  sites:
    - name: campus
      backend: slurm
      max_pilots: 200
      pilot: {cpus: 8, memory: 32G, walltime: 12h}
      args: [--partition=short]`,
	}
	cmd.Flags().StringVar(&options.State, "state", "", "the factory's own `DIR`, which the nodes must see too (default: NAME.state beside NAME.yaml)")
	dryRun := cmd.Flags().Bool("dry-run", false, "check the file, and print what would be submitted")
	stop := cmd.Flags().Bool("stop", false, "cancel all pilots of a factory that is not running, and exit")
	cmd.MarkFlagsMutuallyExclusive("dry-run", "stop")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		options.File = args[0]
		options.Log = newLog(slog.LevelInfo)
		switch {
		case *dryRun:
			return factory.Describe(os.Stdout, options)
		case *stop:
			return factory.Stop(cmd.Context(), options)
		}
		// A mistake in the file is told first, with or without a token.
		if err := factory.Describe(io.Discard, options); err != nil {
			return err
		}
		if options.Token, err = loadToken(cmd); err != nil {
			return err
		}
		options.TokenFiles = tokenFiles(cmd)
		options.Token = members.AddRemembered(options.Token)
		return factory.Run(cmd.Context(), options)
	}
	return cmd
}
