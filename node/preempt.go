package node

import (
	"context"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/node/runner"
)

// signals holds what the batch system has told a pilot.
type signals struct {
	// ending is closed once the pilot has been told to leave.
	ending <-chan struct{}
	// warnedAt is when it last got SIGUSR1, which also warns of a mere suspension and so does not end it.
	warnedAt atomic.Pointer[time.Time]
}

// watchSignals notes warnings until the pilot is done. ctx ends when the pilot is told to leave.
func watchSignals(ctx context.Context, p *pilot) *signals {
	s := &signals{ending: ctx.Done()}
	warnings := make(chan os.Signal, 1)
	signal.Notify(warnings, syscall.SIGUSR1)
	p.workers.Go(func() {
		defer signal.Stop(warnings)
		for {
			select {
			case <-warnings:
				s.warnedAt.Store(new(time.Now()))
			case <-p.ctx.Done():
				return
			}
		}
	})
	return s
}

func (s *signals) toldToLeave() bool {
	select {
	case <-s.ending:
		return true
	default:
		return false
	}
}

// warnedSince says whether the pilot has had a warning since a time.
func (s *signals) warnedSince(since time.Time) bool {
	last := s.warnedAt.Load()
	return last != nil && last.After(since)
}

// riskOf grades a task's end by the runner's evidence and by what its step says.
func (t *task) riskOf(result *runner.Result) attempt.Risk {
	return attempt.RiskOf(&t.Task.Adapt, attempt.Risk(result.Risk), result.Fault == runner.NodeFault)
}

// awaitSignal delays the report of a task that has ended, until the pilot is told to leave or the delay is over.
func (t *task) awaitSignal(result *runner.Result) {
	risk := t.riskOf(result)
	delay := attempt.ReportDelay(risk, result.Finished.Sub(result.Started), t.Feeds)
	if delay == 0 || t.runsAgain(result) {
		return
	}
	if t.pilot.storing.freesSlotDuringDelay(risk) {
		t.freeSlot()
	}
	stopped := t.ctx.Done()
	if result.Fault == runner.NoFault {
		stopped = t.leaseCtx.Done() // a move that comes too late leaves a success standing
	}
	timer := time.NewTimer(delay)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-stopped:
	case <-t.pilot.signals.ending:
	}
}

// runsAgain says whether a task has asked for another attempt by its exit code.
func (t *task) runsAgain(result *runner.Result) bool {
	return attempt.IsCheckpointExit(&t.Task.Adapt, result.ExitCode) && result.Fault == runner.TaskFault
}

// warned says whether a warning to the pilot may also be what ended a task. An earlier
// warning that reached the task has reached its keeper too, which reports it.
func (t *task) warned(result *runner.Result) bool {
	span := attempt.WarningSpan(t.riskOf(result), result.Finished.Sub(result.Started))
	return t.pilot.signals.warnedSince(result.Finished.Add(-span))
}
