package sim

import (
	"time"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file follows an execution from the start of its processes to its outcome.
// Package attempt makes the decisions, as it does for a real pilot.

// ownFailure is the reason given by a task that the scenario has fail.
const ownFailure = "exit status 1"

func (x *execution) start() {
	p := x.pilot
	p.world.started(x)
	x.detail.outcome.Started = p.now().UnixNano()
	x.then(x.plan(), x.processesEnd)
}

// processesEnd notes how the processes ended, and delays the report in case a signal to the pilot follows.
func (x *execution) processesEnd() {
	p := x.pilot
	w := p.world
	d := x.detail
	if d.stopped {
		return
	}
	d.endedAt = w.now
	d.outcome.Finished = p.now().UnixNano()
	for range x.cores() {
		p.freed = append(p.freed, w.now)
	}
	p.freed = p.freed[max(0, len(p.freed)-p.info.Cpus):]

	d.outcome.End = api.Succeeded
	observed := attempt.RiskIndirect // that of a shell script or a Python program
	if w.chance(x.step.work.Failures) {
		d.outcome.End = api.Failed
		d.outcome.Reason = ownFailure
		observed = attempt.RiskHigh
	}
	risk := attempt.RiskOf(&d.Task.Adapt, observed, false)
	delay := attempt.ReportDelay(risk, time.Duration(d.outcome.Finished-d.outcome.Started))
	if delay > 0 && attempt.FreesSlotDuringDelay(risk, &p.storing) {
		x.freeSlot()
	}
	x.then(delay, x.conclude)
}

// conclude settles the outcome of an execution whose processes have ended, and stores its files.
func (x *execution) conclude() {
	p := x.pilot
	d := x.detail
	if d.stopped {
		return // its lease was revoked meanwhile
	}
	if p.toldToLeave {
		d.outcome.End = api.Evicted
		d.outcome.Reason = "its pilot left: it was told to"
	}
	x.report()
}

// report hands the core the outcome, once the outputs of a success are stored.
func (x *execution) report() {
	p := x.pilot
	end := x.detail.outcome.End
	if end == api.Failed {
		x.task().failures++
		x.task().failedAt = p.world.now
	}
	if end != api.Succeeded {
		x.finish(end)
		return
	}
	x.storing = p.storing.Enter()
	if x.storing {
		x.freeSlot()
	}
	x.store(x.makeOutputs())
}

// freeSlot lets the next task start while this one is not yet reported.
func (x *execution) freeSlot() {
	x.exit()
	x.pilot.core.Exited(x.pilot.now(), x.lease)
}
