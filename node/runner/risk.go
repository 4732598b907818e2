package runner

import (
	"bytes"
	"syscall"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
)

// SignalRisk grades the evidence that a batch system's signal ended a task early.
// A task's signals to itself leave the same evidence, so only a signal to the pilot can confirm it.
type SignalRisk int

const (
	// RiskLow means that nothing suggests a signal.
	RiskLow = SignalRisk(attempt.RiskLow)
	// RiskIndirect means that it exited with 0, but had children or may have removed a signal handler.
	RiskIndirect = SignalRisk(attempt.RiskIndirect)
	// RiskHigh means that it failed, has a handler for such a signal, or reported a child's death by one.
	RiskHigh = SignalRisk(attempt.RiskHigh)
	// RiskEvident means that its status is that of a death by such a signal, or that its keeper got one.
	RiskEvident = SignalRisk(attempt.RiskEvident)
)

// signalMessages are what shells and Python print when a batch signal ends a command.
var signalMessages = []string{"Terminated", "Killed", "Hangup", "Quit", "User defined signal", "CPU time limit exceeded", "KeyboardInterrupt"}

// signalRisk grades a task that ended by itself.
func signalRisk(exitCode int, o *keeper.Outcome) SignalRisk {
	switch {
	case exitCode > 128 && keeper.IsBatchSignal(syscall.Signal(exitCode-128)):
		return RiskEvident
	case exitCode != 0 || o.Exposure == keeper.Handles:
		return RiskHigh
	case o.Exposure == keeper.Unexposed:
		return RiskLow
	case mentionsSignal(&o.Logs[Stderr]) || mentionsSignal(&o.Logs[Stdout]):
		return RiskHigh
	}
	return RiskIndirect
}

// mentionsSignal looks for one of signalMessages in the last lines of a log.
func mentionsSignal(log *keeper.Log) bool {
	const lastBytes = 512
	end := log.Last(lastBytes)
	for _, message := range signalMessages {
		if bytes.Contains(end, []byte(message)) {
			return true
		}
	}
	return false
}
