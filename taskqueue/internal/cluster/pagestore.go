package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

const (
	pagesFile = "pages.db"
	// pageBatchBytes and pageBatchCount bound one transaction, which bolt holds in memory.
	pageBatchBytes = 4 << 20
	pageBatchCount = 4096
	// A file's mapped bytes count as the process's memory, so they are unmapped after so many have been
	// touched. The kernel maps up to mappedPerTouch beside those that were asked for.
	maxMappedBytes = 16 << 20
	mappedPerTouch = 64 << 10
)

var (
	// pagesBucket holds each page's bytes by id, and listBucket its pageEntry. A start reads only the latter.
	pagesBucket = []byte("pages")
	listBucket  = []byte("list")
)

// pageStore keeps the machine's pages in a bolt file, which it makes when the first one comes.
//
// It stays in step with the snapshot through any crash, because a page is never changed, is
// synced before a snapshot lists it, and is deleted only when nothing in this process refers
// to it, not even the stored snapshot. A start deletes all that this snapshot does not list.
type pageStore struct {
	path string
	halt *halt
	lock *folderlock.Lock // nil unless the replica is being served
	db   atomic.Pointer[bbolt.DB]

	writing sync.Mutex
	lastID  uint64

	mu sync.Mutex
	// unused lists the pages that nothing refers to, and that are still to be deleted.
	unused      []uint64
	cache       pageCache
	mappedBytes int
}

// pageEntry is how a snapshot lists a page.
type pageEntry struct {
	ID        uint64
	Size, Sum uint32
}

const pageEntryBytes = 16

func (e pageEntry) appendTo(list []byte) []byte {
	list = binary.BigEndian.AppendUint64(list, e.ID)
	list = binary.BigEndian.AppendUint32(list, e.Size)
	return binary.BigEndian.AppendUint32(list, e.Sum)
}

func parsePageEntry(data []byte) pageEntry {
	return pageEntry{binary.BigEndian.Uint64(data), binary.BigEndian.Uint32(data[8:]), binary.BigEndian.Uint32(data[12:])}
}

// storedPage keeps its page from being deleted for as long as it is reachable.
type storedPage struct {
	pageEntry
	store *pageStore
}

func (s *pageStore) newPage(entry pageEntry) *storedPage {
	page := &storedPage{entry, s}
	runtime.AddCleanup(page, s.noteUnused, entry.ID)
	return page
}

func (s *pageStore) noteUnused(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unused = append(s.unused, id)
}

// open checks that the store has the pages of a snapshot's list, and returns them.
func (s *pageStore) open(list []byte) (listed []pages.Page, err error) {
	if len(list) == 0 {
		// A crash may have left the file half made.
		if err := os.Remove(s.path); !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		return nil, nil
	}
	missing := map[pageEntry]bool{}
	for data := range slices.Chunk(list[:len(list)-len(list)%pageEntryBytes], pageEntryBytes) {
		entry := parsePageEntry(data)
		missing[entry] = true
		listed = append(listed, s.newPage(entry))
	}
	err = guarded(func() error {
		if err := verifyMetaPages(s.path); err != nil {
			return err
		}
		if err := s.openFile(); err != nil {
			return err
		}
		return s.db.Load().View(func(tx *bbolt.Tx) error {
			defer s.touched(tx, maxMappedBytes)
			return tx.Bucket(listBucket).ForEach(func(_, data []byte) error {
				entry := parsePageEntry(data)
				s.lastID = max(s.lastID, entry.ID)
				if !missing[entry] {
					s.noteUnused(entry.ID)
				}
				delete(missing, entry)
				s.touched(tx, pageEntryBytes*mappedPerTouch/logPageBytes)
				return nil
			})
		})
	})
	if err == nil && len(missing) > 0 {
		err = fmt.Errorf("it lacks %d of the snapshot's pages", len(missing))
	}
	if err != nil {
		return nil, readError(s.path, err)
	}
	return listed, nil
}

// openFile has bolt keep its free list on disk, or else a start would read the whole file.
func (s *pageStore) openFile() error {
	db, err := openBolt(s.path, &bbolt.Options{PageSize: logPageBytes, FreelistType: bbolt.FreelistMapType, NoStatistics: true})
	if err == nil {
		db.AllocSize = 1 << 20
		s.db.Store(db)
	}
	return err
}

func (s *pageStore) create() error {
	if err := s.openFile(); err != nil {
		os.Remove(s.path) // so that the next try starts afresh
		return err
	}
	return syncPath(filepath.Dir(s.path))
}

