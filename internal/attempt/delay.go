package attempt

import (
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A batch system signals the processes of a job one by one, so a task may have ended,
// with any status, before its pilot gets the signal. The pilot therefore delays a task's
// report, by more the longer the task ran and the more there is to suggest a signal.
const (
	// maxReportDelay is how much later than its tasks a pilot may get a batch system's signal.
	maxReportDelay = time.Second
	// maxFeederDelay takes its place for a success with no sign of a signal, if other tasks wait for its files.
	maxFeederDelay = 100 * time.Millisecond
	// minReportDelay is the shortest delay that is worth a timer and a message to the master.
	minReportDelay = 5 * time.Millisecond
)

// CheckpointGrace is how long a task with a checkpoint has to write it after SIGTERM.
const CheckpointGrace = 20 * time.Second

// Risk grades the evidence that a batch system's signal ended a task early.
type Risk int

// The grades, in rising order. runner.SignalRisk says what evidence gives each.
const (
	RiskLow Risk = iota
	RiskIndirect
	RiskHigh
	RiskEvident
)

// RiskOf adds what a task's step says to the risk that its processes showed.
func RiskOf(adapt *api.Adapt, observed Risk, nodeFault bool) Risk {
	if nodeFault {
		return RiskEvident // a batch system may have killed its keeper or removed its folder
	}
	if len(adapt.Checkpoint) > 0 {
		return max(observed, RiskHigh) // it is meant to catch SIGTERM
	}
	return observed
}

// ReportDelay is how long to wait for a signal to the pilot after a task that ran for so long.
// feeds says that other tasks wait for its files.
func ReportDelay(risk Risk, ran time.Duration, feeds bool) time.Duration {
	var delay time.Duration
	switch risk {
	case RiskLow:
		delay = ran / 50
	case RiskIndirect:
		delay = ran / 4
	case RiskHigh:
		delay = ran * 10
	case RiskEvident:
		delay = maxReportDelay
	}
	if feeds && risk < RiskHigh {
		delay = min(delay, maxFeederDelay)
	}
	if delay < minReportDelay {
		return 0
	}
	return min(delay, maxReportDelay)
}

// FreesSlotDuringDelay says whether the next task may start while a report is delayed.
// After an evident signal it may not, since the pilot is likely to go. The other delays
// are at most ten times the task's run, which bounds how many tasks wait at once.
func FreesSlotDuringDelay(risk Risk, storing *Storing) bool {
	return risk != RiskEvident && storing.HasRoom()
}

// WarningSpan is how long before a task's end a warning to its pilot may have been the cause of that end.
func WarningSpan(risk Risk, ran time.Duration) time.Duration {
	if risk >= RiskHigh {
		return min(CheckpointGrace, ran) // its handler may have taken a while
	}
	return min(maxReportDelay, ran)
}
