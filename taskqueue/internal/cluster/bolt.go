package cluster

import (
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/folderlock"
)

// This file opens and closes bolt's file, also on a file system that has no flock.

var errNoFlock = errors.New("its file system has no flock")

// openBolt is bbolt.Open. Bolt insists on flock, which the folder's own lock makes
// needless. Where there is none, a thread whose flock does nothing opens the file.
func openBolt(path string, options *bbolt.Options) (*bbolt.DB, error) {
	db, err := bbolt.Open(path, 0o600, options)
	if !folderlock.Unsupported(err) {
		return db, err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		// The thread is never unlocked, so it ends with this goroutine and runs nothing else.
		runtime.LockOSThread()
		if skipFlockInThisThread() != nil {
			return
		}
		err = guarded(func() (err error) {
			db, err = bbolt.Open(path, 0o600, options)
			return err
		})
	}()
	<-done
	if folderlock.Unsupported(err) {
		return nil, fmt.Errorf("%w (%w): keep the pool's folder on another file system, or have this one mounted with flock", errNoFlock, err)
	}
	return db, err
}

// skipFlockInThisThread installs a seccomp filter under which flock returns 0 at once.
func skipFlockInThisThread() error {
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the call's number
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_FLOCK, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		return errno
	}
	return nil
}

// closeBolt passes over bolt's failure to undo a flock that it never had.
func closeBolt(db *bbolt.DB) error {
	if err := db.Close(); !folderlock.Unsupported(err) {
		return err
	}
	return nil
}
