package cache

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Source is where a file was found.
type Source int

// The sources, in the order in which they are tried.
const (
	Local Source = iota
	Peer
	Storage
)

func (s Source) String() string {
	switch s {
	case Local:
		return "local"
	case Peer:
		return "peer"
	default:
		return "storage"
	}
}

// Want describes a file that a task needs.
type Want struct {
	// Key is the CID or, for a URL, any text that is the same for just those
	// tasks that may share one reading of it. Other pilots see only its hash.
	Key string
	// CID is empty for a URL.
	CID string
	// Size is zero if it is not known. A file of another size is refused.
	Size int64
	// Hints are likely holders, tried before the records. Their Addrs may be empty.
	Hints      []dht.Peer
	Executable bool
	// Lend says that no other task is expected to want the file, so that a link may
	// stand in for a copy. If the task changes it, the cache has lost it.
	Lend bool
	// Storage reads the file from an offset to its end, and must stop when ctx
	// ends. It is nil if only pilots have the file.
	Storage func(ctx context.Context, offset int64) (io.ReadCloser, error)
	// Relay, if set, asks another pilot to fetch the file from a holder that this one cannot
	// reach, and returns that pilot once it has the file. It is not used if there is Storage.
	Relay func(ctx context.Context, holder api.PilotID) (dht.Peer, bool)
}

// name returns the file's key in the overlay's records.
func (w Want) name() (string, error) {
	switch {
	case w.Size < 0:
		return "", fmt.Errorf("a file cannot have %d bytes", w.Size)
	case w.CID != "":
		_, _, err := parseCID(w.CID)
		return w.CID, err
	case w.Key == "":
		return "", errors.New("a wanted file needs a CID or a key")
	}
	sum := sha256.Sum256([]byte(w.Key))
	return "url/" + hex.EncodeToString(sum[:]), nil
}

// sharedFetch is the one fetch of a file that all who want it share.
type sharedFetch struct {
	done chan struct{}
	err  error // set before done closes, unless the fetch was cancelled
	// claim is open while other pilots may be sent here to wait, and else nil. It needs Cache.mu.
	claim chan struct{}
}

// Place puts a verified copy of a file at path, making its folders and replacing
// any file there. An empty path only brings the file into the cache. On failure
// no part of the file is left at path.
//
// The error is a *StorageError if storage failed, ErrUnavailable if there is no
// storage and no holder, and syscall.ENOSPC if a disk is full.
func (c *Cache) Place(ctx context.Context, w Want, path string) (source Source, size int64, err error) {
	name, err := w.name()
	if err != nil {
		return 0, 0, err
	}
	if err := c.enter(); err != nil {
		return 0, 0, err
	}
	defer c.active.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.ctx, cancel)()
	defer c.pin(name)()
	err = c.WithRoom(func() (err error) {
		source, size, err = c.place(ctx, name, w, path)
		return err
	})
	return source, size, err
}

// place is one try of Place, with the file pinned.
func (c *Cache) place(ctx context.Context, name string, w Want, path string) (source Source, size int64, err error) {
	// Each further turn follows the end of someone else's fetch, or of a damaged copy.
	for ctx.Err() == nil {
		e, f, mine := c.joinFetch(name)
		switch {
		case e != nil:
			if w.Lend && !w.Executable && c.lend(ctx, e, path) {
				return Local, e.size, nil
			}
			if err := c.copyOut(ctx, e, path, w.Executable); !errors.Is(err, ErrCorrupt) {
				return Local, e.size, err
			}
		case mine:
			if w.Size >= worthLooking {
				c.MakeRoom(2 * w.Size) // for the cache's copy and the sandbox's
			}
			source, size, err = c.fetch(ctx, name, w, path, f)
			if ctx.Err() == nil {
				f.err = err
			} else if err != nil {
				err = ctx.Err()
			}
			c.endFetch(name, f, err != nil)
			return source, size, err
		default:
			select {
			case <-f.done:
				if errors.As(f.err, new(*StorageError)) || (errors.Is(f.err, ErrUnavailable) && w.Storage == nil) {
					return 0, 0, f.err
				}
			case <-ctx.Done():
			}
		}
	}
	return 0, 0, ctx.Err()
}

// lend links path to an entry's file, if that is sound and no other sandbox has it.
func (c *Cache) lend(ctx context.Context, e *entry, path string) bool {
	sound := e.stillInMemory() // before the link changes its stamp
	if path == "" || os.Link(e.path, path) != nil {
		return false
	}
	var stat syscall.Stat_t
	isRegular := syscall.Lstat(path, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFREG
	soleBorrower := stat.Nlink == 2 // the cache's name and this one
	if isRegular && soleBorrower && os.Chmod(path, 0o644) == nil {
		if sound {
			return true
		}
		if f, err := c.verify(ctx, e, nil); err == nil {
			return f.Close() == nil
		}
	}
	_ = os.Remove(path) // the copy that follows replaces it in any case
	return false
}

// joinFetch returns a file's entry, or else its sharedFetch and whether the caller is to carry that out.
func (c *Cache) joinFetch(name string) (e *entry, f *sharedFetch, mine bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e = c.entries[name]
	f = c.fetches[name]
	if e != nil || f != nil {
		return e, f, false
	}
	f = &sharedFetch{done: make(chan struct{})}
	c.fetches[name] = f
	return nil, f, true
}

// endFetch wakes those who wait for a fetch, and gives up its claim and reserved room if it brought no file.
func (c *Cache) endFetch(name string, f *sharedFetch, failed bool) {
	c.mu.Lock()
	if e := c.entries[name]; e == nil {
		c.policy.Remove(name)
		if f.claim != nil {
			c.overlay.Withdraw(name)
		}
	} else if failed {
		// A task made the same file meanwhile, and the claim may have replaced its record.
		c.publish(e)
	}
	delete(c.fetches, name)
	c.mu.Unlock()
	c.setClaiming(f, false)
	close(f.done)
}

func (c *Cache) setClaiming(f *sharedFetch, claiming bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.claim != nil {
		close(f.claim)
		f.claim = nil
	}
	if claiming {
		f.claim = make(chan struct{})
	}
}

func (c *Cache) copyOut(ctx context.Context, e *entry, path string, executable bool) error {
	dst, err := newDraft(path, executable)
	if err != nil {
		return err
	}
	src, err := c.verify(ctx, e, dst.target())
	if err == nil {
		_ = src.Close()
		err = dst.finish()
	}
	if err != nil {
		dst.abandon()
	}
	return err
}
