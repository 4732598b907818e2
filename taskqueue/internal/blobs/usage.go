package blobs

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// recountEvery is how often the sums are taken from the disk again. A file that comes or
// goes while its shard is being counted may be missed until then.
const recountEvery = time.Hour

// usage sums the sizes of each owner's files, by shard.
type usage struct {
	mu     sync.Mutex
	owners map[string]*[shards]int64
}

func (u *usage) of(owner string) *[shards]int64 {
	if u.owners == nil {
		u.owners = map[string]*[shards]int64{}
	}
	if u.owners[owner] == nil {
		u.owners[owner] = new([shards]int64)
	}
	return u.owners[owner]
}

func (u *usage) add(k key, bytes int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	sum := &u.of(k.owner)[k.shard()]
	*sum = max(0, *sum+bytes)
}

func (u *usage) set(owner string, shard int, bytes int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.of(owner)[shard] = bytes
}

// StoredBytes returns the size of this replica's copies of an owner's files. It is too low for a while after a start.
func (s *Store) StoredBytes(owner string) (bytes int64) {
	u := &s.disk.usage
	u.mu.Lock()
	defer u.mu.Unlock()
	if sums := u.owners[owner]; sums != nil {
		for _, sum := range sums {
			bytes += sum
		}
	}
	return bytes
}

// Has says whether this replica has a copy of a file.
func (s *Store) Has(owner, cid string) bool {
	k, err := newKey(owner, cid)
	return err == nil && s.has(k)
}

// CheckRoom refuses, with ErrDiskFull, a file that this replica has no room for.
func (s *Store) CheckRoom(bytes int64) error {
	if bytes > 0 && bytes > s.disk.room() {
		return s.disk.explain(syscall.ENOSPC)
	}
	return nil
}

// countUsage keeps the sums true until the store is closed. It starts with the owners who had files when it was opened.
func (s *Store) countUsage(owners []os.DirEntry) {
	root := filepath.Join(s.disk.dir, layoutDir)
	for {
		for _, owner := range owners {
			for shard := range shards {
				s.disk.usage.set(owner.Name(), shard, s.sizeOf(filepath.Join(root, owner.Name(), fmt.Sprintf("%x", shard))))
			}
		}
		if backoff.Sleep(s.ctx, recountEvery) != nil {
			return
		}
		owners, _ = os.ReadDir(root) // the sweep reports a folder that cannot be read
	}
}

func (s *Store) sizeOf(dir string) (bytes int64) {
	for name, err := range names(dir) {
		if err != nil || s.ctx.Err() != nil {
			break
		}
		if info, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			bytes += info.Size()
		}
	}
	return bytes
}
