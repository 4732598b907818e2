package blobs

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"
)

// A file above recheckBytes is trusted for a while after a check, so that a
// resumed download does not begin by reading gigabytes again.
const (
	recheckBytes    = 16 << 20
	recheckInterval = 10 * time.Minute
	maxVerified     = 4096
)

type verifiedFiles struct {
	mu    sync.Mutex
	files map[key]verifiedFile
}

type verifiedFile struct {
	info fs.FileInfo
	at   time.Time
}

func (v *verifiedFiles) add(k key, info fs.FileInfo) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.files == nil || len(v.files) >= maxVerified {
		v.files = map[key]verifiedFile{}
	}
	v.files[k] = verifiedFile{info, time.Now()}
}

func (v *verifiedFiles) has(k key, info fs.FileInfo) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	known, ok := v.files[k]
	if !ok || time.Since(known.at) >= recheckInterval {
		return false
	}
	return os.SameFile(known.info, info) && known.info.Size() == info.Size() && known.info.ModTime().Equal(info.ModTime())
}

// openVerified opens this replica's copy, if it has one that is right. Otherwise
// the error is fs.ErrNotExist.
func (s *Store) openVerified(ctx context.Context, k key) (*os.File, error) {
	file, info, err := s.disk.open(k)
	if err != nil || s.disk.verified.has(k, info) {
		return file, err
	}
	if err := s.copyChecked(ctx, io.Discard, k, file, info); err != nil {
		file.Close()
		return nil, err
	}
	if info.Size() > recheckBytes {
		s.disk.verified.add(k, info)
	}
	return file, nil
}

func (d *disk) open(k key) (*os.File, fs.FileInfo, error) {
	file, err := os.Open(d.path(k))
	if err != nil {
		return nil, nil, err
	}
	info, err := file.Stat()
	if err != nil {
		file.Close()
		return nil, nil, err
	}
	return file, info, nil
}

// copyChecked copies a file without moving its offset. If it proves damaged, it
// is renamed, and the error is fs.ErrNotExist.
func (s *Store) copyChecked(ctx context.Context, to io.Writer, k key, file *os.File, info fs.FileInfo) error {
	buffer := buffers.Get().(*[256 << 10]byte)
	defer buffers.Put(buffer)
	sum := sha256.New()
	section := io.NewSectionReader(file, 0, info.Size())
	content := readerFunc(func(into []byte) (int, error) {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		return section.Read(into)
	})
	_, err := io.CopyBuffer(io.MultiWriter(sum, to), content, buffer[:])
	if err == nil {
		err = k.check(sum.Sum(nil))
	}
	if !errors.Is(err, ErrWrongBytes) && !errors.Is(err, syscall.EIO) {
		return err
	}
	s.log.Error("a stored file is damaged, and is renamed", "path", file.Name(), "error", err)
	s.disk.damaged.Add(1)
	defer s.wantRepair()
	defer s.disk.lock(k)()
	if now, err := os.Lstat(file.Name()); err == nil && os.SameFile(now, info) {
		if err := os.Rename(file.Name(), file.Name()+damagedSuffix); err != nil {
			return err
		}
	}
	return fs.ErrNotExist
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(into []byte) (int, error) { return f(into) }
