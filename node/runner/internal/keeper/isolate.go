package keeper

import (
	"errors"
	"io"
	"os"
	"runtime"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/hidden"
)

// An isolated command starts through a helper: the same executable once more, which shuts
// itself in and then starts the command. No thread of the keeper's is ever confined, since
// the command could trace it. Under Landlock the helper becomes the command. In namespaces
// it stays as their first process, the init.

// Mechanism is how a command is isolated.
type Mechanism string

// The mechanisms.
const (
	Namespaces Mechanism = "namespaces"
	Landlock   Mechanism = "landlock"
)

// initSweeps is for how many rounds of killing an init is spared, so that it can collect its children's CPU time.
const initSweeps = 8

// Isolation says what a command is kept from.
type Isolation struct {
	// Mechanism is empty if the command needs no helper. The keeper still opens no hidden file for it.
	Mechanism Mechanism
	Hidden    hidden.Set
	// Readable lists hidden folders that it may read all the same.
	Readable []string
	// Pinned lists the folders above hidden paths that its account could rename.
	Pinned []string
}

func (m *Isolation) fields(c *codec) {
	text(c, (*string)(&m.Mechanism))
	list(c, &m.Hidden.Paths)
	text(c, &m.Hidden.Own)
	list(c, &m.Readable)
	list(c, &m.Pinned)
}

func (m Mechanism) helperName() string { return "task-" + string(m) }

// helper is the keeper's handle on the helper of its command.
type helper struct {
	// initPID is zero unless there is an init that has not been reaped.
	initPID int
	// reports is the socket on which the init has yet to say how the first process ended, or -1.
	reports int
	ending  *Outcome
}

// startIsolated is forkExec through a helper. On failure it sets the outcome.
func (r *run) startIsolated(attributes syscall.ProcAttr) bool {
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return r.fail(SetupFailed, err)
	}
	r.opened = append(r.opened, ends[0])
	mechanism := r.command.Isolation.Mechanism
	attributes.Dir = "/"
	attributes.Env = smallRuntime // the command's variables must not steer the helper
	attributes.Files = append(attributes.Files, uintptr(ends[1]))
	if mechanism == Namespaces {
		askForNamespaces(attributes.Sys)
	}
	r.pid, err = forkExec("/proc/self/exe", []string{mechanism.helperName()}, &attributes, r.command.ProcessLimit)
	_ = syscall.Close(ends[1])
	if err != nil {
		r.outcome.Problem = "starting its helper: " + err.Error()
		return r.fail(IsolationFailed, err)
	}
	message := newMessage(msgRun, r.buffer)
	r.command.fields(message)
	_ = message.send(descriptor(ends[0])) // a helper that has died gives no report

	// The first report says that the helper is shut in. The second is on the command's start, and an exec gives none.
	report := readReport(ends[0])
	if report == nil {
		report = &Outcome{Cause: IsolationFailed, Problem: "its helper died"}
	} else if report.Cause == Exited {
		report = readReport(ends[0])
	}
	if report != nil && report.Cause != Exited {
		r.outcome = *report
		_ = syscall.Kill(r.pid, syscall.SIGKILL)
		_, _ = syscall.Wait4(r.pid, nil, 0, nil)
		return false
	}
	if mechanism == Namespaces {
		r.initPID = r.pid
		r.reports = ends[0]
		r.meter.initPID = r.pid
	}
	return true
}

// readReport returns nil if the helper is gone.
func readReport(fd int) *Outcome {
	_, body, err := receive(descriptor(fd))
	if err != nil {
		return nil
	}
	report := new(Outcome)
	report.fields(body)
	return report
}

// hearInit reads how the first process ended. If that was the last too, the init is about to exit, which the keeper awaits.
func (r *run) hearInit() {
	r.ending = readReport(r.reports)
	r.reports = -1
	if r.ending != nil && r.ending.Survivors > 0 {
		r.takeEnding()
	}
}

func (r *run) takeEnding() {
	r.outcome.Status = r.ending.Status
	r.outcome.Exposure = r.ending.Exposure
	r.exitedAfterTerm = r.exitedAfterTerm || r.ending.Status.Exited()
	r.exited = true
}

// initEnded takes the init's own status, which is zero if one of the last processes exited and was not killed.
func (r *run) initEnded(status syscall.WaitStatus) {
	if r.reports >= 0 {
		r.hearInit()
	}
	if r.ending == nil {
		r.ending = &Outcome{Status: status} // it was killed, and the command with it
	}
	r.takeEnding()
	r.exitedAfterTerm = r.exitedAfterTerm || status == 0
	r.initPID = 0
	r.pidfd = -1
}

// spareInit takes the init from the processes to kill in an early sweep.
func (r *run) spareInit(processes []process, sweep int) []process {
	if r.initPID == 0 || sweep >= initSweeps {
		return processes
	}
	_ = syscall.Kill(r.initPID, syscall.SIGCONT) // it may be suspended
	return without(processes, r.initPID)
}

func without(processes []process, pid int) []process {
	return slices.DeleteFunc(processes, func(p process) bool { return p.pid == pid })
}

// descriptor is a socket that blocks.
type descriptor int

func (d descriptor) Read(data []byte) (int, error) {
	for {
		n, err := syscall.Read(int(d), data)
		if err == syscall.EINTR {
			continue
		}
		if err != nil || n == 0 {
			return 0, io.EOF
		}
		return n, nil
	}
}

func (d descriptor) Write(data []byte) (int, error) { return len(data), writeAll(int(d), data) }

// beginHelper returns the command once confine has shut this process in, or nil if the process is not a mechanism's helper.
func beginHelper(mechanism Mechanism, confine func(*Isolation) error) *Command {
	if len(os.Args) != 1 || os.Args[0] != mechanism.helperName() {
		return nil
	}
	// Only this thread gives up its privileges, so it must be the one that starts the command.
	runtime.LockOSThread()
	syscall.CloseOnExec(socketFD)
	command := new(Command)
	_, body, err := receive(descriptor(socketFD))
	if err == nil {
		command.fields(body)
		err = confine(&command.Isolation)
	}
	if err == nil {
		err = dropPrivileges()
	}
	if err != nil {
		failHelper(IsolationFailed, err)
	}
	sendReport(&Outcome{})
	return command
}

// dropPrivileges leaves this thread, and whatever it starts, no capability, even under root.
func dropPrivileges() error {
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return os.NewSyscallError("forbidding new privileges", err)
	}
	var none [2]unix.CapUserData
	return os.NewSyscallError("dropping capabilities", unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]))
}

func sendReport(report *Outcome) {
	message := newMessage(msgOutcome, nil)
	report.fields(message)
	_ = message.send(descriptor(socketFD)) // a helper dies with its keeper
}

func failHelper(cause Cause, err error) {
	report := &Outcome{Cause: cause, Problem: err.Error()}
	errors.As(err, &report.Errno)
	sendReport(report)
	syscall.Exit(1)
}

// EnterLandlock becomes the keeper's command, under the rules that restrict sets, if this process was started for that.
// It must be called on the main thread, which holds the parent-death signal.
func EnterLandlock(restrict func(*Isolation) error) {
	command := beginHelper(Landlock, restrict)
	if command == nil {
		return
	}
	err := unix.Chdir(command.Dir)
	if err == nil {
		_, err = startProgram(command.Path, command.Argv, func(path string, argv []string) (int, error) {
			return 0, syscall.Exec(path, argv, command.Env)
		})
	}
	failHelper(ExecFailed, err)
}
