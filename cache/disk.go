package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

const chunkSize = 256 << 10

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// diskError is a failure to write on this pilot, which no other source can mend.
type diskError struct{ error }

func (e diskError) Unwrap() error { return e.error }

func (e diskError) Error() string {
	if isFull(e.error) {
		return "the pilot's disk is full; free some space, or give it another folder with --dir: " + e.error.Error()
	}
	return e.error.Error()
}

func isDiskError(err error) bool { return errors.As(err, new(diskError)) }

// copyChunks hands r to write in chunks until it ends, and runs before ahead of each read.
func copyChunks(r io.Reader, before func() error, write func([]byte) error) error {
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	for {
		if err := before(); err != nil {
			return err
		}
		n, err := r.Read(chunk[:])
		if n > 0 {
			if err := write(chunk[:n]); err != nil {
				return err
			}
		}
		if err == io.EOF { // A wrapped one is a connection that broke.
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// digest hashes a file from its start, and copies it to dst unless that is nil.
// The hash is of the very bytes that dst gets, whatever happens to src meanwhile.
func digest(ctx context.Context, src, dst *os.File, hash *sealer) (size int64, err error) {
	if dst != nil && unix.IoctlFileClone(int(dst.Fd()), int(src.Fd())) == nil {
		src = dst
		dst = nil
	}
	info, err := src.Stat()
	if err != nil {
		return 0, err
	}
	err = copyChunks(io.NewSectionReader(&hotFile{File: src}, 0, info.Size()), ctx.Err, func(p []byte) error {
		hash.write(p)
		size += int64(len(p))
		if dst != nil {
			if _, err := dst.Write(p); err != nil {
				return diskError{err}
			}
		}
		return nil
	})
	return size, err
}

// openRegular does not hang on a named pipe that a task left in a file's place.
func openRegular(path string) (*os.File, fs.FileInfo, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("%s is not a regular file", path)
	}
	if err != nil {
		_ = f.Close()
		return nil, nil, err
	}
	return f, info, nil
}

// open opens an entry's file. If it is plainly damaged, the entry is dropped
// and the error is ErrCorrupt.
func (c *Cache) open(e *entry) (*os.File, error) {
	f, info, err := openRegular(e.path)
	if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM) {
		return nil, err
	}
	if err == nil && info.Size() != e.size {
		_ = f.Close()
		err = fmt.Errorf("it has %d bytes, not %d", info.Size(), e.size)
	}
	if err != nil {
		c.discard(e, err)
		return nil, ErrCorrupt
	}
	return f, nil
}

// verify opens an entry's file and hashes it, copying it to dst unless that is
// nil. If it is damaged, the entry is dropped and the error is ErrCorrupt.
func (c *Cache) verify(ctx context.Context, e *entry, dst *os.File) (*os.File, error) {
	f, err := c.open(e)
	if err != nil {
		return nil, err
	}
	hash := newSealer(naming{})
	_, err = digest(ctx, f, dst, hash)
	if err == nil && hash.seal.Sum128() == e.seal {
		return f, nil
	}
	_ = f.Close()
	if isDiskError(err) || (err != nil && ctx.Err() != nil) {
		return nil, err
	}
	if err == nil {
		err = ErrCorrupt
	}
	c.discard(e, err)
	return nil, ErrCorrupt
}

// draft is a file being written, which is deleted unless it is finished. A nil
// draft stands for a copy that nobody wants.
type draft struct {
	file       *os.File
	executable bool
}

// newDraft replaces whatever is at path, and never writes through a link there.
func newDraft(path string, executable bool) (*draft, error) {
	if path == "" {
		return nil, nil
	}
	mode := fs.FileMode(0o644)
	if executable {
		mode = 0o755
	}
	const flags = os.O_RDWR | os.O_CREATE | os.O_EXCL
	f, err := os.OpenFile(path, flags, mode)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) {
		_ = os.Remove(path)
		if err = os.MkdirAll(filepath.Dir(path), 0o755); err == nil {
			f, err = os.OpenFile(path, flags, mode)
		}
	}
	if err != nil {
		return nil, diskError{err}
	}
	return &draft{f, executable}, nil
}

func (d *draft) target() *os.File {
	if d == nil {
		return nil
	}
	return d.file
}

func (d *draft) writeAt(p []byte, offset int64) error {
	if d != nil {
		if _, err := d.file.WriteAt(p, offset); err != nil {
			return diskError{err}
		}
	}
	return nil
}

func (d *draft) truncate() error {
	if d != nil {
		if err := d.file.Truncate(0); err != nil {
			return diskError{err}
		}
	}
	return nil
}

func (d *draft) abandon() {
	if d != nil {
		_ = d.file.Close()
		_ = os.Remove(d.file.Name())
	}
}

// finish closes the file, which is when a network file system reports a full disk.
//
// A task that is being started holds a copy of every descriptor until its exec,
// and a program that is open for writing cannot run ("text file busy"). A lock
// lasts as long as any of those copies, so taking it again waits them out.
func (d *draft) finish() error {
	if d == nil {
		return nil
	}
	locked := d.executable && syscall.Flock(int(d.file.Fd()), syscall.LOCK_EX) == nil
	if err := d.file.Close(); err != nil {
		return diskError{err}
	}
	if locked {
		if again, err := os.Open(d.file.Name()); err == nil {
			_ = syscall.Flock(int(again.Fd()), syscall.LOCK_SH)
			_ = again.Close()
		}
	}
	return nil
}
