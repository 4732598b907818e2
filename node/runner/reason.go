package runner

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	cancelled = "cancelled"

	exitPodman    = 125
	exitCannotRun = 126
	exitNotFound  = 127
)

// classifyExit puts an outcome into words, and says whose fault it is.
func (s *Sandbox) classifyExit(spec *Spec, command *keeper.Command, o *keeper.Outcome) *Result {
	r := &Result{Fault: TaskFault, ExitCode: o.Status.ExitStatus(), CPUTime: o.CPU, PeakMemoryBytes: o.PeakBytes}
	if o.Status.Signaled() {
		r.ExitCode = 128 + int(o.Status.Signal())
	}
	r.OverMemory = o.Cause == keeper.OverMemory
	if o.Warned != 0 {
		r.Warned = time.Unix(0, o.Warned)
	}
	switch o.Cause {
	case keeper.Exited:
		r.Risk = signalRisk(r.ExitCode, o)
		if r.ExitCode == 0 {
			r.Fault = NoFault
			s.blameSetup(&spec.Task, r, nil)
			break
		}
		r.Reason = exitReason(o.Status)
		if s.diskIsFull() {
			r.Fault = NodeFault
			r.OutOfSpace = true
			r.Reason += ", and the pilot's disk is full"
		} else if r.ExitCode == exitPodman && spec.Task.Container != "" && command.Path == s.runner.containers.podman {
			r.Reason += ", which Podman gives when it cannot start the container: see the task's stderr"
		} else {
			s.explainExit(&spec.Task, command, r, o)
		}
	case keeper.Stopped:
		r.Fault = Cancelled
		r.Reason = cancelled
	case keeper.Signalled:
		r.Risk = RiskEvident
		r.Fault = NodeFault
		r.Reason = "the pilot's processes were told to end, as at the end of a batch job"
	case keeper.OverTime:
		r.Reason = fmt.Sprintf("passed its time limit of %v", spec.Needs.Time)
	case keeper.OverMemory:
		r.Reason = fmt.Sprintf("passed its memory limit of %s, using %s", size(spec.Needs.MemoryBytes), size(o.UsedBytes))
	case keeper.OverDisk:
		r.Reason = fmt.Sprintf("passed its disk limit of %s, using %s", size(spec.Needs.DiskBytes), size(o.UsedBytes))
	case keeper.OverProcesses:
		r.Reason = "started too many processes"
	case keeper.StdinFailed:
		return failure(TaskFault, "cannot read standard input from %q: %v", spec.Task.Stdin, o.Errno)
	case keeper.ExecFailed:
		return execFailure(command, o.Errno)
	case keeper.SetupFailed:
		return failure(streamFault(&spec.Task, o.Errno), "the pilot cannot open the task's output streams: %v", o.Errno)
	case keeper.IsolationFailed:
		return failure(NodeFault, "%s%s", cannotIsolate, o.Problem)
	case keeper.CopyFailed:
		r.Fault = streamFault(&spec.Task, o.Errno)
		r.Reason = fmt.Sprintf("the pilot cannot save the task's output stream: %v", o.Errno)
	}
	if o.Survivors > 0 && r.Fault != Cancelled {
		r.Fault = NodeFault
		r.Reason = fmt.Sprintf("%d of the task's processes cannot be killed", o.Survivors)
	}
	return r
}

// streamFault says who is to blame if the files for a task's streams cannot be written. With Here, its user chose their place.
func streamFault(task *api.Task, errno syscall.Errno) Fault {
	ofNode := slices.Contains([]syscall.Errno{syscall.EIO, syscall.ESTALE, syscall.EMFILE, syscall.ENFILE}, errno)
	if errno == syscall.EFBIG || (task.Here && !ofNode) {
		return TaskFault
	}
	return NodeFault
}

// explainExit improves the reason of a task whose setup failed, or whose shell could not start a program.
func (s *Sandbox) explainExit(task *api.Task, command *keeper.Command, r *Result, o *keeper.Outcome) {
	stream := Stderr
	if command.Copies[Stderr] != "" && command.Copies[Stderr] == command.Copies[Stdout] {
		stream = Stdout
	}
	log := o.Logs[stream].From(0).Data
	if !s.blameSetup(task, r, log) {
		r.Reason = cmp.Or(explainShell(task, command, r.ExitCode, log), r.Reason)
	}
}

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }

func exitReason(status syscall.WaitStatus) string {
	if signal := status.Signal(); status.Signaled() {
		if name := unix.SignalName(signal); name != "" {
			return fmt.Sprintf("killed by %s (%v)", name, signal)
		}
		return fmt.Sprintf("killed by %v", signal)
	}
	reason := fmt.Sprintf("exited with code %d", status.ExitStatus())
	switch status.ExitStatus() {
	case exitNotFound:
		reason += ", which a shell gives when a command is not found"
	case exitCannotRun:
		reason += ", which a shell gives when a file is not executable"
	}
	return reason
}

func execFailure(command *keeper.Command, errno syscall.Errno) *Result {
	r := failure(TaskFault, "cannot run %q: %v", command.Argv[0], errno)
	r.ExitCode = exitCannotRun
	switch errno {
	case syscall.ENOENT:
		if _, err := os.Stat(command.Dir); err != nil {
			return failure(placeFault(command, command.Dir), "the task's folder has vanished: %v", err)
		}
		// The program was found a moment ago, so what is missing is its interpreter.
		r.ExitCode = exitNotFound
		r.Reason = fmt.Sprintf("cannot run %q: %s", command.Argv[0], missingInterpreter(command))
	case syscall.EACCES:
		var stat syscall.Statfs_t
		if syscall.Statfs(command.Path, &stat) == nil && stat.Flags&unix.ST_NOEXEC != 0 {
			r.Fault = placeFault(command, command.Path)
			r.Reason += ": its file system is mounted noexec"
		} else {
			r.Reason += ": make it executable with chmod +x"
		}
	case syscall.ENOEXEC:
		r.Reason += ": it may be built for another kind of machine"
	case syscall.EAGAIN, syscall.ENOMEM, syscall.EMFILE, syscall.ENFILE, syscall.EIO, syscall.ESTALE:
		r.Fault = NodeFault
	case syscall.ETXTBSY:
		r.Fault = placeFault(command, command.Path)
	}
	return r
}

// placeFault says who is to blame for what is wrong with a path: the node in the sandbox, and elsewhere the task that named it.
func placeFault(command *keeper.Command, path string) Fault {
	if strings.HasPrefix(path, command.DiskDir+"/") {
		return NodeFault
	}
	return TaskFault
}

// readStart returns the first bytes of a file in whose place a task may have put a link or a pipe.
func readStart(files hidden.Set, path string) ([]byte, error) {
	f, err := files.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, 256))
}

// interpreterLine returns what follows the #! on a script's first line.
func interpreterLine(program *keeper.Command) (line []byte, isScript bool) {
	head, _ := readStart(program.Isolation.Hidden, program.Path)
	line, _, _ = bytes.Cut(head, []byte("\n"))
	return bytes.CutPrefix(line, []byte("#!"))
}

func missingInterpreter(program *keeper.Command) string {
	line, isScript := interpreterLine(program)
	switch {
	case !isScript:
		return "the dynamic loader that it needs is not on this node"
	case bytes.HasSuffix(line, []byte("\r")):
		return "its #! line has a Windows line ending: convert the file with dos2unix"
	default:
		return fmt.Sprintf("its interpreter %q is not on this node", bytes.TrimSpace(line))
	}
}
