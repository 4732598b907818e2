package cache

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestStorageThenDiskThenPeer(t *testing.T) {
	site := openSite(t, 2)
	for _, size := range []int{0, 1, 3*chunkSize + 1} {
		f := newFile(size, size)
		for _, w := range []Want{f.stored(), f.url()} {
			f.expect(t, site[0], w, Storage)
			f.expect(t, site[0], w, Local)
			f.expect(t, site[1], w, Peer)
		}
		later := f.url()
		later.Key += " for another job"
		f.expect(t, site[1], later, Storage)
	}
}

func TestConcurrentPlacesShareOneFetch(t *testing.T) {
	c, f := openCache(t, Config{}), newFile(1, 1<<20)
	sources := make([]Source, 12)
	together(len(sources), func(i int) { sources[i] = f.place(t, c, f.stored()) })
	local := 0
	for _, source := range sources {
		if source == Local {
			local++
		}
	}
	if f.reads.Load() != 1 || local != len(sources)-1 {
		t.Fatalf("%d reads, sources %v", f.reads.Load(), sources)
	}
}

func TestInputsFiveTimesTheLimit(t *testing.T) {
	const size, fit = 10_000, 4
	held := map[string]bool{}
	c := openCache(t, Config{Limit: fit * size, Changed: func(key string, _ int64, now bool) {
		if held[key] == now {
			t.Errorf("told twice that %s is held: %v", key, now)
		}
		held[key] = now
	}})
	witness := openCache(t, Config{})
	join(t, witness, c)
	output, first, favourite := newFile(100, size), newFile(101, size), newFile(102, size)
	release := output.adopt(t, c)
	first.expect(t, c, first.stored(), Storage)
	eventually(t, "the first file is published", func() bool { return holders(t, witness, first.cid) == 1 })
	for i := range 5 * fit {
		f := newFile(i, size)
		f.expect(t, c, f.stored(), Storage)
		favourite.place(t, c, favourite.stored())
		if n := filesOnDisk(t, c); n > fit {
			t.Fatalf("%d files are on disk", n)
		}
	}
	if !held[output.cid] || held[first.cid] || favourite.reads.Load() != 1 {
		t.Fatalf("held: %v; the favourite was read %d times", held, favourite.reads.Load())
	}
	eventually(t, "the first file is withdrawn", func() bool { return holders(t, witness, first.cid) == 0 })

	huge := newFile(103, 2*fit*size)
	huge.expect(t, c, huge.stored(), Storage)
	if held[huge.cid] || filesOnDisk(t, c) != fit {
		t.Fatalf("a file over the limit left %d files", filesOnDisk(t, c))
	}
	release()
	release()
	for i := range fit {
		newFile(i, size).adopt(t, c)()
	}
	if _, err := c.Read(output.cid); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("reading a released and evicted output: %v", err)
	}
}

func TestDamageNeverReachesATask(t *testing.T) {
	c := openCache(t, Config{})
	f := newFile(1, 5000)
	flipped := bytes.Clone(f.data)
	flipped[4000] ^= 1
	for name, damage := range map[string]func(path string) error{
		"a flipped bit": func(path string) error { return os.WriteFile(path, flipped, 0) },
		"truncation":    func(path string) error { return os.Truncate(path, 10) },
		"deletion":      os.Remove,
		"a named pipe":  func(path string) error { return errors.Join(os.Remove(path), syscall.Mkfifo(path, 0o600)) },
		"a lost folder": func(path string) error { return os.RemoveAll(filepath.Dir(path)) },
	} {
		t.Run(name, func(t *testing.T) {
			f.adopt(t, c)()
			must(t, damage(c.lookup(f.cid).path))
			f.expect(t, c, f.stored(), Storage)
			must(t, damage(c.lookup(f.cid).path))
			if _, err := c.Read(f.cid); !errors.Is(err, ErrCorrupt) {
				t.Fatalf("reading gave %v", err)
			}
		})
	}

	input := filepath.Join(t.TempDir(), "input")
	for range 2 {
		_, _, err := c.Place(t.Context(), f.stored(), input)
		must(t, err)
		must(t, os.WriteFile(input, flipped, 0))
		f.expect(t, c, f.stored(), Local)
	}
}

