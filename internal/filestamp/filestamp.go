// Package filestamp tells whether a file or folder has been written to, without reading it.
package filestamp

import (
	"io/fs"
	"os"
	"syscall"
	"time"
)

// Stamp is a file's identity, mode and times. The zero Stamp matches no file.
type Stamp struct {
	inode             uint64
	mode              uint32
	modified, changed syscall.Timespec
}

// Take stamps the file at a path. It first dates the file back, so that any
// later write shows however coarse the file system's clock is.
func Take(path string) (Stamp, error) {
	past := time.Now().Add(-time.Minute)
	if err := os.Chtimes(path, past, past); err != nil {
		return Stamp{}, err
	}
	info, err := os.Lstat(path)
	if err != nil {
		return Stamp{}, err
	}
	return stampOf(info), nil
}

// Matches says whether info describes the stamped file, unchanged.
func (s Stamp) Matches(info fs.FileInfo) bool { return stampOf(info) == s }

func stampOf(info fs.FileInfo) Stamp {
	stat := info.Sys().(*syscall.Stat_t)
	return Stamp{stat.Ino, stat.Mode, stat.Mtim, stat.Ctim}
}
