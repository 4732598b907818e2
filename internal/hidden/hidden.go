// Package hidden lets a pilot open paths that a task has chosen, without being led to files
// that are hidden from that task. It asks the kernel where an open file lies, so a link
// that changes meanwhile cannot mislead it.
//
// A keeper uses it, so it imports few packages.
package hidden

import (
	"errors"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Set is what one task may not reach. The zero value hides nothing, and its methods are then those of package os.
type Set struct {
	// Paths are absolute and have no links in them. All that lies below one is hidden too.
	Paths []string
	// Own is a folder below one of them that is not hidden.
	Own string
}

// Within says whether a path is a folder's own, or lies below it.
func Within(path, folder string) bool {
	return path == folder || strings.HasPrefix(path, strings.TrimSuffix(folder, "/")+"/")
}

// Parent returns the folder above a clean, absolute path.
func Parent(path string) string { return path[:max(1, strings.LastIndexByte(path, '/'))] }

// Covers says whether a path without links is hidden.
func (s Set) Covers(path string) bool {
	if s.Own != "" && Within(path, s.Own) {
		return false
	}
	for _, top := range s.Paths {
		if Within(path, top) {
			return true
		}
	}
	return false
}

// LiesBelow says whether something is hidden in a folder, or the folder itself is.
func (s Set) LiesBelow(folder string) bool {
	for _, top := range s.Paths {
		if Within(top, folder) {
			return true
		}
	}
	return s.Covers(folder)
}

func pathOf(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// Check fails with EACCES if an open file is hidden. So are all of /proc, which shows the
// pilot's own memory to it, and what only /proc leads to: pipes, deleted files and those in containers.
func (s Set) Check(fd int) error {
	if len(s.Paths) == 0 {
		return nil
	}
	path, err := os.Readlink(pathOf(fd))
	if err != nil {
		return errors.Unwrap(err)
	}
	var system unix.Statfs_t
	if err := unix.Fstatfs(fd, &system); err != nil {
		return err
	}
	if system.Type == unix.PROC_SUPER_MAGIC || s.Covers(path) || !isAt(fd, path) {
		return syscall.EACCES
	}
	return nil
}

// isAt says whether an open file is the one at a path, as this process sees the node.
func isAt(fd int, path string) bool {
	var opened, named unix.Stat_t
	if !strings.HasPrefix(path, "/") || unix.Fstat(fd, &opened) != nil || unix.Lstat(path, &named) != nil {
		return false
	}
	return opened.Dev == named.Dev && opened.Ino == named.Ino
}

// At follows a path, and calls use with another that leads to the same file until use returns.
func (s Set) At(path string, use func(fixed string) error) error {
	if len(s.Paths) == 0 {
		return use(path)
	}
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(fd)
		err = s.Check(fd)
	}
	if err != nil {
		return &fs.PathError{Op: "open", Path: path, Err: err}
	}
	err = use(pathOf(fd))
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		failure.Path = strings.Replace(failure.Path, pathOf(fd), path, 1)
	}
	return err
}

// Allows says whether a path leads to a file that is not hidden.
func (s Set) Allows(path string) bool { return s.At(path, func(string) error { return nil }) == nil }

// Open is syscall.Open for a clean, absolute path. It makes no file through a link that leads nowhere.
func (s Set) Open(path string, flags int, mode uint32) (fd int, err error) {
	flags |= syscall.O_CLOEXEC
	if len(s.Paths) == 0 {
		return syscall.Open(path, flags, mode)
	}
	if flags&syscall.O_CREAT != 0 {
		err = s.inParent(path, func(fixed string) (err error) {
			fd, err = syscall.Open(fixed, flags|syscall.O_EXCL, mode)
			return err
		})
	}
	if flags&syscall.O_CREAT == 0 || errors.Is(err, syscall.EEXIST) {
		err = s.At(path, func(fixed string) (err error) {
			fd, err = syscall.Open(fixed, flags&^(syscall.O_CREAT|syscall.O_NOFOLLOW), 0)
			return err
		})
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return -1, errno
	}
	return fd, err
}

func (s Set) inParent(path string, use func(fixed string) error) error {
	return s.At(Parent(path), func(parent string) error { return use(parent + path[strings.LastIndexByte(path, '/'):]) })
}

// OpenFile is os.OpenFile for a clean, absolute path.
func (s Set) OpenFile(path string, flags int, mode fs.FileMode) (*os.File, error) {
	if len(s.Paths) == 0 {
		return os.OpenFile(path, flags, mode)
	}
	fd, err := s.Open(path, flags|syscall.O_NONBLOCK|syscall.O_NOCTTY, uint32(mode))
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

// Chmod is os.Chmod.
func (s Set) Chmod(path string, mode fs.FileMode) error {
	return s.At(path, func(fixed string) error { return os.Chmod(fixed, mode) })
}

// MkdirAll is os.MkdirAll for a clean, absolute path.
func (s Set) MkdirAll(path string, mode fs.FileMode) error {
	makeAll := func(fixed string) error { return os.MkdirAll(fixed, mode) }
	err := s.At(path, makeAll)
	if len(s.Paths) == 0 || !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := s.MkdirAll(Parent(path), mode); err != nil {
		return err
	}
	return s.inParent(path, makeAll)
}
