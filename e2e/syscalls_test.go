package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file lets a test hold an unchanged gaggle at its syncs and deletions,
// with a seccomp filter that hands those system calls to the test.

// diskCall is a system call that has yet to run.
type diskCall struct {
	isSync bool // or else it deletes
	path   string
}

// notification and verdict are the kernel's seccomp_notif and seccomp_notif_resp.
type notification struct {
	id      uint64
	thread  uint32
	_       uint32
	number  int32
	_       uint32
	_       uint64
	operand [6]uint64
}

type verdict struct {
	id    uint64
	_     int64
	_     int32
	flags uint32
}

// startWatched starts gaggle, and calls decide before each of its disk calls, one at a
// time. If decide returns false, the call does nothing and reports success.
func (s *shell) startWatched(decide func(pid int, call diskCall) bool, args ...string) *process {
	s.t.Helper()
	var started *process
	var listener int
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		// The filter stays on this thread and its children. The thread ends with the goroutine.
		runtime.LockOSThread()
		listener, err = filterDiskCalls()
		if err == nil {
			started = s.start(args...)
		}
	}()
	<-done
	if err != nil {
		s.t.Skipf("it needs seccomp's user notifications: %v", err)
	}
	if started == nil {
		s.t.FailNow()
	}
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		defer unix.Close(listener)
		for started.running() {
			answerDiskCall(listener, func(call diskCall) bool { return decide(started.pid(), call) })
		}
	}()
	s.t.Cleanup(func() {
		started.kill()
		<-answered
	})
	return started
}

func filterDiskCalls() (listener int, err error) {
	const isEqual = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the call's number
		{Code: isEqual, K: unix.SYS_FSYNC, Jt: 3},
		{Code: isEqual, K: unix.SYS_FDATASYNC, Jt: 2},
		{Code: isEqual, K: unix.SYS_UNLINKAT, Jt: 1},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_USER_NOTIF},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	// Without the second flag, a signal would withdraw a call and make it anew.
	const flags = unix.SECCOMP_FILTER_FLAG_NEW_LISTENER | unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		return 0, errno
	}
	return int(fd), nil
}

// answerDiskCall deals with one call, if one comes soon.
func answerDiskCall(listener int, decide func(diskCall) bool) {
	waiting := []unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}
	if _, err := unix.Poll(waiting, 100); err != nil || waiting[0].Revents&unix.POLLIN == 0 {
		return
	}
	var n notification
	if ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&n)) != nil {
		return // the caller has gone
	}
	call := diskCall{isSync: n.number != unix.SYS_UNLINKAT}
	if call.isSync {
		call.path, _ = os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", n.thread, n.operand[0])) // the caller may have gone
	} else {
		call.path = readString(n.thread, n.operand[1])
	}
	answer := verdict{id: n.id}
	if decide(call) {
		answer.flags = unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE
	}
	for errors.Is(ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&answer)), syscall.EINTR) {
	}
}

func ioctl(fd int, request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(argument)); errno != 0 {
		return errno
	}
	return nil
}

// readString reads a path from the memory of a process that the test has started.
func readString(thread uint32, address uint64) string {
	memory, err := os.Open(fmt.Sprintf("/proc/%d/mem", thread))
	if err != nil {
		return ""
	}
	defer memory.Close()
	buffer := make([]byte, unix.PathMax)
	n, _ := memory.ReadAt(buffer, int64(address)) // the mapping may end before the buffer does
	path, _, _ := bytes.Cut(buffer[:n], []byte{0})
	return string(path)
}
