package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func queueBackup() *cobra.Command {
	cmd := &cobra.Command{Use: "backup FILE", Short: "Save the pool's state and stored files; keep the file secret", Args: argCount(1, 1)}
	partial := cmd.Flags().Bool("partial", false, "if stored files are damaged or missing, save the rest; FILE must then be new")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		err := saveBackup(ctx, queue, args[0], *partial)
		if err != nil && exists(args[0]) {
			return fmt.Errorf("%w\nThe older %s is kept", err, args[0])
		}
		return err
	})
	return cmd
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// saveBackup replaces an older file only by a backup that is known to be whole.
func saveBackup(ctx context.Context, queue *api.Client, path string, partial bool) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".gaggle-backup-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	download := queue.Backup
	if partial {
		download = queue.PartialBackup
	}
	downloadErr := download(ctx, file)
	length, _ := file.Seek(0, io.SeekCurrent) // a wrong length fails the check
	if downloadErr != nil && (length == 0 || ctx.Err() != nil) {
		return downloadErr
	}
	// A backup that broke off may end with the cause. And a leader of the first
	// release leaves out damaged files without a word.
	missing, err := taskqueue.MissingFromBackup(io.NewSectionReader(file, 0, length))
	if err := errors.Join(downloadErr, err); err != nil {
		return err
	}
	if missing != "" && !partial {
		return exitError{exitQueue, "the backup lacks " + missing + "\nPurge those jobs, or save the rest with `gaggle queue backup --partial NEWFILE`"}
	}
	if missing != "" && exists(path) {
		return fmt.Errorf("the backup lacks %s\nA partial backup replaces no file, which may hold the last good copies: give another name", missing)
	}
	if err := file.Sync(); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	// Some file systems cannot sync a folder, and the backup is in place by now.
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync()
		dir.Close()
	}
	if missing != "" {
		warn("the backup lacks %s", missing)
	}
	fmt.Printf("Saved %s in %s\n", size(length), path)
	return nil
}

func queueRestore() *cobra.Command {
	cmd := &cobra.Command{Use: "restore FILE DIR", Short: "Make a pool from a backup; its tokens stay valid", Args: argCount(2, 2)}
	addresses := replicaFlag(cmd, "(default: the old ones)")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		file, err := os.Open(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		if err := taskqueue.Restore(args[1], file, *addresses); err != nil {
			return fmt.Errorf("restoring %s: %w", args[0], err)
		}
		// A pipe cannot be read a second time.
		missing, err := taskqueue.MissingFromBackup(io.NewSectionReader(file, 0, math.MaxInt64))
		if err == nil && missing != "" {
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
