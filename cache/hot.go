package cache

import (
	"os"
	"runtime"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// hotFile reads a file that is likely to be in the page cache. Go takes a read of a
// whole chunk for a blocked one, and wakes other threads for it. So this reads behind
// the scheduler's back for as long as the kernel can answer without waiting.
type hotFile struct {
	*os.File
	cold bool
}

func (f *hotFile) ReadAt(p []byte, offset int64) (int, error) {
	if !f.cold && len(p) > 0 {
		vector := unix.Iovec{Base: &p[0]}
		vector.SetLen(len(p))
		n, _, failure := syscall.RawSyscall6(unix.SYS_PREADV2, f.Fd(), uintptr(unsafe.Pointer(&vector)), 1, uintptr(offset), uintptr(offset>>32), unix.RWF_NOWAIT)
		runtime.KeepAlive(f.File)
		if failure == 0 && int(n) == len(p) {
			return len(p), nil
		}
		f.cold = true
	}
	return f.File.ReadAt(p, offset)
}

// stamp tells whether a file has been written to. The zero stamp is no file's.
type stamp struct {
	inode             uint64
	modified, changed unix.Timespec
}

// worthStamping is the size from which a stamp costs less than a second reading.
const worthStamping = 256 << 10

// newStamp dates a file back, so that any later write shows however coarse the clock is.
func newStamp(f *os.File, path string) stamp {
	if past := time.Now().Add(-time.Minute); os.Chtimes(path, past, past) != nil {
		return stamp{}
	}
	return stampOf(f)
}

func stampOf(f *os.File) stamp {
	var stat unix.Stat_t
	if unix.Fstat(int(f.Fd()), &stat) != nil {
		return stamp{}
	}
	return stamp{stat.Ino, stat.Mtim, stat.Ctim}
}

// stillInMemory says that an entry's bytes are the very ones that were hashed: nobody
// has written to the file, and no disk can have changed it, since none has had it yet.
// Linux tells the latter from 6.5 on.
func (e *entry) stillInMemory() bool {
	if e.stamp == (stamp{}) {
		return false
	}
	f, _, err := openRegular(e.path)
	if err != nil {
		return false
	}
	defer f.Close()
	var pages unix.Cachestat_t
	err = unix.Cachestat(uint(f.Fd()), &unix.CachestatRange{Len: uint64(e.size)}, &pages, 0)
	return err == nil && int64(pages.Dirty)*int64(os.Getpagesize()) >= e.size && stampOf(f) == e.stamp
}
