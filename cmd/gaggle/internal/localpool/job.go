package localpool

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"time"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/diagnose"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// JobKey is the same for two runs only if their jobs and all their input files are.
// A run that submits its job under this key resumes that of an interrupted run.
func JobKey(job *api.Job) string {
	text, _ := json.Marshal(job) // plain values always encode
	return "run " + api.CID(sha256.Sum256(text))
}

// CancelOtherJobs cancels, with a warning, each active job that an earlier run has left under another key.
func (p *Pool) CancelOtherJobs(ctx context.Context, key string, warn func(string)) error {
	jobs, err := p.Queue.Jobs(ctx)
	if err != nil {
		return err
	}
	for _, job := range jobs {
		if job.State != api.JobActive || job.Key == key {
			continue
		}
		warn("the job or its inputs have changed since the interrupted run, so it starts afresh")
		if err := p.cancel(ctx, job.ID); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pool) cancel(ctx context.Context, job int64) error {
	_, err := p.Queue.Control(ctx, api.Control{Action: api.Cancel, Selection: api.Selection{Job: job}})
	return err
}

// stuckAfter leaves time for attributes that tasks have published to take effect.
const stuckAfter = time.Second

// Watchdog keeps a run from waiting for ever, since no other pilot will join a private pool.
type Watchdog struct {
	pool     *Pool
	givingUp func(api.Wait)
	// counts are the job's at the last Check. They have been the same from since on.
	counts api.Counts
	since  time.Time
}

// Watchdog returns one for a job of the pool. Before it cancels the job, it calls givingUp with each reason.
func (p *Pool) Watchdog(givingUp func(api.Wait)) *Watchdog {
	return &Watchdog{pool: p, givingUp: givingUp}
}

// Check cancels the job if nothing of it runs and nothing can. It fails if the pool has broken.
func (w *Watchdog) Check(ctx context.Context, job api.JobStatus) error {
	return cmp.Or(w.pool.Err(), w.cancelIfStuck(ctx, job))
}

func (w *Watchdog) cancelIfStuck(ctx context.Context, job api.JobStatus) error {
	if job.Tasks != w.counts {
		w.counts = job.Tasks
		w.since = time.Now()
	}
	if job.Tasks.Running > 0 || job.Tasks.Ready == 0 || time.Since(w.since) < stuckAfter {
		return nil
	}
	waits, err := diagnose.Why(ctx, w.pool.Queue, api.Selection{Job: job.ID})
	if err != nil {
		return err
	}
	var reasons []api.Wait
	for _, wait := range waits {
		if wait.State != api.TaskReady && wait.State != api.TaskRunning {
			continue
		}
		if !diagnose.NeedsOtherPilots(wait) {
			return nil
		}
		reasons = append(reasons, wait)
	}
	if len(reasons) == 0 {
		return nil
	}
	for _, reason := range reasons {
		w.givingUp(reason)
	}
	return w.pool.cancel(ctx, job.ID)
}
