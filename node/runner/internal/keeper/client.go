package keeper

import (
	"bufio"
	"os"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/awake"
)

// smallRuntime is the environment that gives a keeper or a helper the fewest threads and signals.
var smallRuntime = []string{"GOMAXPROCS=1", "GODEBUG=asyncpreemptoff=1"}

// Keeper is the pilot's handle on a keeper process.
//
// One goroutine calls Run and then Wait. Meanwhile others may call Stop, Kill, Suspend,
// Resume and Tail. The caller lets only one of them, or Run, send at a time.
type Keeper struct {
	process *os.Process
	socket  *os.File
	in      *bufio.Reader
	buffer  []byte
	// mark is a number that all of its descendants carry, or zero.
	mark uint64
	// silence runs from Stop until Reset or Close.
	silence *awake.Timer
}

// Start starts a keeper that removes the folder root if this process dies. With reserve, the keeper
// makes all the threads that it will need, and Start waits for that. Its error is EAGAIN if there are none.
func Start(root string, reserve bool) (*Keeper, error) {
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	_ = syscall.SetNonblock(ends[0], true)
	ours := os.NewFile(uintptr(ends[0]), processName)
	theirs := os.NewFile(uintptr(ends[1]), "pilot")
	env := append([]string{rootVariable + "=" + root}, smallRuntime...)
	files := []*os.File{nil, nil, os.Stderr, socketFD: theirs}
	if reserve {
		env = append(env, reserveVariable+"=1")
		// The runtime prints pages if it is refused a thread, though the caller will just try again.
		files = []*os.File{socketFD: theirs, laterStderrFD: os.Stderr}
	}
	// This path works even after an upgrade has replaced the executable.
	process, err := os.StartProcess("/proc/self/exe", []string{processName}, &os.ProcAttr{
		Dir:   "/",
		Env:   env,
		Files: files,
		// It stays in the pilot's session, by which PBS finds a job's processes.
		Sys: &syscall.SysProcAttr{Setpgid: true},
	})
	_ = theirs.Close()
	if err != nil {
		_ = ours.Close()
		return nil, err
	}
	k := &Keeper{process: process, socket: ours, in: bufio.NewReader(ours), buffer: make([]byte, 0, 2048), mark: setMark(process.Pid)}
	if reserve && !k.awaitReady() {
		k.Close()
		return nil, os.NewSyscallError("starting a keeper", syscall.EAGAIN)
	}
	return k, nil
}

func (k *Keeper) awaitReady() bool {
	_ = k.socket.SetReadDeadline(time.Now().Add(time.Minute))
	defer k.Reset()
	kind, _, err := receive(k.in)
	return err == nil && kind == msgReady
}

// Run sends a command. If it fails, the command has not started.
func (k *Keeper) Run(command *Command) error {
	message := newMessage(msgRun, k.buffer)
	command.fields(message)
	return message.send(k.socket)
}

// Wait returns the command's outcome. Until then it hands the answers to Tail to onText.
func (k *Keeper) Wait(onText func(Text)) (*Outcome, error) {
	for {
		kind, body, err := receive(k.in)
		if err != nil {
			return nil, err
		}
		if kind == msgText {
			var text Text
			text.fields(body)
			onText(text)
			continue
		}
		outcome := new(Outcome)
		outcome.fields(body)
		if body.bad || kind != msgOutcome {
			return nil, errMalformed
		}
		return outcome, nil
	}
}

// Stop ends the command. Wait fails if the keeper is silent for longer than that can take.
func (k *Keeper) Stop(grace time.Duration) error {
	k.silence = awake.AfterFunc(grace+2*KillPatience+cleanupPatience, func() { _ = k.socket.SetReadDeadline(time.Now()) })
	return newMessage(msgStop, nil).send(k.socket)
}

// Kill ends the command without grace, for having too many processes.
func (k *Keeper) Kill() error { return newMessage(msgKill, nil).send(k.socket) }

// Reset readies a keeper for another command after Stop.
func (k *Keeper) Reset() {
	if k.silence != nil {
		k.silence.Stop()
	}
	_ = k.socket.SetReadDeadline(time.Time{})
}

// Suspend stops the command's processes and its clock.
func (k *Keeper) Suspend() error { return newMessage(msgSuspend, nil).send(k.socket) }

// Resume undoes Suspend.
func (k *Keeper) Resume() error { return newMessage(msgResume, nil).send(k.socket) }

// Tail asks for stream 0 (stdout) or 1 (stderr) from an offset on.
// No answer comes if the command ends first.
func (k *Keeper) Tail(stream int, offset int64) error {
	message := newMessage(msgTail, nil)
	(&tailRequest{stream, offset}).fields(message)
	return message.send(k.socket)
}

// Close ends a keeper that has no command.
func (k *Keeper) Close() {
	k.Reset()
	_ = k.process.Kill()
	_, _ = k.process.Wait()
	_ = k.socket.Close()
}

// Abandon ends a keeper that failed during a command, and those of the command's
// processes that can still be found. Their environment held the given entry.
func (k *Keeper) Abandon(entry string) {
	killStrays(k.process.Pid, k.mark, entry)
	k.Close()
}
