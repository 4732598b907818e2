// Package await waits for the queue to report that a job has ended, or that stopped tasks have.
package await

import (
	"context"
	"errors"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Progress shows a user how a wait for a job goes.
type Progress interface {
	// Show gets the job's latest status before each request.
	Show(api.JobStatus)
	// QueueAway is called once at the start of each outage.
	QueueAway(error)
}

// Job waits for a job to end, and asks for its status at least once in every interval.
// Once it has reached the queue, it keeps trying through any outage.
// It passes each new status of the active job to check, which may be nil, and whose error ends the wait.
func Job(ctx context.Context, queue *api.Client, id int64, interval time.Duration, progress Progress, check func(api.JobStatus) error) (api.JobStatus, error) {
	job, err := queue.Job(ctx, id)
	if err != nil {
		return job, err
	}
	away := false
	for job.State == api.JobActive {
		progress.Show(job)
		next, err := queue.Await(ctx, id, interval)
		if errors.Is(err, api.ErrUnreachable) {
			if !away {
				progress.QueueAway(err)
			}
			away = true
			continue
		}
		if err != nil {
			return job, err
		}
		job = next
		away = false
		if check != nil && job.State == api.JobActive {
			if err := check(job); err != nil {
				return job, err
			}
		}
	}
	return job, nil
}
