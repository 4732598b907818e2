package sim

import (
	"time"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file follows an execution from the start of its processes to its outcome.
// Package attempt makes the decisions, as it does for a real pilot.

// These are the reasons given by a task that the scenario has fail, or pass its memory limit.
const (
	ownFailure = "exit status 1"
	overMemory = "passed its memory limit"
)

// A task ends like this on a broken pilot.
const (
	brokenFailure = "exit status 127"
	notFound      = 127
	brokenRunTime = 10 * time.Millisecond
)

func (x *execution) start() {
	p := x.pilot
	if p.world.now > x.detail.beganAt {
		if change := p.core.Recheck(p.now(), x.lease, p.info.DiskBytes); change != "" {
			x.stop(site.Stop{Move: true, Reason: change})
			return
		}
	}
	p.world.started(x)
	x.detail.outcome.Started = p.now().UnixNano()
	takes, exit := x.firstExit(x.plan())
	x.then(takes, func() { x.processesEnd(exit) })
}

// firstExit returns when and how the processes end, if their work would take so long.
func (x *execution) firstExit(takes time.Duration) (time.Duration, attempt.Exit) {
	const killedBySIGTERM = 143
	work := x.step.work
	if x.pilot.broken {
		return brokenRunTime, attempt.Exit{Code: notFound}
	}
	var exit attempt.Exit
	if code := x.step.Adapt.CheckpointExit; code != 0 && work.ExitAfter > 0 && work.ExitAfter < takes {
		takes = work.ExitAfter
		exit.Code = code
	}
	if limit := x.detail.Needs.MemoryBytes; limit > 0 && work.MemoryBytes > limit {
		// Its memory grows steadily while it runs.
		takes = time.Duration(float64(takes) * float64(limit) / float64(work.MemoryBytes))
		exit = attempt.Exit{Code: killedBySIGTERM, OverMemory: true}
	}
	return takes, exit
}

// processesEnd notes how the processes ended, and delays the report in case a signal to the pilot follows.
func (x *execution) processesEnd(exit attempt.Exit) {
	p := x.pilot
	w := p.world
	d := x.detail
	if d.stopped || d.endedAt > 0 {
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
	switch {
	case x.hasDeadPartner():
		exit = attempt.Exit{Code: 1}
		d.outcome.End = api.Failed
		d.outcome.Reason = nodeFailure
		observed = attempt.RiskHigh
	case exit.OverMemory:
		d.outcome.End = api.Failed
		d.outcome.Reason = overMemory
		observed = attempt.RiskLow // its own pilot ended it
	case attempt.IsCheckpointExit(&d.Task.Adapt, exit.Code):
		d.outcome.End = api.Failed
		x.conclude(exit) // it runs again whether or not a signal follows
		return
	case p.broken:
		d.outcome.End = api.Failed
		d.outcome.Reason = brokenFailure
		observed = attempt.RiskHigh
	case w.chance(x.step.work.Failures):
		exit.Code = 1
		d.outcome.End = api.Failed
		d.outcome.Reason = ownFailure
		observed = attempt.RiskHigh
	}
	risk := attempt.RiskOf(&d.Task.Adapt, observed, false)
	delay := attempt.ReportDelay(risk, time.Duration(d.outcome.Finished-d.outcome.Started), d.Feeds)
	if delay > 0 && attempt.FreesSlotDuringDelay(risk, &p.storing) {
		x.freeSlot()
	}
	x.then(delay, func() { x.conclude(exit) })
}

// conclude settles the outcome of an execution whose processes have ended, and stores its files.
func (x *execution) conclude(exit attempt.Exit) {
	p := x.pilot
	d := x.detail
	if d.stopped {
		return // its lease was revoked meanwhile
	}
	if p.toldToLeave {
		d.outcome.End = api.Evicted
		d.outcome.Reason = "its pilot left: it was told to"
		exit.PilotSignalled = true
	}
	next := attempt.Conclude(&d.Task.Adapt, d.Needs, exit, &d.outcome)
	afterSaving := func() {
		if next.Restart {
			attempt.LimitRestarts(&d.Task, x.attempt, d.outcome.Saved, &d.outcome)
		}
		x.report()
	}
	hasWrittenCheckpoint := len(d.Task.Adapt.Checkpoint) > 0 && d.endedAt > d.workFrom
	if next.Save && hasWrittenCheckpoint {
		x.save(afterSaving)
	} else {
		afterSaving()
	}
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
