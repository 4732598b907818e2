// Package cache is a pilot's file store: it brings a task's inputs from its own
// disk, from other pilots or from storage, and serves what it has to the site.
//
// A task runs as the pilot's user and can write to any of its files. So no two
// sandboxes share a file, and none is handed on until it is known to be unchanged.
package cache

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/gaggle-sched/gaggle/cache/internal/transfer"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/filesource"
	"github.com/gaggle-sched/gaggle/internal/filestamp"
)

// blockSize is the least that a file counts for, which bounds their number.
const blockSize = 4096

var (
	// ErrUnavailable means that no pilot could supply a file that is not in storage.
	ErrUnavailable = errors.New("no pilot of this site has the file")
	// ErrCorrupt means that a file's bytes do not match its CID.
	ErrCorrupt = errors.New("the bytes do not match the CID")

	errClosed = errors.New("the cache is closed")
)

// Config describes a cache.
type Config struct {
	// Dir is the cache's folder. It is made if need be, and serves one cache at a time.
	Dir string
	// Limit is the bytes to keep. Only files in use can exceed it.
	Limit   int64
	Overlay *dht.Overlay
	Log     *slog.Logger
	// Changed, if set, is told in order of each file that comes or goes, by its
	// Want.Key or CID. It must not block or call the cache.
	Changed func(key string, size int64, held bool)
	// Short, if set, is called when the disk is short of room and no file that storage
	// has is left to delete. It may release pins, and may be called often.
	Short func()
}

// Cache is safe for concurrent use.
type Cache struct {
	config  Config
	overlay *dht.Overlay
	log     *slog.Logger
	dir     string
	lock    *os.File
	serial  atomic.Uint64 // names files
	// yielded counts the bytes that were deleted for lack of room. shedding is held meanwhile.
	yielded  atomic.Int64
	shedding sync.Mutex

	peerStall, storageStall time.Duration
	uploads, reads          chan struct{} // semaphores

	ctx    context.Context
	cancel context.CancelFunc
	active sync.WaitGroup

	// The maps and the policy go by a file's name in the overlay's records.
	mu      sync.Mutex
	policy  *Policy
	entries map[string]*entry
	fetches map[string]*sharedFetch
	avoided filesource.Avoided
	// unreachable holds those of them to which no connection could be made.
	unreachable filesource.Avoided
	slots       [siteReads]bool // those that this pilot has or is asking for
	trash       []string        // paths to delete once mu is free
}

// entry is a file in the cache. It never changes.
type entry struct {
	name, key, cid, path string
	sum                  [sha256.Size]byte
	seal                 xxh3.Uint128
	size                 int64
	// made says that a task of this pilot wrote it. While the pilot stays, its master tells readers so.
	made  bool
	temp  bool            // no storage has it
	stamp filestamp.Stamp // as it was hashed
}

