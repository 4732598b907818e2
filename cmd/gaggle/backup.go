package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/backup"
	"github.com/gaggle-sched/gaggle/taskqueue"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func queueBackup() *cobra.Command {
	cmd := &cobra.Command{Use: "backup FILE", Short: "Save the pool's state and stored files; keep the file secret", Args: argCount(1, 1)}
	partial := cmd.Flags().Bool("partial", false, "if stored files are damaged or missing, save the rest; FILE must then be new")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		saved, err := backup.Save(ctx, queue, args[0], *partial)
		if errors.Is(err, backup.ErrLacksFiles) {
			return exitError{exitQueue, err.Error()}
		}
		if err != nil {
			return err
		}
		if saved.Missing != "" {
			warn("the backup lacks %s", saved.Missing)
		}
		fmt.Printf("Saved %s in %s\n", size(saved.Bytes), args[0])
		return nil
	})
	return cmd
}

func queueRestore() *cobra.Command {
	cmd := &cobra.Command{Use: "restore FILE DIR", Short: "Make a pool from a backup; its tokens stay valid", Args: argCount(2, 2)}
	addresses := replicaFlag(cmd, "(default: the old ones)")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		missing, err := backup.Restore(args[0], args[1], *addresses)
		if err != nil {
			return err
		}
		if missing != "" {
			warn("the backup lacks %s", missing)
		}
		return describePool(args[1])
	}
	return cmd
}

func queueRecover() *cobra.Command {
	var rebuild bool
	cmd := &cobra.Command{
		Use: "recover DIR/replica-0", Args: argCount(1, 1),
		Short: "Make a stopped replica the only one, after a majority is lost for good",
		RunE: func(_ *cobra.Command, args []string) error {
			if rebuild {
				address, err := taskqueue.Rebuild(args[0])
				if err == nil {
					describeJoining(args[0], address)
				}
				return err
			}
			address, err := taskqueue.Recover(args[0])
			if err == nil {
				fmt.Printf("%s is now the pool's only replica. Run:  gaggle queue serve %s\n", address, args[0])
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&rebuild, "rebuild", false, "instead, empty a damaged replica so that the others, if they have a leader, can fill it again")
	return cmd
}