func TestLinksAreNeverWrittenThroughOrTaken(t *testing.T) {
	c, dir, f := openCache(t, Config{}), t.TempDir(), newFile(1, 100)
	original, link := filepath.Join(dir, "original"), filepath.Join(dir, "link")
	for _, makeLink := range []func(string, string) error{os.Symlink, os.Link} {
		must(t, os.WriteFile(original, f.data, 0o644))
		must(t, makeLink(original, link))
		_, _, release, err := c.Adopt(link)
		must(t, err)
		must(t, os.WriteFile(original, []byte("changed"), 0))
		_, _, err = c.Place(t.Context(), f.temporary(), link)
		must(t, err)
		if got, _ := os.ReadFile(original); string(got) != "changed" {
			t.Fatalf("the original holds %q", got)
		}
		release()
		must(t, os.Remove(link))
	}
	must(t, syscall.Mkfifo(link, 0o600))
	for _, path := range []string{link, dir, filepath.Join(dir, "absent")} {
		if _, _, _, err := c.Adopt(path); err == nil {
			t.Errorf("adopted %s", path)
		}
	}
}

func TestProgramsRunWhileOthersStart(t *testing.T) {
	c, f := openCache(t, Config{}), &file{data: []byte("#!/bin/sh\n")}
	w := f.url()
	w.Executable = true
	together(6, func(int) {
		path := filepath.Join(t.TempDir(), "program")
		for range 15 {
			_, _, err := c.Place(t.Context(), w, path)
			if err = errors.Join(err, exec.Command(path).Run()); err != nil {
				t.Error(err)
			}
		}
	})
}

func TestBadWantsAreRefused(t *testing.T) {
	c := openCache(t, Config{})
	for _, w := range []Want{{}, {CID: "../../etc/passwd"}, {Key: "k", Size: -1}} {
		if _, _, err := c.Place(t.Context(), w, ""); err == nil || errors.Is(err, ErrUnavailable) {
			t.Errorf("%+v gave %v", w, err)
		}
	}
}

func TestAFolderServesOneCache(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "precious"), nil, 0o644))
	c, f := openCache(t, Config{Dir: dir}), newFile(1, 100)
	release := f.adopt(t, c)
	if _, err := Open(c.config); err == nil || !strings.Contains(err.Error(), "another pilot") {
		t.Fatalf("a second cache: %v", err)
	}
	r, err := c.Read(f.cid)
	must(t, err)
	defer r.Close()
	must(t, c.Close())
	release()
	if got, _ := io.ReadAll(r); !bytes.Equal(got, f.data) {
		t.Fatalf("read %d bytes", len(got))
	}
	if left, _ := os.ReadDir(dir); len(left) != 1 || left[0].Name() != "precious" {
		t.Fatalf("left %v", left)
	}
	if _, _, err := c.Place(t.Context(), f.stored(), ""); !errors.Is(err, errClosed) {
		t.Fatalf("after Close: %v", err)
	}
}

// inOwnMounts runs the test again in a mount namespace of its own, where it returns a folder to mount on. Here it returns "".
func inOwnMounts(t *testing.T) string {
	const variable = "GAGGLE_TEST_NAMESPACE"
	small := os.Getenv(variable)
	if small == "" {
		cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), variable+"="+t.TempDir())
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
		output, err := cmd.CombinedOutput()
		if cmd.ProcessState == nil || bytes.Contains(output, []byte("cannot mount")) {
			t.Skipf("cannot make a file system: %v %s", err, output)
		} else if err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
	}
	return small
}

func TestSmallSeparateFileSystem(t *testing.T) {
	small := inOwnMounts(t)
	if small == "" {
		return
	}
	if err := syscall.Mount("tmpfs", small, "tmpfs", 0, "size=1m"); err != nil {
		t.Fatalf("cannot mount: %v", err)
	}
	full := func(err error) {
		t.Helper()
		if !errors.Is(err, syscall.ENOSPC) || errors.As(err, new(*StorageError)) || !strings.Contains(err.Error(), "disk is full") {
			t.Fatalf("got %v", err)
		}
	}
	cramped, roomy := openCache(t, Config{Dir: small}), openCache(t, Config{})
	little, big, path := newFile(1, 1000), newFile(2, 2<<20), filepath.Join(t.TempDir(), "big")
	little.adopt(t, cramped)
	big.adopt(t, roomy)

	for _, w := range []Want{big.stored(), big.temporary(roomy.overlay.Self())} {
		_, _, err := cramped.Place(t.Context(), w, path)
		full(err)
		if _, err := os.Stat(path); err == nil {
			t.Fatal("part of the file was left")
		}
	}
	must(t, os.WriteFile(path, big.data, 0o644))
	_, _, _, err := cramped.Adopt(path)
	full(err)
	_, _, err = roomy.Place(t.Context(), big.stored(), filepath.Join(small, "input"))
	full(err)

	little.expect(t, cramped, little.temporary(), Local)
	big.expect(t, roomy, big.temporary(), Local)
	if filesOnDisk(t, cramped) != 1 || cramped.policy.Used() != blockSize {
		t.Fatalf("%d files and %d bytes remain", filesOnDisk(t, cramped), cramped.policy.Used())
	}
}