func (s *pageStore) close() error {
	if db := s.db.Load(); db != nil {
		return closeBolt(db)
	}
	return nil
}

// Keep syncs the pages that are new to the store.
func (s *pageStore) Keep(given []pages.Page) ([]pages.Page, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	kept := slices.Clone(given)
	var batch []newPage
	size := 0
	for i, page := range given {
		if own, ok := page.(*storedPage); !ok || own.store != s {
			data, err := page.Read()
			if err != nil {
				return nil, err
			}
			s.lastID++
			batch = append(batch, newPage{pageEntry{s.lastID, uint32(len(data)), crc32.Checksum(data, castagnoli)}, data, &kept[i]})
			size += len(data)
		}
		isFull := size >= pageBatchBytes || len(batch) == pageBatchCount
		if len(batch) == 0 || (!isFull && i < len(given)-1) {
			continue
		}
		if err := s.put(batch); err != nil {
			return nil, err
		}
		batch = nil
		size = 0
	}
	return kept, nil
}

// newPage is one that is about to be stored, and then goes to its place in Keep's result.
type newPage struct {
	pageEntry
	data  []byte
	place *pages.Page
}

func (s *pageStore) put(batch []newPage) error {
	err := s.update(func(contents, list *bbolt.Bucket) error {
		for _, page := range batch {
			key := bigEndian(page.ID)
			if err := errors.Join(contents.Put(key, page.data), list.Put(key, page.appendTo(nil))); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, page := range batch {
		*page.place = s.newPage(page.pageEntry)
	}
	return nil
}

// update runs one transaction. Every failure but a full disk stops the replica. The caller holds s.writing.
func (s *pageStore) update(change func(contents, list *bbolt.Bucket) error) error {
	if s.lock != nil && s.lock.Check() != nil {
		s.halt.fail(s.lock.Check())
	}
	if err := s.halt.cause(); err != nil {
		return err
	}
	id := math.MaxInt
	err := guarded(func() error {
		if s.db.Load() == nil {
			if err := s.create(); err != nil {
				return err
			}
		}
		tx, err := s.db.Load().Begin(true)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		id = tx.ID()
		contents, contentsErr := tx.CreateBucketIfNotExists(pagesBucket)
		list, listErr := tx.CreateBucketIfNotExists(listBucket)
		if err := errors.Join(contentsErr, listErr); err != nil {
			return err
		}
		contents.FillPercent = 1 // keys only ever grow
		list.FillPercent = 1
		if err := change(contents, list); err != nil {
			return err
		}
		s.touched(tx, maxMappedBytes)
		return tx.Commit()
	})
	switch {
	case err == nil:
		return nil
	case isDiskFull(err) && (s.db.Load() == nil || leftNoTrace(s.db.Load(), id)):
		return fmt.Errorf("%w: no space for %s", ErrDiskFull, s.path)
	case errors.Is(err, errBoltPanic):
		err = damaged(s.path, err)
	default:
		err = fmt.Errorf("write %s: %w", s.path, err)
	}
	s.halt.fail(err)
	return err
}

// deleteUnused makes the room of the pages that nothing refers to free for new ones.
func (s *pageStore) deleteUnused() error {
	s.mu.Lock()
	ids := s.unused
	s.unused = nil
	s.mu.Unlock()
	slices.Sort(ids)
	for len(ids) > 0 {
		// Bolt writes a deleted page's neighbours anew.
		batch := ids[:min(len(ids), pageBatchBytes/mappedPerTouch)]
		if err := s.delete(batch); err != nil {
			for _, id := range ids {
				s.noteUnused(id)
			}
			return err
		}
		ids = ids[len(batch):]
	}
	return nil
}

func (s *pageStore) delete(ids []uint64) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.update(func(contents, list *bbolt.Bucket) error {
		for _, id := range ids {
			if err := errors.Join(contents.Delete(bigEndian(id)), list.Delete(bigEndian(id))); err != nil {
				return err
			}
		}
		return nil
	})
}

// touched counts bytes of the mapped file that a transaction has read, and unmaps the file's
// memory when they are many. The bytes stay in the kernel's cache, and valid to read.
func (s *pageStore) touched(tx *bbolt.Tx, size int) {
	s.mu.Lock()
	s.mappedBytes += size
	isDue := s.mappedBytes >= maxMappedBytes
	if isDue {
		s.mappedBytes = 0
	}
	s.mu.Unlock()
	if isDue {
		// The mapping cannot move during a transaction. If this fails, the kernel still takes the memory when it needs it.
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
	}
}
