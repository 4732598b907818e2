package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// The queue ends an attempt at once when its task is cancelled, but the attempt's
// logs come only with its pilot's outcome. This file gives them to the task.

// stoppedTask is the task that a revoked lease was for.
type stoppedTask struct {
	Job  int64 `cbor:"1,keyasint"`
	Task int32 `cbor:"2,keyasint"`
}

// stoppedJob returns the job that a revoked lease was for, unless that has been purged.
func (x *leaseTable) stoppedJob(l *lease) *job {
	if l.Stopped == nil {
		return nil
	}
	j, _ := x.state.jobs.Get(l.Stopped.Job)
	return j
}

// countStopping counts a revoked lease in or out of those that its task waits to hear from.
func (x *leaseTable) countStopping(l *lease, change int) {
	j := x.stoppedJob(l)
	if j == nil {
		return
	}
	j.stopping[l.Stopped.Task] += change
	if j.stopping[l.Stopped.Task] == 0 {
		delete(j.stopping, l.Stopped.Task)
	}
}

// keepLogs adds what a revoked lease's pilot reports to the record of that attempt.
func (x *leaseTable) keepLogs(l *lease, o *api.Outcome) {
	j := x.stoppedJob(l)
	if j == nil || o.Started == 0 {
		return
	}
	task := l.Stopped.Task
	r := j.record(task)
	var history []attempt
	if r != nil {
		history = slices.Clone(r.History)
	}
	i := slices.IndexFunc(history, func(a attempt) bool {
		return int(a.Number) == l.Attempt && a.Pilot == l.Pilot && a.Started == l.Started
	})
	isCancelled := j.phase(task) == cancelled && !j.hasResult(task)
	if i < 0 {
		if !isCancelled || r.attempts() >= l.Attempt {
			return
		}
		// It was cancelled before the queue heard that it had started.
		history = j.appendAttempt(history, attempt{
			Number: int32(l.Attempt), End: api.Evicted, Reason: "cancelled", Site: l.Site, Pilot: x.state.sites.sharedID(o.Pilot),
			Started: o.Started, Finished: o.Finished, Host: x.state.hostToStore(o.Pilot),
		})
		i = len(history) - 1
	}
	history[i].takeDetails(o)
	j.stepOf(task).notePeak(&history[i], o)
	r = j.edit(task)
	r.History = history
	// An evicted attempt's only outputs are the files that its standard streams went to.
	if isCancelled && i == len(history)-1 && o.End == api.Evicted {
		r.Outputs = o.Outputs
	}
}
