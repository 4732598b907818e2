package cache

import (
	"errors"
	"math"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

const (
	// The cache keeps a tenth of its file system free if it can, or this much of a large one.
	maxMarginBytes = 1 << 30
	maxMarginFiles = 10_000
	// It looks at the disk again before a writer of this many bytes or files a second could have filled it.
	fastestBytes = 2 << 30
	fastestFiles = 100_000
	minLookPause = 50 * time.Millisecond
	maxLookPause = 5 * time.Second
	// worthLooking is the size from which it looks at the disk before it writes a file.
	worthLooking = 1 << 20
)

// room is an amount of disk.
type room struct{ bytes, files int64 }

var everything = room{files: math.MaxInt64}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// look returns what is free on the cache's disk, and what should be. A quota does not show here.
func (c *Cache) look() (free, margin room) {
	free = room{math.MaxInt64 / 2, math.MaxInt64 / 2}
	var stat syscall.Statfs_t
	if syscall.Statfs(c.dir, &stat) != nil {
		return free, margin
	}
	if unit := uint64(stat.Frsize); stat.Blocks > 0 {
		free.bytes = int64(min(stat.Bavail*unit, uint64(free.bytes)))
		margin.bytes = int64(min(stat.Blocks*unit/10, maxMarginBytes))
	}
	if stat.Files > 0 {
		free.files = int64(min(stat.Ffree, uint64(free.files)))
		margin.files = int64(min(stat.Files/10, maxMarginFiles))
	}
	return free, margin
}

// watchDisk gives way to whoever else fills the disk, until the cache is closed.
func (c *Cache) watchDisk() {
	for pause := minLookPause; backoff.Sleep(c.ctx, pause) == nil; {
		c.mu.Lock()
		empty := len(c.entries) == 0
		c.mu.Unlock()
		if empty {
			pause = 10 * minLookPause
			continue
		}
		c.MakeRoom(0)
		free, _ := c.look()
		seconds := min(float64(free.bytes)/fastestBytes, float64(free.files)/fastestFiles, maxLookPause.Seconds())
		pause = max(time.Duration(seconds*float64(time.Second)), minLookPause)
	}
}

// MakeRoom deletes files that are not pinned, until the disk has so many bytes free and a margin, or none is left.
func (c *Cache) MakeRoom(bytes int64) {
	for asked := false; ; {
		free, margin := c.look()
		lack := room{margin.bytes - (free.bytes - bytes), margin.files - free.files}
		if lack.bytes <= 0 && lack.files <= 0 {
			return
		}
		// It looks again, since to delete a file that is open or lent frees nothing.
		if c.shed(lack, asked) > 0 {
			continue
		}
		if asked {
			return
		}
		c.config.Short()
		asked = true
	}
}

// Shed deletes every file that is not pinned.
func (c *Cache) Shed() {
	c.config.Short()
	c.shed(everything, false)
	c.shed(everything, true)
}

// Yielded returns the bytes that the cache has ever deleted for lack of room on its disk.
func (c *Cache) Yielded() int64 { return c.yielded.Load() }

// WithRoom calls write, and calls it again if it failed for a full disk or quota and the cache could give way.
func (c *Cache) WithRoom(write func() error) error {
	before := c.Yielded()
	err := write()
	if !isFull(err) {
		return err
	}
	// Nothing says how much is lacking, so it gives way in steps.
	c.mu.Lock()
	half := room{bytes: c.policy.Used()/2 + 1}
	c.mu.Unlock()
	for _, giveWay := range []func(){func() { c.shed(half, false) }, func() { c.shed(everything, false) }, c.Shed} {
		giveWay()
		now := c.Yielded()
		if now == before {
			continue
		}
		before = now
		if err = write(); !isFull(err) {
			break
		}
	}
	return err
}

// shed deletes at least an amount of files that are not pinned, if there are so many, and returns their number.
// Those that no storage has go only if tempToo is set and there are no others: a copy here may be the last one.
func (c *Cache) shed(amount room, tempToo bool) int {
	c.shedding.Lock() // whoever finds nothing left to delete must find the room that this makes
	defer c.shedding.Unlock()
	c.mu.Lock()
	defer c.unlock()
	isTemp := func(name string) bool { return c.entries[name] != nil && c.entries[name].temp }
	names, bytes := c.policy.shed(amount, func(name string) bool { return !isTemp(name) })
	if len(names) == 0 && tempToo {
		names, bytes = c.policy.shed(amount, isTemp)
	}
	if len(names) > 0 {
		c.log.Debug("the disk is short of room, so cached files go", "files", len(names), "bytes", bytes)
	}
	c.evict(names)
	c.yielded.Add(bytes)
	return len(names)
}
