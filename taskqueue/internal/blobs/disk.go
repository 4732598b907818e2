package blobs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A file lies at v1/OWNER/SHARD/CID. Its modification time is when it was
	// last stored or asked for by Missing.
	layoutDir   = "v1"
	incomingDir = "incoming"
	// A copy that fails its check is renamed, in case it was the only one.
	damagedSuffix = ".damaged"

	// Files leave the last tenth of a disk, up to this much, to the Raft log, so
	// that a pool which is full of files can still purge them.
	maxReserveBytes = 512 << 20
)

// disk is the files that this replica has.
type disk struct {
	dir     string
	writers chan struct{} // bounds the threads that small files keep in fsync
	// locks order the placing, touching and deleting of a file.
	locks    [256]sync.Mutex
	syncers  sync.Map // from a shard's path to its *dirSyncer
	verified verifiedFiles
	damaged  atomic.Int64
	usage    usage
	// folderSyncCoversTimes says that syncing a folder also makes its files' times durable.
	folderSyncCoversTimes bool
}

// Few shards let concurrent files share the sync of their folder.
const shards = 16

func (k key) shard() int { return int(k.sum[0]) % shards }

func filePath(dir string, k key) string {
	return filepath.Join(dir, layoutDir, k.owner, fmt.Sprintf("%x", k.shard()), k.cid)
}

func openDisk(dir string) (*disk, error) {
	d := &disk{dir: dir, writers: make(chan struct{}, 64)}
	// The folder itself stays, since a full disk might not take a new one.
	for name, err := range names(filepath.Join(dir, incomingDir)) {
		if err == nil {
			err = os.Remove(filepath.Join(dir, incomingDir, name))
		}
		if err != nil {
			return nil, err
		}
	}
	for _, name := range []string{layoutDir, incomingDir} {
		if err := os.MkdirAll(filepath.Join(dir, name), 0o700); err != nil {
			return nil, d.explain(err)
		}
	}
	d.folderSyncCoversTimes = isExt4(dir)
	return d, errors.Join(syncPath(dir), syncPath(filepath.Dir(dir)))
}

func (d *disk) path(k key) string { return filePath(d.dir, k) }

func (d *disk) lock(k key) (unlock func()) {
	lock := &d.locks[k.sum[1]]
	lock.Lock()
	return lock.Unlock
}

// room is how many more bytes files may take.
func (d *disk) room() int64 {
	var stat unix.Statfs_t
	if unix.Statfs(d.dir, &stat) != nil || stat.Blocks == 0 {
		return math.MaxInt64
	}
	block := uint64(stat.Bsize)
	return int64(stat.Bavail*block) - int64(min(stat.Blocks*block/10, maxReserveBytes))
}

func (d *disk) explain(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: no room in %s; free some, or purge old jobs", ErrDiskFull, d.dir)
	}
	return err
}

// place moves a synced file to its name, durably.
func (d *disk) place(k key, from string, size int64, modified time.Time) error {
	path := d.path(k)
	syncer, err := d.syncer(filepath.Dir(path))
	if err != nil {
		return err
	}
	unlock := d.lock(k)
	if old, err := os.Lstat(path); err == nil {
		size -= old.Size()
		if old.ModTime().After(modified) {
			modified = old.ModTime()
		}
	}
	err = os.Chtimes(from, time.Time{}, modified)
	if err == nil {
		err = os.Rename(from, path)
	}
	if err == nil {
		d.usage.add(k, size)
	}
	unlock()
	if err != nil {
		return err
	}
	return syncer.sync()
}

// syncer makes sure that a shard's folder exists durably.
func (d *disk) syncer(shard string) (*dirSyncer, error) {
	if known, ok := d.syncers.Load(shard); ok {
		return known.(*dirSyncer), nil
	}
	if err := os.MkdirAll(shard, 0o700); err != nil {
		return nil, err
	}
	owner := filepath.Dir(shard)
	if err := errors.Join(syncPath(owner), syncPath(filepath.Dir(owner))); err != nil {
		return nil, err
	}
	known, _ := d.syncers.LoadOrStore(shard, &dirSyncer{path: shard})
	return known.(*dirSyncer), nil
}

// entry is a name found on the disk.
type entry struct {
	key
	damaged bool
}

// entries walks the store in bounded memory, skipping names that are not ours.
func (d *disk) entries() iter.Seq2[entry, error] {
	return func(yield func(entry, error) bool) {
		root := filepath.Join(d.dir, layoutDir)
		owners, err := os.ReadDir(root)
		if err != nil {
			yield(entry{}, err)
			return
		}
		for _, owner := range owners {
			if !owner.IsDir() {
				continue
			}
			for found, err := range d.entriesOf(owner.Name()) {
				if !yield(found, err) || err != nil {
					return
				}
			}
		}
	}
}

func (d *disk) entriesOf(owner string) iter.Seq2[entry, error] {
	return func(yield func(entry, error) bool) {
		for shard := range shards {
			for name, err := range names(filepath.Join(d.dir, layoutDir, owner, fmt.Sprintf("%x", shard))) {
				if err != nil {
					yield(entry{}, err)
					return
				}
				cid, damaged := strings.CutSuffix(name, damagedSuffix)
				k, err := newKey(owner, cid)
				if err != nil {
					continue
				}
				if !yield(entry{k, damaged}, nil) {
					return
				}
			}
		}
	}
}

func names(path string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		dir, err := os.Open(path)
		if err == nil {
			defer dir.Close()
		}
		for err == nil {
			var batch []string
			batch, err = dir.Readdirnames(1024)
			for _, name := range batch {
				if !yield(name, nil) {
					return
				}
			}
		}
		if !errors.Is(err, io.EOF) && !errors.Is(err, fs.ErrNotExist) {
			yield("", err)
		}
	}
}

// dirSyncer lets all who wait for a folder's sync share the next one.
type dirSyncer struct {
	path  string
	asked atomic.Uint64 // counts the calls of sync

	mu      sync.Mutex
	covered uint64 // how many of those calls came before the last sync began
}

func (s *dirSyncer) sync() error {
	ticket := s.asked.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.covered >= ticket {
		return nil
	}
	covers := s.asked.Load()
	if err := syncPath(s.path); err != nil {
		return err
	}
	s.covered = covers
	return nil
}
