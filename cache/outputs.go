package cache

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/gaggle-sched/gaggle/internal/filestamp"
)

// Adopt takes in a finished task's output, publishes it, and keeps it at least
// until release is called. The file is moved if it can be, so path may be gone
// afterwards. A link is followed and copied, and what it leads to is left alone.
func (c *Cache) Adopt(path string) (cid string, size int64, release func(), err error) {
	return c.adopt(path, bySHA256, false)
}

// AdoptTemp is Adopt for a file that will not go to storage, and so may have an api.TempCID.
func (c *Cache) AdoptTemp(path string) (cid string, size int64, release func(), err error) {
	return c.adopt(path, tempNaming(), true)
}

func (c *Cache) adopt(path string, n naming, temp bool) (cid string, size int64, release func(), err error) {
	if err := c.enter(); err != nil {
		return "", 0, nil, err
	}
	defer c.active.Done()
	e := &entry{path: c.newPath(), made: true, temp: temp}
	if err := c.WithRoom(func() error { return c.takeIn(path, e, newSealer(n)) }); err != nil {
		return "", 0, nil, fmt.Errorf("cannot take %s into the cache: %w", path, err)
	}
	e.name = e.cid
	e.key = e.cid
	release = c.pin(e.name)
	c.store(e)
	return e.name, e.size, release, nil
}

// takeIn brings a file to e.path, and fills in its sum and size.
func (c *Cache) takeIn(path string, e *entry, hash *sealer) error {
	info, err := os.Lstat(path)
	if err != nil {
		return err
	}
	stat, _ := info.Sys().(*syscall.Stat_t)
	// A file with another name could be changed through it.
	movable := info.Mode().IsRegular() && stat != nil && stat.Nlink == 1
	if movable && info.Mode()&0o400 == 0 {
		_ = os.Chmod(path, info.Mode()|0o400)
	}
	src, _, err := openRegular(path)
	if err != nil {
		return err
	}
	defer src.Close()
	defer hash.finish(e)
	if movable && os.Rename(path, e.path) == nil {
		if info.Size() >= worthStamping {
			e.stamp, _ = filestamp.Take(e.path) // without a stamp the file is hashed again
		}
		if e.size, err = digest(c.ctx, src, nil, hash); err != nil {
			_ = os.Remove(e.path)
		}
		return err
	}
	dst, err := newDraft(e.path, false)
	if err != nil {
		return err
	}
	if e.size, err = digest(c.ctx, src, dst.file, hash); err == nil {
		err = dst.finish()
	}
	if err != nil {
		dst.abandon()
	}
	return err
}

// Read verifies a file and opens it for the caller to read and close. It stays
// readable even if it is evicted. The error is fs.ErrNotExist if the cache does
// not have the file, and ErrCorrupt if it was damaged.
func (c *Cache) Read(cid string) (f *os.File, err error) {
	defer c.pin(cid)()
	// Another task with the same output may replace the entry meanwhile.
	for e := c.lookup(cid); e != nil; {
		f, err = c.verify(c.ctx, e, nil)
		if !errors.Is(err, ErrCorrupt) {
			break
		}
		replacement := c.lookup(cid)
		if replacement == e {
			break
		}
		e = replacement
	}
	if f != nil {
		return f, nil
	}
	if err == nil {
		err = fs.ErrNotExist
	}
	return nil, fmt.Errorf("cannot read %.80s from the cache: %w", cid, err)
}
