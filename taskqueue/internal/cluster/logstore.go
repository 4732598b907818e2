package cluster

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"

	"github.com/gaggle-sched/gaggle/internal/folderlock"
)

// fullDiskRetry is the pause between tries of a write that Raft cannot go on without.
const fullDiskRetry = 200 * time.Millisecond

// logStore is Raft's log, term and vote: checksummed, and synced by every write.
type logStore struct {
	db        *bbolt.DB
	path      string
	lock      *folderlock.Lock // nil unless the replica is being served
	halt      *halt
	snapshots *snapshotStore
	log       *slog.Logger
	full      atomic.Bool // the last write found the disk full

	writing sync.Mutex // held across a write; readers do not wait for its sync
	mu      sync.Mutex
	head    logHead
	sizes   []int32 // of the entries from head.First on
	// truncated is true from the deletion of the log's last entries until the next ones are stored.
	truncated atomic.Bool
}

// openStores verifies a folder's log and snapshot, and that they fit together.
func openStores(f *folder, halt *halt, log *slog.Logger) (*logStore, *snapshotStore, error) {
	snapshots, err := openSnapshots(f.join(raftDir), halt)
	if err != nil {
		return nil, nil, err
	}
	s := &logStore{path: f.join(raftDir, logFile), halt: halt, log: log, snapshots: snapshots}
	if s.head, s.sizes, err = verifyLog(s.path); err != nil {
		return nil, nil, readError(s.path, err)
	}
	if covered := snapshots.latest().Index; s.head.First > covered+1 {
		return nil, nil, damaged(s.path, fmt.Errorf("it starts at entry %d, but the snapshot ends at %d", s.head.First, covered))
	}
	if s.db, err = openBolt(s.path, boltOptions()); err != nil {
		return nil, nil, fmt.Errorf("open %s: %w", s.path, err)
	}
	s.db.AllocSize = 1 << 20
	return s, snapshots, nil
}

// readError tells damage from errors that say nothing about the data.
func readError(path string, err error) error {
	for _, harmless := range []error{fs.ErrPermission, syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, errNoFlock} {
		if errors.Is(err, harmless) {
			return fmt.Errorf("read %s: %w", path, err)
		}
	}
	return damaged(path, err)
}

func (s *logStore) close() error { return closeBolt(s.db) }

func (s *logStore) currentHead() logHead {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.head
}

// commit stores head and whatever change does in one transaction. Every failure
// but a full disk stops the replica. The caller holds s.writing.
func (s *logStore) commit(head logHead, sizes []int32, change func(entries *bbolt.Bucket) error) error {
	if s.lock != nil && s.lock.Check() != nil {
		s.halt.fail(s.lock.Check())
	}
	if err := s.halt.cause(); err != nil {
		return err
	}
	var id int
	err := guarded(func() error {
		// After a panic, bolt's Update would walk the damaged pages in a goroutine.
		tx, err := s.db.Begin(true)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		id = tx.ID()
		entries := tx.Bucket(entriesBucket)
		entries.FillPercent = 1 // keys only ever grow
		if err := errors.Join(change(entries), putHead(tx, head)); err != nil {
			return err
		}
		return tx.Commit()
	})
	switch {
	case err == nil:
		s.mu.Lock()
		s.head = head
		s.sizes = sizes
		s.mu.Unlock()
		if s.full.Swap(false) {
			s.log.Info("the log can be written again")
		}
		return nil
	case isDiskFull(err) && leftNoTrace(s.db, id):
		err = s.errFull()
		if !s.full.Swap(true) {
			s.log.Error("cannot write the log", "error", err)
		}
		return err
	case errors.Is(err, errBoltPanic):
		err = damaged(s.path, err)
	default:
		err = fmt.Errorf("write %s: %w", s.path, err)
	}
	s.halt.fail(err)
	return err
}

// leftNoTrace is false if a transaction failed only in its last sync, so that it
// may or may not be on the disk.
func leftNoTrace(db *bbolt.DB, id int) bool {
	var latest int
	err := db.View(func(tx *bbolt.Tx) error {
		latest = tx.ID()
		return nil
	})
	return err == nil && latest < id
}

func (s *logStore) errFull() error {
	return fmt.Errorf("%w: no space for %s; free some, and the replica goes on by itself", ErrDiskFull, s.path)
}

// IsMonotonic makes Raft empty the log when it installs a snapshot.
func (s *logStore) IsMonotonic() bool { return true }

func (s *logStore) FirstIndex() (uint64, error) { return s.currentHead().First, nil }
func (s *logStore) LastIndex() (uint64, error)  { return s.currentHead().Last, nil }

