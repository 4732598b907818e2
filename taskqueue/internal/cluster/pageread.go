package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

const (
	// pageCacheBytes is the size of each of the cache's two generations.
	pageCacheBytes = 4 << 20
	// cachedPageOverhead is what a page takes in the cache beside its bytes.
	cachedPageOverhead = 64

	deletePagesEvery = time.Second
	// Every page is checked a while after a start, and then daily, at up to scrubBytesPerSecond.
	firstScrubAfter     = 10 * time.Minute
	scrubEvery          = 24 * time.Hour
	scrubBytesPerSecond = 16 << 20
)

// pageCache holds the pages that were read last, by id. The last one stays however large it is.
type pageCache struct {
	recent, older map[uint64][]byte
	recentBytes   int
}

func (c *pageCache) get(id uint64) []byte {
	if data, ok := c.recent[id]; ok {
		return data
	}
	return c.older[id]
}

func (c *pageCache) add(id uint64, data []byte) {
	if c.recent == nil || c.recentBytes >= pageCacheBytes {
		*c = pageCache{recent: map[uint64][]byte{}, older: c.recent}
	}
	c.recent[id] = data
	c.recentBytes += len(data) + cachedPageOverhead
}

// Read stops the replica if the page is not what was written.
func (p *storedPage) Read() ([]byte, error) {
	s := p.store
	s.mu.Lock()
	data := s.cache.get(p.ID)
	s.mu.Unlock()
	if data != nil {
		return data, nil
	}
	data, err := p.readFromDisk()
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cache.add(p.ID, data)
	return data, nil
}

func (p *storedPage) readFromDisk() (data []byte, err error) {
	defer runtime.KeepAlive(p)
	s := p.store
	err = guarded(func() error {
		return s.db.Load().View(func(tx *bbolt.Tx) error {
			if found := tx.Bucket(pagesBucket).Get(bigEndian(p.ID)); len(found) == int(p.Size) {
				data = bytes.Clone(found)
			}
			s.touched(tx, len(data)+mappedPerTouch)
			return nil
		})
	})
	if errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		return nil, fmt.Errorf("%w: the replica is stopping", ErrNotLeader)
	}
	if err == nil && (len(data) != int(p.Size) || crc32.Checksum(data, castagnoli) != p.Sum) {
		err = errChecksum
	}
	if err != nil {
		err = damaged(s.path, fmt.Errorf("page %d: %w", p.ID, err))
		s.halt.fail(err)
		return nil, err
	}
	return data, nil
}

// pageStream reads as the pages do in a whole snapshot.
type pageStream struct {
	rest   []pages.Page
	buffer bytes.Buffer
}

func (r *pageStream) Read(data []byte) (int, error) {
	for r.buffer.Len() < len(data) && len(r.rest) > 0 {
		if err := pages.Write(&r.buffer, r.rest[0]); err != nil {
			return 0, err
		}
		r.rest = r.rest[1:]
	}
	return r.buffer.Read(data)
}

// lenientStore leaves pages in memory while the disk is full, so that a snapshot can still be loaded.
type lenientStore struct{ *pageStore }

func (s lenientStore) Keep(given []pages.Page) ([]pages.Page, error) {
	kept, err := s.pageStore.Keep(given)
	if errors.Is(err, ErrDiskFull) {
		return pages.Memory{}.Keep(given)
	}
	return kept, err
}

// WithScratchStore runs use with a store in a folder of its own under dir, or under the usual temporary one if dir is "".
// Where there is no room, the store is in memory.
func WithScratchStore(dir string, use func(pages.Store) error) (err error) {
	defer pages.Catch(&err)
	if dir, err = os.MkdirTemp(dir, "gaggle-pages-"); err != nil {
		return use(pages.Memory{})
	}
	defer os.RemoveAll(dir)
	store := &pageStore{path: filepath.Join(dir, pagesFile), halt: newHalt()}
	defer store.close()
	return use(lenientStore{store})
}

// deletePages deletes unused pages until the replica stops.
func (r *Replica) deletePages() {
	for backoff.Sleep(r.ctx, deletePagesEvery) == nil {
		_ = r.pages.deleteUnused() // a full disk is tried again, and any other failure stops the replica
	}
}

// scrubPages finds damage that no reader has met yet, while the other replicas still have good copies.
func (r *Replica) scrubPages() {
	for pause := firstScrubAfter; backoff.Sleep(r.ctx, pause) == nil; pause = scrubEvery {
		scrub(r.ctx, r.snapshots.listedPages())
	}
}

func scrub(ctx context.Context, listed []pages.Page) {
	size := 0
	for _, page := range listed {
		data, err := page.(*storedPage).readFromDisk()
		if err != nil {
			return // the replica stops
		}
		size += max(len(data), logPageBytes)
		if size < scrubBytesPerSecond {
			continue
		}
		size = 0
		if backoff.Sleep(ctx, time.Second) != nil {
			return
		}
	}
}
