package cache

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestALentFileReachesOneSandboxAndNeverComesBackChanged(t *testing.T) {
	c, f, dir := openSite(t, 1)[0], newFile(1, 100_000), t.TempDir()
	defer f.adopt(t, c)()
	want := f.temporary()
	want.Lend = true
	place := func(name string) os.FileInfo {
		_, _, err := c.Place(t.Context(), want, filepath.Join(dir, name))
		must(t, err)
		info, err := os.Stat(filepath.Join(dir, name))
		must(t, err)
		return info
	}
	first, second := place("first"), place("second")
	kept, err := os.Stat(c.lookup(f.cid).path)
	must(t, err)
	if !os.SameFile(first, kept) || os.SameFile(second, kept) {
		t.Fatal("want the first sandbox to get a link, and the second a copy")
	}

	must(t, os.WriteFile(filepath.Join(dir, "first"), make([]byte, first.Size()), 0o644))
	must(t, os.Remove(filepath.Join(dir, "first")))
	if _, _, err := c.Place(t.Context(), want, filepath.Join(dir, "third")); !errors.Is(err, ErrUnavailable) {
		t.Errorf("got %v, want the changed file to count as lost", err)
	}
}

func TestAFileIsLentUnreadOnlyWhileNoTaskOrDiskCanHaveChangedIt(t *testing.T) {
	c := openSite(t, 1)[0]
	onFile := func(path string, do func(*os.File) error) error {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(do(f), f.Close())
	}
	scribble := func(f *os.File) error { _, err := f.WriteAt([]byte("scribble"), 9); return err }
	seed := 0
	for name, test := range map[string]struct {
		event func(*os.File) error
		want  error
	}{
		"it is written out": {(*os.File).Sync, nil},
		"it is written to":  {scribble, ErrUnavailable},
		"it is written to and dated back": {func(f *os.File) error {
			info, err := f.Stat()
			must(t, err)
			time.Sleep(20 * time.Millisecond) // a tick of the coarsest clock
			return errors.Join(scribble(f), os.Chtimes(f.Name(), info.ModTime(), info.ModTime()))
		}, ErrUnavailable},
	} {
		seed++
		f := newFile(seed, worthStamping+1)
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			defer f.adopt(t, c)()
			e, want := c.lookup(f.cid), f.temporary()
			if !e.stillInMemory() {
				t.Skip("this kernel or file system does not tell which pages are yet to be written out")
			}
			if must(t, onFile(e.path, test.event)); e.stillInMemory() {
				t.Error("it would be lent unread")
			}
			want.Lend = true
			if _, _, err := c.Place(t.Context(), want, filepath.Join(t.TempDir(), "input")); !errors.Is(err, test.want) {
				t.Errorf("got %v, want %v", err, test.want)
			}
		})
	}
}