func (s *logStore) GetLog(index uint64, entry *raft.Log) error {
	if head := s.currentHead(); index == 0 || index < head.First || index > head.Last {
		return raft.ErrLogNotFound
	}
	err := guarded(func() error {
		return s.db.View(func(tx *bbolt.Tx) error {
			found, err := getEntry(tx, index)
			if err == nil {
				*entry = found
				entry.Data = bytes.Clone(found.Data)
				return nil
			}
			// It may have been deleted since the look at s.head.
			if head, headErr := getHead(tx); headErr == nil && (index < head.First || index > head.Last) {
				return raft.ErrLogNotFound
			}
			return err
		})
	})
	if err == nil || errors.Is(err, raft.ErrLogNotFound) {
		return err
	}
	s.halt.failAndWait(damaged(s.path, err))
	*entry = raft.Log{Index: index, Type: raft.LogNoop}
	return nil
}

func (s *logStore) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

// StoreLogs waits for disk space if it follows a truncation. Raft lowers its own
// last index only once the new entries are stored. After an error it would go on
// to claim entries that it has deleted, and refuse those that replace them.
func (s *logStore) StoreLogs(added []*raft.Log) error {
	for {
		err := s.tryStoreLogs(added)
		if err == nil {
			s.truncated.Store(false)
			return nil
		}
		if !errors.Is(err, ErrDiskFull) || !s.truncated.Load() {
			return err
		}
		select {
		case <-s.halt.isolated:
			return err
		case <-time.After(fullDiskRetry):
		}
	}
}

func (s *logStore) tryStoreLogs(added []*raft.Log) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	old := s.head
	head := s.head
	sizes := s.sizes
	start := added[0].Index
	if start <= old.Last {
		return fmt.Errorf("entry %d is already in the log", start)
	}
	// A gap follows an installed snapshot, if a crash or a full disk kept Raft
	// from deleting the entries that it replaced.
	restart := old.First == 0 || start > old.Last+1
	if restart && start > s.snapshots.latest().Index+1 {
		return fmt.Errorf("entry %d follows neither the log nor the snapshot", start)
	}
	if restart {
		head.First = start
		sizes = nil
	}
	head.Last = added[len(added)-1].Index
	for _, entry := range added {
		sizes = append(sizes, int32(len(entry.Data)))
	}
	return s.commit(head, sizes, func(entries *bbolt.Bucket) error {
		if restart {
			if err := deleteEntries(entries, old.First, old.Last); err != nil {
				return err
			}
		}
		for _, entry := range added {
			if err := putEntry(entries, entry); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *logStore) DeleteRange(from, to uint64) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	head := s.head
	sizes := s.sizes
	from = max(from, head.First)
	to = min(to, head.Last)
	switch {
	case head.First == 0 || from > to:
		return nil
	case from == head.First && to == head.Last:
		head.First = 0
		head.Last = 0
		sizes = nil
	case from == head.First:
		head.First = to + 1
		sizes = sizes[to+1-from:]
	case to == head.Last:
		head.Last = from - 1
		sizes = sizes[:from-head.First]
	default:
		return fmt.Errorf("entries %d to %d are in the middle of the log", from, to)
	}
	err := s.commit(head, slices.Clone(sizes), func(entries *bbolt.Bucket) error { return deleteEntries(entries, from, to) })
	// Compaction deletes only what the snapshot covers.
	if err == nil && to > s.snapshots.latest().Index {
		s.truncated.Store(true)
	}
	return err
}

func deleteEntries(entries *bbolt.Bucket, from, to uint64) error {
	for index := from; index <= to; index++ {
		if err := entries.Delete(bigEndian(index)); err != nil {
			return err
		}
	}
	return nil
}

// sizesAfter returns the sizes of the entries after index. Do not change them.
func (s *logStore) sizesAfter(index uint64) []int32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if index >= s.head.Last {
		return nil
	}
	return s.sizes[max(index+1, s.head.First)-s.head.First:]
}

// Set returns only once the value is stored or the replica is isolated. Raft
// may not go on without its term or vote, and panics if told so.
func (s *logStore) Set(key, value []byte) error {
	for s.trySet(string(key), value) != nil {
		select {
		case <-s.halt.isolated:
			s.halt.fail(s.errFull()) // nothing may be written on top of a lost vote
			return nil
		case <-time.After(fullDiskRetry):
		}
	}
	return nil
}

func (s *logStore) trySet(key string, value []byte) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	head := s.head
	if bytes.Equal(head.Stable[key], value) {
		return nil
	}
	head.Stable = maps.Clone(head.Stable)
	head.Stable[key] = bytes.Clone(value)
	return s.commit(head, s.sizes, func(*bbolt.Bucket) error { return nil })
}

func (s *logStore) Get(key []byte) ([]byte, error) { return s.currentHead().Stable[string(key)], nil }

func (s *logStore) SetUint64(key []byte, value uint64) error { return s.Set(key, bigEndian(value)) }

func (s *logStore) GetUint64(key []byte) (uint64, error) {
	if value := s.currentHead().Stable[string(key)]; len(value) == 8 {
		return binary.BigEndian.Uint64(value), nil
	}
	return 0, nil
}
