package blobs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	// coarsestTime is the step of the modification times on the coarsest file systems.
	coarsestTime = 2 * time.Second
	// holdSyncs is how many files are synced at once, so that they share the disk's flushes.
	holdSyncs = 16
)

// hold says which files are here durably, and marks them as wanted at a time.
// The marks are durable too: a replica that starts again repeats the sweeps of
// the purges in its log, and must still spare these files.
func (d *disk) hold(keys []key, wanted time.Time) ([]bool, error) {
	held := make([]bool, len(keys))
	for i, k := range keys {
		held[i] = d.markWanted(k, wanted) == nil
	}
	var syncs errgroup.Group
	syncs.SetLimit(holdSyncs)
	dirs := map[string]bool{}
	for i, k := range keys {
		if !held[i] {
			continue
		}
		dirs[filepath.Dir(d.path(k))] = true
		if d.folderSyncCoversTimes {
			continue
		}
		syncs.Go(func() error {
			err := syncPath(d.path(k))
			if errors.Is(err, fs.ErrNotExist) { // it has just been found damaged
				held[i] = false
				return nil
			}
			return err
		})
	}
	if err := syncs.Wait(); err != nil {
		return nil, d.explain(err)
	}
	// Whoever placed a file may not have synced its name yet.
	for dir := range dirs {
		syncer, err := d.syncer(dir)
		if err == nil {
			err = syncer.sync()
		}
		if err != nil {
			return nil, d.explain(err)
		}
	}
	return held, nil
}

// isExt4 is true of a file system on which a folder's sync commits the whole
// journal, and with it the times of all files. That saves a flush for each file.
func isExt4(dir string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(dir, &stat) == nil && stat.Type == unix.EXT4_SUPER_MAGIC
}

// markWanted makes a file's modification time no earlier than wanted. It never moves it back.
func (d *disk) markWanted(k key, wanted time.Time) error {
	defer d.lock(k)()
	path := d.path(k)
	// A file system may round the first mark down. The second makes up for that.
	for _, mark := range []time.Time{wanted, wanted.Add(coarsestTime)} {
		info, err := os.Lstat(path)
		if err != nil || !info.ModTime().Before(wanted) {
			return err
		}
		if err := os.Chtimes(path, time.Time{}, mark); err != nil {
			return err
		}
	}
	return nil
}
