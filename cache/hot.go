package cache

import (
	"os"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// hotFile reads a file that is likely to be in the page cache. Go takes a read of a
// whole chunk for a blocked one, and wakes other threads for it. So this reads without
// telling Go's scheduler, for as long as the kernel can answer without waiting.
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
