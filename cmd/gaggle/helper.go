package main

import (
	"cmp"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/helper"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/localpool"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/login"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// helperCommand is no promise to users: the Python package runs only the program that it ships.
func helperCommand() *cobra.Command {
	cmd := parent("helper", "Serve the Python package", helperForwarder(), helperPool())
	cmd.Hidden = true
	return cmd
}

func helperForwarder() *cobra.Command {
	return &cobra.Command{
		Use: "forward", Short: "Pass the parent's requests to the queue", Args: argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			caller, err := helper.OpenParent(os.Stdin)
			if err != nil {
				return err
			}
			path, err := credentialsPath(cmd)
			if err != nil {
				return err
			}
			// A later connection must be to the same pool, whatever files have appeared.
			if err := cmd.Flag("token").Value.Set(path); err != nil {
				return err
			}
			forwarder, err := helper.NewForwarder(func() (*api.Client, func(), error) { return connect(cmd) })
			if err != nil {
				return err
			}
			if err := caller.Ready(path); err != nil {
				return err
			}
			return forwarder.Serve(cmd.Context(), caller)
		},
	}
}

// credentialsPath returns the file that loadCredentials reads.
func credentialsPath(cmd *cobra.Command) (string, error) {
	_, accessToken, err := loadCredentials(cmd)
	if err != nil {
		return "", err
	}
	if accessToken != nil {
		return login.Path()
	}
	if named := cmp.Or(cmd.Flag("token").Value.String(), os.Getenv("GAGGLE_TOKEN_FILE")); named != "" {
		return filepath.Abs(named)
	}
	config, err := os.UserConfigDir()
	return filepath.Join(config, "gaggle", "token"), err
}

func helperPool() *cobra.Command {
	var pilots, cpus int
	var memoryBytes int64
	cmd := &cobra.Command{Use: "pool", Short: "Run a private pool while the parent lives", Args: argCount(0, 0)}
	countFlag(cmd, &pilots, 4096, "pilots", "pilots in all")
	countFlag(cmd, &cpus, 1<<16, "cpus", "cores of each pilot")
	sizeFlag(cmd, &memoryBytes, "memory", "memory of each pilot")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		caller, err := helper.OpenParent(os.Stdin)
		if err != nil {
			return err
		}
		shape, err := localpool.FitAnyJob(pilots, cpus, memoryBytes)
		if err != nil {
			return err
		}
		return helper.ServePool(cmd.Context(), caller, shape, newLog(slog.LevelError))
	}
	return cmd
}
