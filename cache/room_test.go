package cache

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
)

func (c *Cache) has(f *file) bool { return c.lookup(f.cid) != nil }

// keep brings a file from storage into the cache, and leaves it unpinned.
func (f *file) keep(t *testing.T, c *Cache) *file {
	_, _, err := c.Place(t.Context(), f.stored(), "")
	must(t, err)
	return f
}

func (f *file) adoptTemp(t *testing.T, c *Cache) (held func() bool, release func()) {
	path := t.TempDir() + "/temp"
	must(t, os.WriteFile(path, f.data, 0o644))
	cid, _, release, err := c.AdoptTemp(path)
	must(t, err)
	return func() bool { return c.lookup(cid) != nil }, release
}

// A quota shows only in the errors of writes, so a write that fails stands for one.
func TestTheCacheGivesWayToAQuotaInOrder(t *testing.T) {
	var releaseUnneeded func()
	c := openCache(t, Config{Short: func() { releaseUnneeded() }})
	copyHeld, release := newFile(1, 5000).adoptTemp(t, c)
	release()
	neededHeld, _ := newFile(2, 5000).adoptTemp(t, c)
	unneededHeld, releaseUnneeded := newFile(3, 5000).adoptTemp(t, c)
	older, newer := newFile(4, 50_000).keep(t, c), newFile(5, 20_000).keep(t, c)

	var seen []string
	err := c.WithRoom(func() error {
		seen = append(seen, fmt.Sprint(c.has(older), c.has(newer), copyHeld(), unneededHeld(), neededHeld()))
		return &os.PathError{Op: "write", Err: syscall.EDQUOT}
	})
	const want = "[true true true true true false true true true true false false true true true false false false false true]"
	if !errors.Is(err, syscall.EDQUOT) || fmt.Sprint(seen) != want {
		t.Errorf("got %v after %q", err, seen)
	}
}

func TestTheCacheGivesWayOnASmallDisk(t *testing.T) {
	small := inOwnMounts(t)
	if small == "" {
		return
	}
	if err := syscall.Mount("tmpfs", small, "tmpfs", 0, "size=4m,nr_inodes=100"); err != nil {
		t.Fatalf("cannot mount: %v", err)
	}
	c := openCache(t, Config{Dir: small + "/cache"})
	tempHeld, release := newFile(0, 500<<10).adoptTemp(t, c)
	release()
	var files []*file
	for i := range 5 {
		files = append(files, newFile(1+i, 500<<10).keep(t, c))
	}

	// A download of unknown size finds the disk full.
	big := newFile(9, 900<<10)
	_, _, err := c.Place(t.Context(), big.url(), small+"/input")
	must(t, err)
	if c.has(files[0]) || !tempHeld() {
		t.Errorf("the oldest file is held: %v; the temp file: %v", c.has(files[0]), tempHeld())
	}
	must(t, os.Remove(small+"/input"))

	// A neighbour takes all the blocks, and then all the inodes.
	last := newFile(10, 500<<10).keep(t, c)
	_ = os.WriteFile(small+"/neighbour", make([]byte, 4<<20), 0o600)
	eventually(t, "there are blocks", func() bool { free, margin := c.look(); return free.bytes >= margin.bytes })
	if !c.has(last) || !tempHeld() {
		t.Error("more went than was needed")
	}
	must(t, os.Remove(small+"/neighbour"))
	for i := range 30 {
		newFile(20+i, 10).keep(t, c)
	}
	for i := range 80 {
		eventually(t, "there is an inode", func() bool { return os.WriteFile(fmt.Sprint(small, "/", i), nil, 0o600) == nil })
	}
	if !tempHeld() {
		t.Error("the temp file went before the others")
	}
}
