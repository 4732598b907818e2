package runner

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// ErrChanging means that a checkpoint's files were written to after they were said to be whole.
var ErrChanging = errors.New("its files changed again before they could be copied: leave them alone for a moment, or write them under another name and rename them")

// Copy is a copy of some of a sandbox's files, which the task cannot change.
type Copy struct {
	Files []Found
	// Modified is when the latest of them was written.
	Modified time.Time
	dir      string
}

// Remove deletes whatever is left of the copy.
func (c *Copy) Remove() error { return os.RemoveAll(c.dir) }

// Copy copies the task's files, folders and globs of the given names, as far as
// they exist. Unless wholeAt is zero, it fails with ErrChanging if any was written
// after that time. A running task should be suspended meanwhile: see Settle.
func (s *Sandbox) Copy(names []string, wholeAt time.Time) (_ *Copy, err error) {
	root, err := s.openWork()
	if err != nil {
		return nil, err
	}
	defer root.Close()
	c := new(Copy)
	if c.dir, err = os.MkdirTemp(s.runner.root.path, "copy-"); err != nil {
		return nil, err
	}
	seen := map[string]bool{}
	visit := func(name string, entry fs.DirEntry, err error) error {
		if err != nil || seen[name] || name == "." {
			return err
		}
		if !utf8.ValidString(name) {
			return fmt.Errorf("the name %q is not UTF-8", name)
		}
		seen[name] = true
		if len(seen) > api.MaxFilesPerTask {
			return fmt.Errorf("there are more than %d files", api.MaxFilesPerTask)
		}
		if entry.IsDir() {
			c.Files = append(c.Files, Found{Name: name, Folder: true})
			return nil
		}
		return c.add(root, name, wholeAt)
	}
	for _, pattern := range names {
		matches := []string{filepath.Clean(pattern)}
		if _, statErr := root.Stat(matches[0]); statErr != nil {
			matches, _ = doublestar.Glob(root.FS(), matches[0], doublestar.WithNoFollow()) // a bad pattern matches nothing
		}
		for i := 0; i < len(matches) && err == nil; i++ {
			err = fs.WalkDir(root.FS(), matches[i], visit)
		}
	}
	if err != nil {
		return nil, errors.Join(err, c.Remove())
	}
	return c, nil
}

func (c *Copy) add(root *os.Root, name string, wholeAt time.Time) error {
	// Root refuses a link that leads out, and O_NONBLOCK keeps a FIFO from hanging this.
	from, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if errors.Is(err, syscall.ENXIO) {
		return nil // a socket
	} else if err != nil {
		return err
	}
	defer from.Close()
	before, err := from.Stat()
	if err != nil || !before.Mode().IsRegular() {
		return err
	}
	if !wholeAt.IsZero() && before.ModTime().After(wholeAt) {
		return ErrChanging
	}
	to, err := os.Create(filepath.Join(c.dir, strconv.Itoa(len(c.Files))))
	if err != nil {
		return err
	}
	size, err := io.Copy(to, from)
	if err := errors.Join(err, to.Close()); err != nil {
		return err
	}
	if after, err := from.Stat(); err != nil || size != before.Size() || !after.ModTime().Equal(before.ModTime()) {
		return ErrChanging
	}
	if before.ModTime().After(c.Modified) {
		c.Modified = before.ModTime()
	}
	c.Files = append(c.Files, Found{Name: name, Path: to.Name(), Size: size, Executable: before.Mode()&0o100 != 0})
	return nil
}

// Settle returns once an earlier Suspend has taken effect.
func (s *Sandbox) Settle(ctx context.Context) error {
	// The keeper answers in order, and has nothing to send from this far on.
	_, _, err := s.Tail(ctx, Stdout, 1<<62)
	return err
}
