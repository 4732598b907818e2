package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// folder is a folder of a shared file system.
type folder struct {
	dir string
	// stuck counts the calls that were given up and have not yet returned.
	stuck atomic.Int32
}

// within runs work in the folder. A call into a hung mount cannot be
// interrupted, so when ctx ends it is left behind, but only so many are.
func (f *folder) within(ctx context.Context, work func(*os.Root) error) error {
	const maxStuck = 64
	if f.stuck.Load() >= maxStuck {
		return fmt.Errorf("the file system of %s does not answer", f.dir)
	}
	done := make(chan error)
	go func() {
		// A folder that is missing is not mounted here, and may be elsewhere.
		root, err := os.OpenRoot(cmp.Or(f.dir, "/"))
		err = textOnly(err)
		if err == nil {
			err = classify(work(root))
			root.Close()
		}
		select {
		case done <- err:
		case <-ctx.Done():
			f.stuck.Add(-1)
		}
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		f.stuck.Add(1)
		return context.Cause(ctx)
	}
}

func classify(err error) error {
	var errno syscall.Errno
	if !errors.As(err, &errno) {
		return err
	}
	switch errno {
	case syscall.ENOENT, syscall.ENOTDIR, syscall.ENAMETOOLONG, syscall.ELOOP:
		return ErrNotFound
	case syscall.EACCES, syscall.EPERM, syscall.ENXIO:
		return fmt.Errorf("%w by the file system", ErrDenied)
	}
	// A full store must not pass for a full disk of the pilot's.
	return textOnly(err)
}

func (f *folder) open(ctx context.Context, at place, offset int64) (*stream, error) {
	r, w := io.Pipe()
	opened := make(chan *stream, 1)
	failed := make(chan error, 1)
	go func() {
		err := f.within(ctx, func(root *os.Root) error {
			file, info, err := openConfined(root, at)
			if err != nil {
				return err
			}
			defer file.Close()
			if offset > 0 && offset >= info.Size() {
				return errShort
			}
			opened <- &stream{r, offset, fileVersion(info)}
			if _, err := io.Copy(w, io.NewSectionReader(file, offset, info.Size()-offset)); err != nil {
				return err
			}
			now, err := file.Stat()
			if err == nil && (now.Size() != info.Size() || !now.ModTime().Equal(info.ModTime())) {
				return ErrChanged
			}
			return err
		})
		w.CloseWithError(err)
		if err != nil {
			failed <- err
		}
	}()
	select {
	case s := <-opened:
		return s, nil
	case err := <-failed:
		return nil, err
	}
}

func fileVersion(info fs.FileInfo) string {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok || time.Since(time.Unix(stat.Ctim.Unix())) < settled {
		return ""
	}
	return fmt.Sprint(stat.Ino, stat.Size, stat.Mtim, stat.Ctim)
}

// openConfined opens a regular file that lies in root after every link is followed.
func openConfined(root *os.Root, at place) (*os.File, fs.FileInfo, error) {
	const flags = os.O_RDONLY | syscall.O_NONBLOCK // or a named pipe would block
	file, err := root.OpenFile(cmp.Or(at.name, "."), flags, 0)
	_, fromKernel := errors.AsType[syscall.Errno](err)
	if err != nil && !fromKernel {
		// os.Root refuses an absolute link even if it leads back inside.
		top, err1 := filepath.EvalSymlinks(root.Name())
		target, err2 := filepath.EvalSymlinks(filepath.Join(root.Name(), at.name))
		name, err3 := filepath.Rel(top, target)
		if cmp.Or(err1, err2, err3) != nil || !filepath.IsLocal(name) {
			return nil, nil, fmt.Errorf("%w: a link leads out of %s", ErrDenied, root.Name())
		}
		file, err = root.OpenFile(name, flags, 0)
	}
	if err != nil {
		return nil, nil, err
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%w: a URL must name a regular file, not a folder or device", ErrDenied)
	}
	if err == nil && at.check != nil && at.check(file) != nil {
		err = fmt.Errorf("%w: the file is hidden from tasks on this pilot", ErrDenied)
	}
	if err == nil && at.url != "" {
		err = refuseOutput(file)
	}
	if err != nil {
		file.Close()
		return nil, nil, err
	}
	return file, info, nil
}

// refuseOutput asks the kernel where an open file is, so that links that change meanwhile cannot mislead it.
func refuseOutput(file *os.File) error {
	where, err := os.Readlink(fmt.Sprintf("/proc/self/fd/%d", file.Fd()))
	if slices.Contains(strings.Split(where, "/"), api.OutputsFolder) {
		return fmt.Errorf("%w: a link leads into %s", ErrDenied, api.OutputsFolder)
	}
	return textOnly(err)
}

func (f *folder) has(ctx context.Context, name string, size int64) (bool, error) {
	err := f.within(ctx, func(root *os.Root) error {
		info, err := root.Lstat(name)
		if err != nil {
			return err
		}
		if !info.Mode().IsRegular() || info.Size() != size {
			return ErrNotFound
		}
		// Whoever wrote it may have died before its name was on disk.
		return syncFolders(root, name)
	})
	return err == nil, err
}

func (f *folder) put(ctx context.Context, name string, content *io.SectionReader) error {
	return f.within(ctx, func(root *os.Root) error {
		if err := root.MkdirAll(path.Dir(name), 0o777); err != nil {
			return err
		}
		part := partName(name)
		file, err := root.OpenFile(part, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
		if err != nil {
			return err
		}
		err = copyAndFlush(ctx, file, content)
		err = cmp.Or(err, file.Close())
		if err == nil {
			err = root.Rename(part, name)
		}
		if err != nil {
			_ = root.Remove(part)
			return textOnly(err)
		}
		return syncFolders(root, name)
	})
}

// copyAndFlush flushes as it goes, which keeps the last flush from looking like a stall.
func copyAndFlush(ctx context.Context, file *os.File, content *io.SectionReader) error {
	left := content.Size()
	for {
		n, err := io.CopyN(file, content, min(left, 64<<20))
		if err != nil {
			return err
		}
		if err := cmp.Or(file.Sync(), ctx.Err()); err != nil {
			return err
		}
		left -= n
		if left == 0 {
			return nil
		}
	}
}

// syncFolders makes a name durable, with those of the folders above it.
func syncFolders(root *os.Root, name string) error {
	for name != "." {
		name = path.Dir(name)
		dir, err := root.Open(name)
		if err != nil {
			return err
		}
		err = dir.Sync()
		dir.Close()
		// Some network file systems cannot flush a folder.
		if err != nil && !errors.Is(err, syscall.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	return nil
}

func (f *folder) remove(ctx context.Context, name string) error {
	return f.within(ctx, func(root *os.Root) error { return root.Remove(name) })
}
