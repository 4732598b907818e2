package keeper

import (
	"errors"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// busyPatience bounds the wait for an executable that is still open for writing.
// A process that the pilot forks while staging a file holds it until its own exec.
// It also bounds the wait for a process, while another task's fork loop is being ended.
const busyPatience = 5 * time.Second

// stream is the pipe from a command's stdout or stderr.
//
// The keeper holds the writing end too. It never needs the end of the stream,
// and so is woken once, not three times, when the command exits.
type stream struct {
	read, write int
	copy        int // the file that receives all of it, or -1
}

// start opens the command's files and starts it. On failure it sets the outcome.
func (r *run) start() bool {
	stdin := r.null
	if r.command.Stdin != "" {
		var err error
		if stdin, err = r.openStdin(); err != nil {
			return r.fail(StdinFailed, err)
		}
	}
	for i, path := range r.command.Copies {
		if i == 1 && path != "" && path == r.command.Copies[0] {
			// Only a single pipe keeps the two in the order they were written.
			r.streams[1] = stream{read: -1, write: r.streams[0].write, copy: -1}
			break
		}
		if err := r.openStream(&r.streams[i], path); err != nil {
			return r.fail(SetupFailed, err)
		}
	}
	attributes := &syscall.ProcAttr{
		Dir:   r.command.Dir,
		Env:   r.command.Env,
		Files: []uintptr{uintptr(stdin), uintptr(r.streams[0].write), uintptr(r.streams[1].write)},
		Sys:   &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL, PidFD: &r.pidfd},
	}
	defer pinThread(r.command.Cores)()
	defer func() {
		if r.pidfd >= 0 {
			r.opened = append(r.opened, r.pidfd)
		}
	}()
	if r.command.Isolation.Mechanism != "" {
		return r.startIsolated(*attributes)
	}
	var err error
	if r.pid, err = forkExec(r.command.Path, r.command.Argv, attributes, r.command.ProcessLimit); err != nil {
		return r.fail(ExecFailed, err)
	}
	return true
}

func (r *run) openStdin() (int, error) {
	// Without O_NONBLOCK, opening a FIFO would wait for a writer beyond any limit.
	fd, err := r.command.Isolation.Hidden.Open(r.command.Stdin, syscall.O_RDONLY|syscall.O_CLOEXEC|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return 0, err
	}
	r.opened = append(r.opened, fd)
	var stat syscall.Stat_t
	if syscall.Fstat(fd, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		return 0, syscall.EISDIR
	}
	return fd, syscall.SetNonblock(fd, false)
}

func (r *run) openStream(s *stream, copyPath string) error {
	var ends [2]int
	if err := syscall.Pipe2(ends[:], syscall.O_CLOEXEC); err != nil {
		return err
	}
	r.opened = append(r.opened, ends[:]...)
	*s = stream{read: ends[0], write: ends[1], copy: -1}
	if copyPath == "" {
		return nil
	}
	fd, err := r.command.Isolation.Hidden.Open(copyPath, syscall.O_WRONLY|syscall.O_CREAT|syscall.O_TRUNC|syscall.O_CLOEXEC, 0o644)
	if err == nil {
		s.copy = fd
		r.opened = append(r.opened, fd)
	}
	return err
}

func forkExec(path string, argv []string, attributes *syscall.ProcAttr, processLimit int) (int, error) {
	return startProgram(path, argv, func(path string, argv []string) (int, error) {
		return forkLimited(path, argv, attributes, processLimit)
	})
}

// startProgram calls start until it succeeds or fails for good.
func startProgram(path string, argv []string, start func(path string, argv []string) (int, error)) (int, error) {
	pauses := backoff.Doubling{First: time.Millisecond, Max: busyPatience}
	for try := 0; ; try++ {
		pause := pauses.Delay(try)
		pid, err := start(path, argv)
		mayPass := errors.Is(err, syscall.ETXTBSY) || errors.Is(err, syscall.EAGAIN)
		switch {
		case mayPass && 2*pause < busyPatience:
			time.Sleep(pause)
		case errors.Is(err, syscall.ENOEXEC) && isText(path):
			// As a shell does with a script that has no #! line.
			return start("/bin/sh", append([]string{"sh", path}, argv[1:]...))
		default:
			return pid, err
		}
	}
}

// isText tells a script from a program for another kind of machine.
func isText(path string) bool {
	var buffer [256]byte
	head := readHead(path, buffer[:])
	for _, b := range head {
		if b == 0 {
			return false
		}
	}
	return head != nil
}

// fail records the first cause of a command's end, and returns false.
func (r *run) fail(cause Cause, err error) bool {
	if r.outcome.Cause == Exited {
		r.outcome.Cause = cause
		errors.As(err, &r.outcome.Errno)
	}
	return false
}
