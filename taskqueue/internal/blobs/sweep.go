package blobs

import (
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"iter"
	"os"
	"sync"
	"time"
	"unique"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// Sweep deletes this replica's copies of the files that keep refuses and that
// nobody has stored or asked Missing about within grace. It returns how many.
//
// Every replica sweeps for itself, and must first bring the state behind keep up
// to date: see cluster.Replica.WaitCurrent. No lock is held while keep runs.
// During a backup it waits.
func (s *Store) Sweep(ctx context.Context, keep func(owner, cid string) bool, grace time.Duration) (deleted int, err error) {
	return s.sweep(ctx, s.disk.entries(), keep, grace)
}

// SweepOwner is Sweep for one owner's files. It does not list the others'.
func (s *Store) SweepOwner(ctx context.Context, owner string, keep func(owner, cid string) bool, grace time.Duration) (deleted int, err error) {
	if !isOwnerName(owner) {
		return 0, nil // no file has such an owner
	}
	return s.sweep(ctx, s.disk.entriesOf(owner), keep, grace)
}

func (s *Store) sweep(ctx context.Context, entries iter.Seq2[entry, error], keep func(owner, cid string) bool, grace time.Duration) (deleted int, err error) {
	cutoff := time.Now().Add(-grace)
	if err := take(ctx, s.sweepTurn); err != nil {
		return 0, err
	}
	defer func() { <-s.sweepTurn }()
	for found, err := range entries {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return deleted, err
		}
		// A damaged copy of a wanted file stays until a good one is here.
		replaced := found.damaged && s.has(found.key)
		if keep(found.owner, found.cid) && !replaced {
			continue
		}
		for s.sweepPauses.Load() > 0 {
			if err := backoff.Sleep(ctx, watchInterval); err != nil {
				return deleted, err
			}
		}
		gone, err := s.deleteIfOlder(found, cutoff)
		if err != nil {
			return deleted, err
		}
		if gone {
			deleted++
			s.deleted.Add(1)
		}
	}
	return deleted, nil
}

// PauseSweeps keeps this replica from deleting, until resume is called, any file
// that the state refers to at some time after the call.
func (s *Store) PauseSweeps() (resume func()) {
	s.sweepPauses.Add(1)
	return func() { s.sweepPauses.Add(-1) }
}

// Claim must enclose, on the leader, a call of Missing and the commit of the job
// that relies on its answer. ExcludeClaims must enclose the commit of a purge.
//
// So a job is either committed before a purge, and that purge's sweeps know of
// it, or it asks for its files after the purged job's end, and they spare them.
func (s *Store) Claim() (release func()) {
	s.claims.RLock()
	return s.claims.RUnlock
}

// ExcludeClaims waits for those under way, and makes new ones wait. See Claim.
func (s *Store) ExcludeClaims() (release func()) {
	s.claims.Lock()
	return s.claims.Unlock
}

func (s *Store) deleteIfOlder(found entry, cutoff time.Time) (bool, error) {
	path := s.disk.path(found.key)
	if found.damaged {
		path += damagedSuffix
	}
	defer s.disk.lock(found.key)()
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) && !found.damaged {
		// It may have been found damaged since it was listed.
		path += damagedSuffix
		info, err = os.Lstat(path)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil || !info.ModTime().Before(cutoff) {
		return false, err
	}
	if !found.damaged {
		s.swept.add(found.key, cutoff)
	}
	if err := os.Remove(path); err != nil {
		return false, err
	}
	s.disk.usage.add(found.key, -info.Size())
	return true, nil
}

// tombstones keep repair from fetching back what a peer has yet to sweep. They
// are a bounded memory of recent sweeps: a file that slips through comes back
// with its age, and goes again at the next sweep.
type tombstones struct {
	mu            sync.Mutex
	recent, older map[tombstone]int64 // the sweep's cutoff, in Unix nanoseconds
}

type tombstone struct {
	owner unique.Handle[string]
	sum   uint64
}

const tombstonesPerGeneration = 1 << 17

func (k key) tombstone() tombstone {
	return tombstone{unique.Make(k.owner), binary.BigEndian.Uint64(k.sum[:])}
}

func (t *tombstones) add(k key, cutoff time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.recent == nil || len(t.recent) >= tombstonesPerGeneration {
		t.older = t.recent
		t.recent = map[tombstone]int64{}
	}
	t.recent[k.tombstone()] = cutoff.UnixNano()
}

func (t *tombstones) find(k key) (cutoff time.Time, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	latest := max(t.recent[k.tombstone()], t.older[k.tombstone()])
	return time.Unix(0, latest), latest != 0
}
