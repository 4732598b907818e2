// Package backup saves a pool's backup in a file, and makes a pool from such a file.
package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"

	"github.com/gaggle-sched/gaggle/taskqueue"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// ErrLacksFiles refuses a backup that lacks stored files which its jobs refer to.
// Its text begins the sentence that names them.
var ErrLacksFiles = errors.New("the backup lacks")

// Saved describes a backup that is in place.
type Saved struct {
	Bytes int64
	// Missing describes the stored files that a partial backup lacks. It is empty if there are none.
	Missing string
}

// Save downloads a backup to path. It replaces an older file only by a backup that
// is known to be whole. With partial, it accepts one that lacks files, if path is new.
func Save(ctx context.Context, queue *api.Client, path string, partial bool) (Saved, error) {
	saved, err := save(ctx, queue, path, partial)
	if err != nil && exists(path) {
		return Saved{}, fmt.Errorf("%w\nThe older %s is kept", err, path)
	}
	return saved, err
}

func save(ctx context.Context, queue *api.Client, path string, partial bool) (Saved, error) {
	file, err := os.CreateTemp(filepath.Dir(path), ".gaggle-backup-")
	if err != nil {
		return Saved{}, err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	saved, err := downloadAndCheck(ctx, queue, file, partial)
	if err != nil {
		return Saved{}, err
	}
	if saved.Missing != "" && !partial {
		return Saved{}, fmt.Errorf("%w %s\nPurge those jobs, or save the rest with `gaggle queue backup --partial NEWFILE`", ErrLacksFiles, saved.Missing)
	}
	if saved.Missing != "" && exists(path) {
		return Saved{}, fmt.Errorf("the backup lacks %s\nA partial backup replaces no file, which may hold the last good copies: give another name", saved.Missing)
	}
	if err := file.Sync(); err != nil {
		return Saved{}, err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return Saved{}, err
	}
	// Some file systems cannot sync a folder, and the backup is in place by now.
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync()
		dir.Close()
	}
	return saved, nil
}

func downloadAndCheck(ctx context.Context, queue *api.Client, file *os.File, partial bool) (Saved, error) {
	download := queue.Backup
	if partial {
		download = queue.PartialBackup
	}
	downloadErr := download(ctx, file)
	length, _ := file.Seek(0, io.SeekCurrent) // a wrong length fails the check
	if downloadErr != nil && (length == 0 || ctx.Err() != nil) {
		return Saved{}, downloadErr
	}
	// A backup that broke off may end with the cause. And a leader of the first
	// release leaves out damaged files without a word.
	missing, err := taskqueue.MissingFromBackup(io.NewSectionReader(file, 0, length))
	return Saved{Bytes: length, Missing: missing}, errors.Join(downloadErr, err)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// Restore makes a pool in dir from the backup at path, and describes the stored
// files that the backup lacks. With no addresses, the replicas keep their old ones.
func Restore(path, dir string, addresses []string) (missing string, err error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	if err := taskqueue.Restore(dir, file, addresses); err != nil {
		return "", fmt.Errorf("restoring %s: %w", path, err)
	}
	// This fails for a pipe, which cannot be read a second time. The pool is made all the same.
	missing, _ = taskqueue.MissingFromBackup(io.NewSectionReader(file, 0, math.MaxInt64))
	return missing, nil
}