// Open starts an empty cache and serves it on the overlay. It clears away the
// files of an earlier cache that was killed.
func Open(config Config) (*Cache, error) {
	if config.Dir == "" || config.Overlay == nil || config.Limit < 0 {
		return nil, errors.New("a cache needs a folder, an overlay and a size limit that is not negative")
	}
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	if config.Changed == nil {
		config.Changed = func(string, int64, bool) {}
	}
	if config.Short == nil {
		config.Short = func() {}
	}
	c := &Cache{
		config: config, overlay: config.Overlay, log: config.Log,
		dir:       filepath.Join(config.Dir, "gaggle-cache-1"),
		peerStall: peerStall, storageStall: storageStall,
		uploads: make(chan struct{}, filesource.MaxUploads), reads: make(chan struct{}, pilotReads),
		policy:  NewPolicy(config.Limit),
		entries: map[string]*entry{}, fetches: map[string]*sharedFetch{},
	}
	if err := c.takeFolder(); err != nil {
		return nil, fmt.Errorf("cannot keep a cache in %s: %w", config.Dir, err)
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.active.Go(c.watchDisk)
	c.overlay.Handle(transfer.Protocol, c.serve)
	return c, nil
}

func (c *Cache) takeFolder() (err error) {
	if err := os.MkdirAll(c.config.Dir, 0o700); err != nil {
		return err
	}
	if c.lock, err = os.Open(c.config.Dir); err != nil {
		return err
	}
	// Any other error is a file system without locks, as on many clusters.
	if errors.Is(syscall.Flock(int(c.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK) {
		err = errors.New("another pilot is using it; give each pilot its own folder")
	} else if err = os.RemoveAll(c.dir); err == nil {
		err = os.Mkdir(c.dir, 0o700)
	}
	if err != nil {
		_ = c.lock.Close()
	}
	return err
}

// Close ends the transfers, withdraws the records and deletes the files. It
// does not call Changed, and leaves the overlay open.
func (c *Cache) Close() error {
	c.mu.Lock()
	closed := c.ctx.Err() != nil
	c.cancel()
	c.mu.Unlock()
	if closed {
		return nil
	}
	c.active.Wait()
	c.mu.Lock()
	for name := range c.entries {
		c.overlay.Withdraw(name)
	}
	clear(c.entries)
	c.mu.Unlock()
	return errors.Join(os.RemoveAll(c.dir), c.lock.Close())
}

// enter makes Close wait for a matching active.Done.
func (c *Cache) enter() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return errClosed
	}
	c.active.Add(1)
	return nil
}

// unlock frees mu and then empties the trash, since deleting a large file is slow.
func (c *Cache) unlock() {
	trash := c.trash
	c.trash = nil
	c.mu.Unlock()
	for _, path := range trash {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			c.log.Warn("cannot delete a cached file", "cause", err)
		}
	}
}

func (c *Cache) pin(name string) (unpin func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.policy.Pin(name)
	return sync.OnceFunc(func() {
		c.mu.Lock()
		defer c.unlock()
		c.evict(c.policy.Unpin(name))
	})
}

func (c *Cache) lookup(name string) *entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries[name]
}

// reserve makes room for a pinned file that is about to be written.
func (c *Cache) reserve(name string, size int64) {
	c.mu.Lock()
	defer c.unlock()
	c.evict(c.policy.Add(name, max(size, blockSize)))
}

// store enters a pinned file, in place of any earlier copy.
func (c *Cache) store(e *entry) {
	c.mu.Lock()
	defer c.unlock()
	c.evict(c.policy.Add(e.name, max(e.size, blockSize)))
	if former := c.entries[e.name]; former != nil {
		c.trash = append(c.trash, former.path)
	} else {
		c.config.Changed(e.key, e.size, true)
	}
	c.entries[e.name] = e
	c.publish(e)
}

// publish needs mu, which keeps a file's records in step with its entry.
func (c *Cache) publish(e *entry) {
	cid := e.cid
	if cid == e.name {
		cid = ""
	}
	if e.made && c.fetches[e.name] == nil {
		c.overlay.PublishLater(e.name, cid)
	} else {
		c.overlay.Publish(e.name, cid)
	}
}

// discard drops an entry whose file was found damaged.
func (c *Cache) discard(e *entry, cause error) {
	c.mu.Lock()
	defer c.unlock()
	if c.entries[e.name] == e {
		c.log.Warn("dropping a damaged file from the cache", "file", e.name, "cause", cause)
		c.policy.Remove(e.name)
		c.evict([]string{e.name})
	}
}

// evict needs mu, to be freed by unlock.
func (c *Cache) evict(names []string) {
	for _, name := range names {
		if e := c.entries[name]; e != nil {
			delete(c.entries, name)
			c.trash = append(c.trash, e.path)
			c.overlay.Withdraw(name)
			c.config.Changed(e.key, e.size, false)
		}
	}
}

// newPath returns a path that no file of this cache has had.
func (c *Cache) newPath() string {
	return filepath.Join(c.dir, strconv.FormatUint(c.serial.Add(1), 10))
}

// Pin keeps the file with a CID, which the cache need not have yet, until release is called.
func (c *Cache) Pin(cid string) (release func()) { return c.pin(cid) }
