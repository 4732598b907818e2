package cache

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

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
