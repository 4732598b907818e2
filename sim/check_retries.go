package sim

import (
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// This file checks that a task fails exactly as often as its retries and the queue's logged free runs allow.

// loggedTask is a task as the queue's log names it.
type loggedTask struct {
	job    int64
	number int32
}

// retryLedger follows the failures that count against each task's retries.
type retryLedger struct {
	tasks   map[api.LeaseID]loggedTask
	charged map[api.TaskID]int
	refunds map[loggedTask]int
	// entered holds the leases whose failure has been entered, since a master may report one twice.
	entered map[api.LeaseID]bool
}

func newRetryLedger() retryLedger {
	return retryLedger{
		tasks: map[api.LeaseID]loggedTask{}, entered: map[api.LeaseID]bool{},
		charged: map[api.TaskID]int{}, refunds: map[loggedTask]int{},
	}
}

// countFailures enters a command's failures and refunds in the ledger.
func (c *checker) countFailures(schedule *state.Schedule) {
	if !c.poolIsSound() {
		return
	}
	ledger := &c.retries
	for _, grant := range schedule.Grants {
		ledger.tasks[grant.Lease] = loggedTask{grant.Job, grant.Task}
	}
	if schedule.Review != nil {
		for _, refund := range schedule.Review.Refunds {
			ledger.refunds[loggedTask{refund.Task.Job, refund.Task.Task}] += int(refund.Failures)
		}
	}
	for _, report := range schedule.Reports {
		for _, outcome := range report.Report.Outcomes {
			x := c.executions[outcome.Lease]
			if x == nil || outcome.End != api.Failed || ledger.entered[outcome.Lease] {
				continue
			}
			ledger.entered[outcome.Lease] = true
			ledger.charged[x.id()]++
		}
	}
}

// mayRetry checks that a task which begins has a retry left.
func (c *checker) mayRetry(x *execution) {
	if !c.poolIsSound() || x.step.Adapt.Backup { // a failure beside a running backup is free
		return
	}
	// A new chunk's lease names the task that it was cut from, but then it has no failures yet.
	charged := c.retries.charged[x.id()] - c.retries.refunds[c.retries.tasks[x.lease]]
	if charged > x.step.Retries {
		c.violate("retries", "%s runs again after %d failures that count, with %d retries allowed", x.id(), charged, x.step.Retries)
	}
}
