package keeper

import (
	"bytes"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// minInspected is how long a command must run before its Exposure is read.
// The read would be a noticeable part of what a shorter one costs.
const minInspected = 5 * time.Millisecond

// batchSignals are the signals that can be caught and with which batch systems end or warn a job.
var batchSignals = []syscall.Signal{
	syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGXCPU, syscall.SIGUSR1, syscall.SIGUSR2,
}

// IsBatchSignal says whether batch systems end or warn a job with a signal.
func IsBatchSignal(signal syscall.Signal) bool {
	return signal == syscall.SIGKILL || slices.Contains(batchSignals, signal)
}

// Exposure says how a signal could have cut a process short without showing in its exit status.
// The kernel does not tell an unprivileged parent which signals a child received.
type Exposure int64

const (
	// Unexposed is a process that waited for no child and left every signal at its
	// default action, or one that ended too soon to be inspected.
	Unexposed Exposure = iota
	// Indirect is a process whose children may have been signalled, or that may
	// have removed a handler on its way out, as Python does.
	Indirect
	// Handles is a process that catches or blocks one of the batch signals.
	Handles
)

// hasEndedChild says whether a child waits to be reaped, and leaves it so.
func hasEndedChild() bool {
	var info unix.Siginfo
	err := unix.Waitid(unix.P_ALL, 0, &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT|unix.WALL, nil)
	return err != nil || info.Signo != 0
}

// exposureOf inspects a process. One that has ended keeps its signal masks until it is reaped.
func exposureOf(pid int) Exposure {
	// These are positions in /proc/PID/stat, counted from the field after the program's name.
	const (
		childFaultsField = 8
		blockedField     = 29
		ignoredField     = 30
		caughtField      = 31
	)
	var buffer [1024]byte
	stat := readHead("/proc/"+strconv.Itoa(pid)+"/stat", buffer[:])
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) <= caughtField {
		return Indirect
	}
	field := func(i int) uint64 {
		n, _ := strconv.ParseUint(string(fields[i]), 10, 64) // the kernel writes numbers
		return n
	}
	handled := field(caughtField) | field(blockedField)
	for _, signal := range batchSignals {
		// Every shell catches SIGINT, and unless it has a trap it then dies of it.
		if signal != syscall.SIGINT && handled&(1<<(signal-1)) != 0 {
			return Handles
		}
	}
	if handled|field(ignoredField)|field(childFaultsField) != 0 {
		return Indirect
	}
	return Unexposed
}
