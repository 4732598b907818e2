// Package blobs is the queue's built-in file store: files named by owner and
// CID, kept on a majority of the replicas' disks and outside the Raft log.
package blobs

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
)

var (
	// ErrBadName refuses an owner or a CID that is not spelt as one.
	ErrBadName = errors.New("bad file name")
	// ErrNotFound means that the pool has no good copy of the file.
	ErrNotFound = errors.New("no such stored file")
	// ErrWrongBytes means that content does not match its CID.
	ErrWrongBytes = errors.New("the bytes do not match their CID")
	// ErrDiskFull means that a replica has no room for the file.
	ErrDiskFull = errors.New("the file store's disk is full")
	// ErrNoMajority means that too few replicas answered; trying again may help.
	// If full disks were a cause, the error is also ErrDiskFull.
	ErrNoMajority = errors.New("no majority of replicas")
)

// Pool is what the store needs of a cluster.Replica.
type Pool interface {
	Self() string
	Members() []cluster.Member
	PeerClient() *http.Client
	IsPeer(*http.Request) bool
}

// Store is one replica's part of the file store. It is safe for concurrent use.
type Store struct {
	disk *disk
	pool Pool
	log  *slog.Logger

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu      sync.Mutex
	peers   map[string]*peer
	opening map[key]chan struct{} // the files being checked or fetched; see awaitTurn

	sweepTurn   chan struct{}
	swept       tombstones
	sweepPauses atomic.Int32 // the backups under way
	claims      sync.RWMutex // see Claim

	stored, storedBytes, fetched, deleted atomic.Int64
}

// New opens the store in dir, which no other process may use, and starts its
// repair. Other replicas must find Handler on this one's port. log may be nil.
func New(dir string, pool Pool, log *slog.Logger) (*Store, error) {
	s := &Store{
		pool:      pool,
		log:       cmp.Or(log, slog.New(slog.DiscardHandler)),
		peers:     map[string]*peer{},
		opening:   map[key]chan struct{}{},
		sweepTurn: make(chan struct{}, 1),
	}
	var err error
	if s.disk, err = openDisk(dir); err != nil {
		return nil, err
	}
	owners, err := os.ReadDir(filepath.Join(dir, layoutDir))
	if err != nil {
		return nil, err
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.workers.Go(s.watchMembers)
	s.workers.Go(func() { s.countUsage(owners) })
	return s, nil
}

// Close ends the repair, and the copying of files whose Put has returned.
func (s *Store) Close() error {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.workers.Wait()
	return nil
}

// spawn runs work that Close waits for. Once the store is closed it runs in the
// caller, where its cancelled context ends it at once.
func (s *Store) spawn(work func()) {
	s.mu.Lock()
	open := s.ctx.Err() == nil
	if open {
		s.workers.Go(work)
	}
	s.mu.Unlock()
	if !open {
		work()
	}
}

// Stats counts what this replica's store has done since it started.
type Stats struct {
	Stored, StoredBytes int64 // files written, for whatever reason
	Fetched             int64 // of these, the ones that it had to ask for
	Damaged             int64 // copies that no longer matched their CID
	Swept               int64
	FreeBytes           int64 // room left for files
}

// Stats is cheap enough for a metrics route.
func (s *Store) Stats() Stats {
	return Stats{
		Stored: s.stored.Load(), StoredBytes: s.storedBytes.Load(), Fetched: s.fetched.Load(),
		Damaged: s.disk.damaged.Load(), Swept: s.deleted.Load(), FreeBytes: max(s.disk.room(), 0),
	}
}

// key is a file's checked name.
type key struct {
	owner, cid string
	sum        [sha256.Size]byte
}

func (k key) String() string { return k.owner + "/" + k.cid }

const maxOwnerBytes = 128

// isOwnerName runs for every file of a sweep, so it uses no regular expression.
func isOwnerName(owner string) bool {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-.@"
	if owner == "" || len(owner) > maxOwnerBytes || owner[0] == '.' {
		return false
	}
	return !strings.ContainsFunc(owner, func(c rune) bool { return !strings.ContainsRune(allowed, c) })
}

// CheckOwner refuses, with ErrBadName, a name that cannot own files.
func CheckOwner(owner string) error {
	if !isOwnerName(owner) {
		return fmt.Errorf("%w: the owner %.140q must be 1 to %d letters, digits or _ - . @, and not start with a dot", ErrBadName, owner, maxOwnerBytes)
	}
	return nil
}

func newKey(owner, cid string) (key, error) {
	if err := CheckOwner(owner); err != nil {
		return key{}, err
	}
	sum, err := api.ParseCID(cid)
	if err != nil {
		return key{}, fmt.Errorf("%w: %w", ErrBadName, err)
	}
	return key{owner, cid, sum}, nil
}

// parseKey reads what key.String wrote.
func parseKey(name string) (key, error) {
	owner, cid, _ := strings.Cut(name, "/")
	return newKey(owner, cid)
}

func (k key) check(sum []byte) error {
	if got := [sha256.Size]byte(sum); got != k.sum {
		return fmt.Errorf("%w: they are %s, not %s", ErrWrongBytes, api.CID(got), k.cid)
	}
	return nil
}

// take waits for a place in a channel that serves as a semaphore.
func take(ctx context.Context, places chan<- struct{}) error {
	select {
	case places <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}
