// Package keeper runs commands, one at a time, under a process that outlives the pilot.
//
// A keeper is the pilot's own executable, started again in a process group of its own.
// It is a subreaper: every process that a command leaves behind becomes its child,
// whatever session that process has moved to. So one wait call proves that a
// command has left nothing, and what is left can belong to no other task. When
// the socket to the pilot closes, the keeper kills its command and
// removes the pilot's sandboxes.
//
// A keeper takes over during package initialisation, which saves it the time and
// memory that the rest of the executable spends on its own. Go initialises a
// package soon after its imports, so this one imports few: not fmt, net or os/exec.
package keeper

import (
	"bufio"
	"io"
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// processName leaves out the product's name, so that killing pilots by name
	// spares the processes that clean up after them.
	processName     = "task-keeper"
	rootVariable    = "TASK_KEEPER_ROOT"
	reserveVariable = "TASK_KEEPER_RESERVE"
	socketFD        = 3
	// laterStderrFD becomes the standard error of a keeper that reserves threads, once it has them.
	laterStderrFD = 4
	briefWait     = 20 * time.Millisecond
)

func init() { Enter() }

// Enter does a keeper's work and exits, if this process was started as one. It does the same for an init.
func Enter() {
	enterInit()
	if len(os.Args) != 1 || os.Args[0] != processName {
		return
	}
	if err := serve(os.Getenv(rootVariable)); err != nil {
		_, _ = os.Stderr.WriteString(processName + ": " + err.Error() + "\n")
		syscall.Exit(1)
	}
	syscall.Exit(0)
}

// server is the state that a keeper carries from one command to the next.
type server struct {
	in       *bufio.Reader
	signals  chan os.Signal
	null     int // /dev/null
	buffer   []byte
	orphaned bool // the pilot is gone
}

func serve(root string) error {
	// The parent-death signal of a command is tied to the thread that started it.
	runtime.LockOSThread()
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return os.NewSyscallError("becoming a subreaper", err)
	}
	_ = os.WriteFile("/proc/self/comm", []byte(processName), 0)
	leaveTerminal()
	// Descriptors that the pilot inherited, perhaps from a batch system, stop here.
	for _, name := range names("/proc/self/fd") {
		if fd, _ := strconv.Atoi(name); fd >= socketFD {
			syscall.CloseOnExec(fd)
		}
	}
	s := &server{in: bufio.NewReader(socket{}), signals: make(chan os.Signal, 1), buffer: make([]byte, 64<<10)}
	// Caught, not ignored: commands would inherit an ignored signal.
	for _, batchSignal := range batchSignals {
		signal.Notify(s.signals, batchSignal)
	}
	if os.Getenv(reserveVariable) != "" {
		ReserveThreads(spareThreads)
		_ = unix.Dup3(laterStderrFD, syscall.Stderr, 0)
		s.reply(msgReady, func(*codec) {})
	}
	var err error
	if s.null, err = syscall.Open(os.DevNull, syscall.O_RDWR|syscall.O_CLOEXEC, 0); err != nil {
		return os.NewSyscallError("opening "+os.DevNull, err)
	}
	for !s.orphaned {
		kind, body, err := receive(s.in)
		switch {
		case err != nil:
			s.orphaned = true
		case kind == msgRun:
			var command Command
			command.fields(body)
			if body.bad {
				return errMalformed
			}
			s.reply(msgOutcome, s.run(&command).fields)
		}
		// Any other message was meant for a command that has ended.
	}
	// Every keeper does this after killing its command, so the last finds no writer.
	return RemoveRoot(root)
}

// leaveTerminal gives up the pilot's terminal, if it has one. A command that opens
// /dev/tty then fails, where it would otherwise be stopped for good as a background job.
func leaveTerminal() {
	if tty, err := syscall.Open("/dev/tty", syscall.O_RDONLY|syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0); err == nil {
		_ = unix.IoctlSetInt(tty, unix.TIOCNOTTY, 0)
		_ = syscall.Close(tty)
	}
}

func (s *server) reply(kind byte, fields func(*codec)) {
	message := newMessage(kind, s.buffer)
	fields(message)
	if message.send(socket{}) != nil {
		s.orphaned = true
	}
}

// socket is the keeper's end of its connection to the pilot.
type socket struct{}

func (socket) Read(data []byte) (int, error) {
	for {
		fds := [1]unix.PollFd{{Fd: socketFD, Events: unix.POLLIN}}
		if !poll(fds[:], time.Hour) {
			continue
		}
		n, err := syscall.Read(socketFD, data)
		if err == syscall.EINTR {
			continue
		}
		if err != nil || n == 0 {
			return 0, io.EOF
		}
		return n, nil
	}
}

func (socket) Write(data []byte) (int, error) {
	if err := writeAll(socketFD, data); err != nil {
		return 0, err
	}
	return len(data), nil
}

func writeAll(fd int, data []byte) error {
	for len(data) > 0 {
		n, err := syscall.Write(fd, data)
		if err != nil && err != syscall.EINTR {
			return err
		}
		data = data[max(n, 0):]
	}
	return nil
}

// poll waits for one of fds, a signal or the timeout, and says whether it was the first.
//
// It hides a brief wait from Go's scheduler, which would otherwise wake other
// threads several times for every short command. It declares a long wait, so
// that those threads go to sleep.
func poll(fds []unix.PollFd, timeout time.Duration) bool {
	brief := unix.NsecToTimespec(int64(min(max(timeout, 0), briefWait)))
	n, _, errno := syscall.RawSyscall6(unix.SYS_PPOLL,
		uintptr(unsafe.Pointer(&fds[0])), uintptr(len(fds)), uintptr(unsafe.Pointer(&brief)), 0, 0, 0)
	if errno != 0 || n > 0 || timeout <= briefWait {
		return errno == 0 && n > 0
	}
	rest := unix.NsecToTimespec(int64(timeout - briefWait))
	ready, err := unix.Ppoll(fds, &rest, nil)
	return err == nil && ready > 0
}
