package cache

import (
	"os"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/filestamp"
)

// worthStamping is the size from which a stamp costs less than a second reading.
const worthStamping = 256 << 10

// stillInMemory says that an entry's bytes are the very ones that were hashed: nobody
// has written to the file, and no disk can have changed it, since none has had it yet.
// Linux tells the latter from 6.5 on.
func (e *entry) stillInMemory() bool {
	if e.stamp == (filestamp.Stamp{}) {
		return false
	}
	f, _, err := openRegular(e.path)
	if err != nil {
		return false
	}
	defer f.Close()
	var pages unix.Cachestat_t
	err = unix.Cachestat(uint(f.Fd()), &unix.CachestatRange{Len: uint64(e.size)}, &pages, 0)
	if err != nil || int64(pages.Dirty)*int64(os.Getpagesize()) < e.size {
		return false
	}
	info, err := f.Stat()
	return err == nil && e.stamp.Matches(info)
}
