package runner

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"syscall"
	"unicode/utf8"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// resolve follows a name's links. It returns fs.ErrNotExist if they lead nowhere.
func (c *collector) resolve(name string) (entry, error) {
	real, err := filepath.EvalSymlinks(filepath.Join(c.base, name))
	if err != nil {
		return entry{}, lookupError(name, err)
	}
	if !c.here && !hidden.Within(real, c.base) {
		return entry{}, &OutputError{name, linkOutside}
	}
	if c.hidden.Covers(real) {
		return entry{}, &OutputError{name, hiddenProblem}
	}
	info, err := os.Lstat(real)
	if err != nil {
		return entry{}, lookupError(name, err)
	}
	return entry{name, real, info}, nil
}

func lookupError(name string, err error) error {
	var errno syscall.Errno
	switch {
	case !errors.As(err, &errno), errno == syscall.ENOENT, errno == syscall.ENOTDIR, errno == syscall.ELOOP:
		// EvalSymlinks reports a loop of links without an errno.
		return fs.ErrNotExist
	case errno == syscall.EACCES, errno == syscall.ENAMETOOLONG:
		return &OutputError{name, "cannot be read: " + errno.Error()}
	}
	return err
}

func tooMany(name string) error {
	return &OutputError{name, fmt.Sprintf("passes the limit of %d files for one task: pack them into an archive", api.MaxFilesPerTask)}
}

// add puts a file, or all of a folder, into the job's tree. above lists the folders being added.
func (c *collector) add(e entry, name string, above []string) error {
	c.entries++
	if c.entries > maxEntries {
		return tooMany(e.name)
	}
	c.account(filepath.Join(c.base, e.name), whole)
	c.account(e.real, whole)
	if e.info.IsDir() {
		return c.addFolder(e, name, above)
	}
	if isNew, err := c.claim(e, name); !isNew {
		return err
	}
	file, err := c.detach(e)
	if errors.Is(err, fs.ErrPermission) {
		return &OutputError{e.name, "cannot be read: permission denied"}
	} else if err != nil {
		return fmt.Errorf("cannot take the output %q from the sandbox: %w", e.name, err)
	}
	c.found = append(c.found, Found{Name: name, Path: file, Size: e.info.Size(), Executable: e.info.Mode()&0o100 != 0})
	return nil
}

func (c *collector) addFolder(e entry, name string, above []string) error {
	children, err := c.list(e)
	if err != nil {
		return err
	}
	above = append(above, e.real)
	isEmpty := true
	for _, childName := range children {
		childPath := path.Join(e.name, childName)
		child, err := c.resolve(childPath)
		if c.passOver(childPath, child, err) {
			continue
		} else if err != nil {
			return err
		}
		if slices.Contains(above, child.real) {
			c.skip(childPath, linkToParent)
			continue
		}
		isEmpty = false
		if err := c.add(child, path.Join(name, childName), above); err != nil {
			return err
		}
	}
	if !isEmpty || name == "." {
		return nil
	}
	isNew, err := c.claim(e, name)
	if isNew {
		c.found = append(c.found, Found{Name: name, Folder: true})
	}
	return err
}

func (c *collector) list(e entry) ([]string, error) {
	if !e.info.IsDir() {
		return nil, nil
	}
	if !c.shared && e.info.Mode()&0o700 != 0o700 {
		_ = c.hidden.Chmod(e.real, 0o700)
	}
	f, err := c.hidden.OpenFile(e.real, os.O_RDONLY, 0)
	if err != nil {
		return nil, lookupError(e.name, err)
	}
	defer f.Close()
	var names []string
	for len(names) <= maxEntries {
		more, err := f.Readdirnames(4096)
		names = append(names, more...)
		if err == io.EOF {
			slices.Sort(names)
			return names, nil
		} else if err != nil {
			return nil, err
		}
	}
	return nil, tooMany(e.name)
}

// claim gives a name in the job's tree to an entry, and says whether it did not have it yet.
func (c *collector) claim(e entry, name string) (bool, error) {
	source, exists := c.sources[name]
	switch {
	case exists && source == e.real:
		return false, nil
	case exists:
		return false, &OutputError{e.name, fmt.Sprintf("would be saved as %q, like another output: give them different names", name)}
	case !isLocal(name) || name == ".":
		return false, &OutputError{e.name, fmt.Sprintf("cannot be saved as %q, which is outside the job's files", name)}
	case !utf8.ValidString(name):
		return false, &OutputError{e.name, "has a name that is not UTF-8: rename it"}
	case len(c.found) == api.MaxFilesPerTask:
		return false, tooMany(e.name)
	}
	c.sources[name] = e.real
	return true, nil
}

// detach returns a file with the entry's bytes that the caller can have: the entry itself, or a copy.
func (c *collector) detach(e entry) (string, error) {
	// A second hard link may be in the pilot's cache, or anywhere else.
	isSole := !c.shared && !c.taken[e.real] && e.info.Sys().(*syscall.Stat_t).Nlink == 1
	c.taken[e.real] = true
	if isSole && e.info.Mode()&0o400 == 0 {
		isSole = c.hidden.Chmod(e.real, e.info.Mode()|0o400) == nil
	}
	isSole = isSole && !c.sandbox.isIsolated()
	const writeAndSearch = 3
	if parent := path.Dir(e.real); isSole && (syscall.Access(parent, writeAndSearch) == nil || os.Chmod(parent, 0o700) == nil) {
		return e.real, nil
	}
	from, err := c.hidden.OpenFile(e.real, os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer from.Close()
	to, err := c.sandbox.privateFile()
	if err != nil {
		return "", err
	}
	_, err = io.CopyN(to, from, e.info.Size())
	if err := cmp.Or(err, to.Chmod(e.info.Mode().Perm()|0o400), to.Close()); err != nil {
		_ = os.Remove(to.Name()) // the disk may be full, and the caller may try again
		return "", err
	}
	return to.Name(), nil
}
