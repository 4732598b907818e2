package keeper

import (
	"encoding/binary"
	"errors"
	"io"
	"syscall"
	"time"
)

// Both ends of the socket are the same executable and nothing is stored, so
// messages carry no version.
const (
	msgRun     byte = iota + 1 // a Command; answered by msgOutcome
	msgStop                    // end the running command
	msgSuspend                 // stop its processes
	msgResume                  // continue them
	msgTail                    // a stream and an offset; answered by msgText unless the command has ended
	msgKill                    // end it at once, for having too many processes
	msgReady                   // the keeper has reserved its threads
	msgOutcome
	msgText
)

const (
	headerBytes = 5
	// MaxCommandBytes is more than Linux accepts for arguments and environment.
	MaxCommandBytes = 8 << 20
	maxMessageBytes = 2 * MaxCommandBytes
)

var errMalformed = errors.New("malformed message")

// Command is a program to run, and its limits. Zero means no limit.
type Command struct {
	Path      string
	Argv, Env []string
	Dir       string
	Stdin     string    // a file; empty for none
	Copies    [2]string // files that receive the whole of stdout and stderr
	// Cleanup is a program and its arguments, run with Env if the command did not succeed.
	Cleanup []string
	// Cores, unless empty, are the CPUs that it is pinned to.
	Cores []int

	Time, Grace time.Duration
	MemoryBytes int64
	DiskBytes   int64
	DiskDir     string // the folder that DiskBytes limits

	// ProcessLimit is its RLIMIT_NPROC, which counts all processes of the user.
	ProcessLimit int

	Isolation Isolation
}

// Cause says what ended a command.
type Cause int64

// The causes. Those that name an Errno set it in the Outcome.
const (
	Exited          Cause = iota // by itself, or by a signal from elsewhere
	Stopped                      // at the pilot's request
	Signalled                    // the keeper too was told to end, as a batch system tells a whole job
	OverTime                     // it passed Command.Time
	OverMemory                   // it passed Command.MemoryBytes
	OverDisk                     // it passed Command.DiskBytes
	OverProcesses                // the pilot called Kill
	StdinFailed                  // with Errno
	ExecFailed                   // with Errno
	SetupFailed                  // with Errno
	IsolationFailed              // with Problem
	CopyFailed                   // with Errno
)

// Outcome is how a command ended.
type Outcome struct {
	Cause     Cause
	Errno     syscall.Errno
	Problem   string
	Status    syscall.WaitStatus
	CPU       time.Duration
	PeakBytes int64
	UsedBytes int64 // of the resource whose limit was passed
	Survivors int64 // processes that SIGKILL did not end
	Threads   int   // processes and threads that had to be killed
	// Warned is when SIGTERM was sent, in Unix nanoseconds on the clock that stamps
	// files, if some process was set to catch it and all ended without SIGKILL.
	Warned int64
	// Exposure is that of the first process, as it was when it ended.
	Exposure Exposure
	Logs     [2]Log
}

// codec writes or reads fields, so that one method lists a message's fields for both.
type codec struct {
	data    []byte
	reading bool
	bad     bool
}

func newMessage(kind byte, buffer []byte) *codec {
	return &codec{data: append(buffer[:0], kind, 0, 0, 0, 0)}
}

func (c *codec) send(w io.Writer) error {
	binary.LittleEndian.PutUint32(c.data[1:], uint32(len(c.data)-headerBytes))
	_, err := w.Write(c.data)
	return err
}

func receive(r io.Reader) (kind byte, body *codec, err error) {
	var header [headerBytes]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return 0, nil, err
	}
	size := binary.LittleEndian.Uint32(header[1:])
	if size > maxMessageBytes {
		return 0, nil, errMalformed
	}
	body = &codec{data: make([]byte, size), reading: true}
	_, err = io.ReadFull(r, body.data)
	return header[0], body, err
}

func number[T ~int64 | ~int | ~uint32 | ~uintptr](c *codec, v *T) {
	if !c.reading {
		c.data = binary.AppendVarint(c.data, int64(*v))
		return
	}
	x, n := binary.Varint(c.data)
	if n <= 0 {
		c.bad = true
		return
	}
	*v = T(x)
	c.data = c.data[n:]
}

// length handles the count of something whose elements each take at least a byte.
func (c *codec) length(n int) int {
	number(c, &n)
	if c.reading && (n < 0 || n > len(c.data)) {
		c.bad = true
		return 0
	}
	return n
}

func text[T string | []byte](c *codec, v *T) {
	n := c.length(len(*v))
	if c.reading {
		*v = T(c.data[:n:n])
		c.data = c.data[n:]
	} else {
		c.data = append(c.data, *v...)
	}
}

func list(c *codec, v *[]string) {
	n := c.length(len(*v))
	if c.reading {
		*v = make([]string, n)
	}
	for i := range *v {
		text(c, &(*v)[i])
	}
}

func numbers(c *codec, v *[]int) {
	n := c.length(len(*v))
	if c.reading {
		*v = make([]int, n)
	}
	for i := range *v {
		number(c, &(*v)[i])
	}
}

func (m *Command) fields(c *codec) {
	text(c, &m.Path)
	list(c, &m.Argv)
	list(c, &m.Env)
	text(c, &m.Dir)
	text(c, &m.Stdin)
	text(c, &m.Copies[0])
	text(c, &m.Copies[1])
	list(c, &m.Cleanup)
	numbers(c, &m.Cores)
	number(c, &m.Time)
	number(c, &m.Grace)
	number(c, &m.MemoryBytes)
	number(c, &m.DiskBytes)
	text(c, &m.DiskDir)
	number(c, &m.ProcessLimit)
	m.Isolation.fields(c)
}

func (m *Outcome) fields(c *codec) {
	number(c, &m.Cause)
	number(c, &m.Errno)
	text(c, &m.Problem)
	number(c, &m.Status)
	number(c, &m.CPU)
	number(c, &m.PeakBytes)
	number(c, &m.UsedBytes)
	number(c, &m.Survivors)
	number(c, &m.Threads)
	number(c, &m.Warned)
	number(c, &m.Exposure)
	for i := range m.Logs {
		text(c, &m.Logs[i].head)
		text(c, &m.Logs[i].tail)
		number(c, &m.Logs[i].size)
	}
}

// Text is part of a stream, and the offset at which the stream goes on.
type Text struct {
	Data []byte
	Next int64
}

func (m *Text) fields(c *codec) {
	text(c, &m.Data)
	number(c, &m.Next)
}

type tailRequest struct {
	stream int
	offset int64
}

func (m *tailRequest) fields(c *codec) {
	number(c, &m.stream)
	number(c, &m.offset)
}
