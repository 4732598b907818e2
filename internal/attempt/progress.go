// Package attempt holds a pilot's decisions about one run of a task: whether it is
// too slow, how long its report waits, when its slot is free, and what follows its end.
//
// It is a pure core. The real pilot (package node) and the simulator both call it.
package attempt

import (
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxSlowMoves is the last attempt that is migrated for being slow. After that, no pilot seems to suit the task.
const maxSlowMoves = 10

// Progress decides when an attempt gets on too slowly, and must migrate.
type Progress struct {
	// The progress must grow by minGrowth in each period. A zero period means that it is not watched.
	minGrowth float64
	period    time.Duration
	// awaitsBaseline is set until the first report of an attempt that started from a checkpoint.
	awaitsBaseline bool
	latest         float64
	// The present period began at periodStart, when the progress was baseline.
	periodStart time.Time
	baseline    float64
}

// NewProgress starts to watch a task's attempt with that number, counted from 1.
func NewProgress(task *api.Task, number int, now time.Time) Progress {
	p := Progress{minGrowth: task.Adapt.MinProgress, awaitsBaseline: isRestored(task), periodStart: now}
	if number <= maxSlowMoves {
		p.period = task.Adapt.Per
	}
	return p
}

// isRestored says whether an attempt starts from a checkpoint.
func isRestored(task *api.Task) bool {
	for i := range task.Inputs {
		if task.Inputs[i].Restored {
			return true
		}
	}
	return false
}

// Report takes the progress that the task states.
func (p *Progress) Report(now time.Time, progress float64) {
	p.latest = progress
	if p.awaitsBaseline { // earlier attempts made this much
		p.awaitsBaseline = false
		p.startPeriod(now)
	}
}

// Extend lengthens the present period by a time in which the pilot kept the task from running.
func (p *Progress) Extend(by time.Duration) { p.periodStart = p.periodStart.Add(by) }

// Deadline returns the end of the present period, and false if the attempt is not watched.
func (p *Progress) Deadline() (time.Time, bool) { return p.periodStart.Add(p.period), p.period != 0 }

// Check says whether the attempt must migrate now, and why. It starts a new period
// if the progress has grown enough, or if the task is suspended.
func (p *Progress) Check(now time.Time, suspended bool) (reason string, migrate bool) {
	deadline, watched := p.Deadline()
	if !watched {
		return "", false
	}
	if suspended || p.latest-p.baseline >= p.minGrowth {
		p.startPeriod(now)
		return "", false
	}
	if now.Before(deadline) {
		return "", false
	}
	return fmt.Sprintf("its progress grew by less than %v in %v", p.minGrowth, p.period), true
}

func (p *Progress) startPeriod(now time.Time) {
	p.periodStart = now
	p.baseline = p.latest
}
