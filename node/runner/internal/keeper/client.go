package keeper

import (
	"bufio"
	"os"
	"syscall"
	"time"
)

// Keeper is the pilot's handle on a keeper process.
//
// One goroutine calls Run and then Wait. Meanwhile others may call Stop, Suspend,
// Resume and Tail. The caller lets only one of them, or Run, send at a time.
type Keeper struct {
	process *os.Process
	socket  *os.File
	in      *bufio.Reader
	buffer  []byte
}

// Start starts a keeper that removes the folder root if this process dies.
func Start(root string) (*Keeper, error) {
	ends, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	_ = syscall.SetNonblock(ends[0], true)
	ours := os.NewFile(uintptr(ends[0]), processName)
	theirs := os.NewFile(uintptr(ends[1]), "pilot")
	defer theirs.Close()
	// This path works even after an upgrade has replaced the executable.
	process, err := os.StartProcess("/proc/self/exe", []string{processName}, &os.ProcAttr{
		Dir:   "/",
		Env:   []string{rootVariable + "=" + root, "GOMAXPROCS=1", "GODEBUG=asyncpreemptoff=1"},
		Files: []*os.File{nil, nil, os.Stderr, socketFD: theirs},
		Sys:   &syscall.SysProcAttr{Setsid: true},
	})
	if err != nil {
		_ = ours.Close()
		return nil, err
	}
	return &Keeper{process: process, socket: ours, in: bufio.NewReader(ours), buffer: make([]byte, 0, 2048)}, nil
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
	_ = k.socket.SetReadDeadline(time.Now().Add(grace + 2*KillPatience + cleanupPatience))
	return newMessage(msgStop, nil).send(k.socket)
}

// Reset readies a keeper for another command after Stop.
func (k *Keeper) Reset() { _ = k.socket.SetReadDeadline(time.Time{}) }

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
	_ = k.process.Kill()
	_, _ = k.process.Wait()
	_ = k.socket.Close()
}

// Abandon ends a keeper that failed during a command, and those of the command's
// processes that can still be found. Their environment held the entry mark.
func (k *Keeper) Abandon(mark string) {
	// Until the keeper is reaped, no other session can get its id.
	killStrays(k.process.Pid, mark)
	k.Close()
}
