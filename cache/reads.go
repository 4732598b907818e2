package cache

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/gaggle-sched/gaggle/internal/awake"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/retryafter"
)

const (
	// siteReads and pilotReads cap the reads from storage that run at once.
	siteReads  = 16
	pilotReads = 8
	// smallFile is the size below which only pilotReads applies: asking the site
	// for a turn would cost more than the read.
	smallFile = 64 << 10

	// storageStall is how long storage may send nothing. It gets ten times that
	// to start, since it may have to stage the file.
	storageStall = 2 * time.Minute
	// A read is given up after maxFruitless tries in a row that get no further, or maxTries in all.
	maxFruitless = 3
	maxTries     = 20
)

// These space out the tries of a read that fails, and the requests for a turn to read.
var (
	retryPauses = backoff.Doubling{First: 100 * time.Millisecond, Max: time.Second}
	turnPauses  = backoff.Doubling{First: time.Millisecond, Max: time.Second}
)

var errStalled = errors.New("it stopped sending")

// StorageError is a failure to read a file from storage. It wraps the error of
// Want.Storage or of its reader, or ErrCorrupt.
type StorageError struct{ Err error }

func (e *StorageError) Error() string { return "cannot read from storage: " + e.Err.Error() }

func (e *StorageError) Unwrap() error { return e.Err }

// fromStorage completes the download.
func (d *download) fromStorage(ctx context.Context) error {
	d.expectWanted()
	// What a peer read from a URL earlier need not be what is there now.
	if d.want.CID == "" {
		if err := d.restart(); err != nil {
			return err
		}
	}
	turn := &readTurn{cache: d.cache, small: d.size >= 0 && d.size < smallFile}
	if err := turn.take(ctx); err != nil {
		return err
	}
	defer turn.leave()
	if d.size >= 0 {
		d.cache.reserve(d.name, d.size)
	}

	furthest := d.written
	fruitless := 0
	for try := 1; ; try++ {
		err := d.readStorage(ctx, turn)
		if err == nil || isDiskError(err) {
			return err
		}
		fruitless++
		if d.written > furthest {
			furthest = d.written
			fruitless = 1
		}
		permanent := errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)
		// A busy server has been waited for already.
		if permanent || errors.Is(err, retryafter.ErrBusy) {
			return &StorageError{err}
		}
		if fruitless == maxFruitless || try == maxTries {
			return &StorageError{err}
		}
		if errors.Is(err, ErrCorrupt) {
			if err := d.restart(); err != nil {
				return err
			}
		}
		d.cache.log.Debug("retrying a read from storage", "file", d.name, "offset", d.written, "cause", err)
		if err := sleepWithJitter(ctx, retryPauses.Delay(fruitless)); err != nil {
			return err
		}
	}
}

func (d *download) readStorage(ctx context.Context, turn *readTurn) (err error) {
	// A source can fail after its last byte, and servers refuse an empty range.
	if d.written > 0 && d.written == d.size {
		return d.check()
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := awake.AfterFunc(10*d.cache.storageStall, func() { cancel(errStalled) })
	defer watchdog.Stop()
	defer func() {
		if err != nil && errors.Is(context.Cause(ctx), errStalled) {
			err = errStalled
		}
	}()

	// While a server has asked for a pause, reads from other servers can use the turn.
	withoutTurn := func(wait func() error) error {
		watchdog.Stop()
		defer watchdog.Reset(10 * d.cache.storageStall)
		d.cache.log.Debug("waiting, as storage has asked", "file", d.name)
		turn.leave()
		if err := wait(); err != nil {
			return err
		}
		return turn.take(ctx)
	}
	r, err := d.want.Storage(retryafter.WithWaiter(ctx, withoutTurn), d.written)
	if err != nil {
		return err
	}
	err = copyChunks(r, ctx.Err, func(p []byte) error {
		watchdog.Reset(d.cache.storageStall)
		return d.write(p)
	})
	// Where storage is a command, this is where its failure shows.
	if closeErr := r.Close(); err == nil {
		err = closeErr
	}
	if err != nil {
		return err
	}
	return d.check()
}

// readTurn is one download's right to read from storage.
type readTurn struct {
	cache *Cache
	small bool
	// release is nil while the turn is not held.
	release func()
}

func (t *readTurn) take(ctx context.Context) (err error) {
	t.release, err = t.cache.awaitTurn(ctx, t.small)
	return err
}

func (t *readTurn) leave() {
	if t.release != nil {
		t.release()
		t.release = nil
	}
}

// awaitTurn waits until this pilot may read from storage. The site's turns are
// claims on a few agreed keys, so that those of a dead pilot lapse by themselves.
func (c *Cache) awaitTurn(ctx context.Context, small bool) (release func(), err error) {
	select {
	case c.reads <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if small {
		return func() { <-c.reads }, nil
	}
	for attempt := 0; err == nil; attempt++ {
		slot := c.pickSlot()
		key := "read/" + strconv.Itoa(slot)
		rivals, claimErr := c.overlay.Claim(ctx, key, nil)
		if claimErr == nil && len(rivals) == 0 {
			return func() {
				c.overlay.Withdraw(key)
				c.freeSlot(slot)
				<-c.reads
			}, nil
		}
		c.freeSlot(slot)
		err = sleepWithJitter(ctx, turnPauses.Delay(attempt/2))
	}
	<-c.reads
	return nil, err
}

// pickSlot always finds one, since pilotReads is below siteReads.
func (c *Cache) pickSlot() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	slot := rand.N(siteReads)
	for c.slots[slot] {
		slot = (slot + 1) % siteReads
	}
	c.slots[slot] = true
	return slot
}

func (c *Cache) freeSlot(slot int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.slots[slot] = false
}
