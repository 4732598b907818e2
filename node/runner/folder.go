package runner

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/filestamp"
	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
)

// root is the folder that holds one runner's sandboxes. It is locked while the runner lives.
type root struct {
	path string
	lock *os.File
	// privateAlias is a short link to it that no isolated task can change, or empty.
	privateAlias string
}

func newRoot(dir string, isolated bool) (*root, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// Outputs are compared with this path after their links are resolved.
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return nil, err
	}
	// On a shared file system, another host's locks may not be visible. The name
	// is hashed because the path of a socket in TMPDIR has only 108 bytes.
	host, _ := os.Hostname()
	prefix := fmt.Sprintf("sandboxes-%08x-", crc32.ChecksumIEEE([]byte(host)))
	makeRoot := os.MkdirTemp
	if isolated {
		dir = filepath.Join(dir, keeper.AccountFolder())
		prefix = strings.TrimPrefix(prefix, "sandboxes-")
		makeRoot = makeInAccountFolder
	}
	removeAbandoned(dir, prefix)
	path, err := makeRoot(dir, prefix)
	if err != nil {
		return nil, err
	}
	r := &root{path: path}
	if r.lock, err = os.Open(path); err != nil {
		return nil, errors.Join(err, os.Remove(path))
	}
	// Where folders cannot be locked, removeAbandoned cannot lock them either.
	_ = syscall.Flock(int(r.lock.Fd()), syscall.LOCK_EX)
	return r, nil
}

// removeAbandoned clears up after a power cut, or a SIGKILL to a pilot and its keepers at once.
func removeAbandoned(dir, prefix string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if !entry.IsDir() || !strings.HasPrefix(entry.Name(), prefix) {
			continue
		}
		f, err := os.Open(filepath.Join(dir, entry.Name()))
		if err != nil {
			continue
		}
		// A young and empty one may belong to a runner that is about to lock it.
		info, err := f.Stat()
		children, _ := f.Readdirnames(1)
		settled := len(children) > 0 || (err == nil && time.Since(info.ModTime()) > time.Minute)
		if settled && syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil {
			_ = keeper.RemoveRoot(f.Name())
		}
		_ = f.Close()
	}
}

func (r *root) remove() error {
	err := keeper.RemoveRoot(r.path)
	_ = r.lock.Close()
	return err
}

// folder is a sandbox on disk. Making and removing one costs a large part of what
// a short task does, so it is used again, with whatever parts were touched made anew.
type folder struct {
	part                     // holds the others, and the copies made for Outputs
	work, home, tmp, control part
}

// part is a folder or file that can tell whether it is still as it was made.
type part struct {
	path   string
	isFile bool
	made   filestamp.Stamp
}

func newFolder(path string) (*folder, error) {
	f := &folder{
		part: part{path: path},
		work: part{path: path + "/work"}, home: part{path: path + "/home"}, tmp: part{path: path + "/tmp"},
		control: part{path: path + "/control", isFile: true},
	}
	// MkdirAll brings back a root that a cleaner of old files took from an idle pilot.
	err := os.MkdirAll(path, 0o700)
	if err == nil {
		err = cmp.Or(f.work.make(), f.home.make(), f.tmp.make(), f.control.make(), f.seal())
	}
	if err != nil {
		_ = keeper.RemoveAll(path)
		return nil, err
	}
	return f, nil
}

// reset makes the folder as good as new, or says that it cannot.
func (f *folder) reset() bool {
	if !f.untouched() {
		return false
	}
	changed := false
	for _, p := range [...]*part{&f.work, &f.home, &f.tmp, &f.control} {
		if p.untouched() {
			continue
		}
		if keeper.RemoveAll(p.path) != nil || p.make() != nil {
			return false
		}
		changed = true
	}
	return !changed || f.seal() == nil
}

func (p *part) make() error {
	var err error
	if p.isFile {
		err = os.WriteFile(p.path, nil, 0o600)
	} else {
		err = os.Mkdir(p.path, 0o700)
	}
	if err != nil {
		return err
	}
	return p.seal()
}

// seal notes the part's present state, for untouched to compare with.
func (p *part) seal() (err error) {
	p.made, err = filestamp.Take(p.path)
	return err
}

func (p *part) untouched() bool {
	info, err := os.Lstat(p.path)
	return err == nil && p.made.Matches(info)
}
