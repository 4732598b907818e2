package main

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Without a terminal, a long wait prints a line this often.
const plainProgressEvery = 30 * time.Second

func onTerminal() bool { return term.IsTerminal(int(os.Stderr.Fd())) && os.Getenv("TERM") != "dumb" }

// newBar returns a bar with rate and time left, which shows only on a terminal. It uses no colour.
func newBar(total int64, description string, options ...progressbar.Option) *progressbar.ProgressBar {
	return progressbar.NewOptions64(max(total, 1), append(options,
		progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetVisibility(onTerminal()),
		progressbar.OptionSetDescription(description), progressbar.OptionShowCount(), progressbar.OptionSetPredictTime(true),
		progressbar.OptionSetWidth(20), progressbar.OptionThrottle(80*time.Millisecond), progressbar.OptionClearOnFinish(),
	)...)
}

// byteMeter shows the progress of transfers. It implements transfer.Meter.
type byteMeter struct{ bar *progressbar.ProgressBar }

func (m *byteMeter) Begin(what string, total int64) {
	m.End()
	m.bar = newBar(total, what, progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true))
}

// Add ignores the bar's errors, which are a full bar and a closed terminal.
func (m *byteMeter) Add(n int64) { _ = m.bar.Add64(n) }

func (m *byteMeter) End() {
	if m.bar != nil {
		_ = m.bar.Finish()
	}
}

// awaitJob waits for a job to end, and shows its progress. Once it has reached the
// queue it outlasts any outage. It passes each status of the active job to watch,
// which may be nil.
func awaitJob(ctx context.Context, queue *api.Client, id int64, watch func(api.JobStatus) error) (api.JobStatus, error) {
	job, err := queue.Job(ctx, id)
	if err != nil || job.State != api.JobActive {
		return job, err
	}
	bar := newBar(int64(job.Tasks.Total()), "", progressbar.OptionShowIts(), progressbar.OptionSetItsString("tasks"))
	defer func() { _ = bar.Finish() }()
	every := time.Second
	if onTerminal() {
		every = 200 * time.Millisecond
	}
	said := time.Now()
	away := false
	for job.State == api.JobActive {
		description := count(job.Tasks.Running) + " running"
		if job.Tasks.Failed > 0 {
			description += ", " + count(job.Tasks.Failed) + " failed"
		}
		bar.Describe(description)
		if total := max(job.Tasks.Total(), 1); total != bar.GetMax() {
			bar.ChangeMax(total) // a step has grown
		}
		_ = bar.Set(job.Tasks.Ended())
		if !onTerminal() && time.Since(said) > plainProgressEvery {
			say("job %d: %s", id, countsText(job.Tasks))
			said = time.Now()
		}
		next, err := queue.Await(ctx, id, every)
		if errors.Is(err, api.ErrUnreachable) {
			if !away {
				_ = bar.Clear()
				warn("%v; still waiting", err)
			}
			away = true
			continue
		} else if err != nil {
			return job, err
		}
		job = next
		away = false
		if watch != nil && job.State == api.JobActive {
			if err := watch(job); err != nil {
				return job, err
			}
		}
	}
	return job, nil
}

// jobOutcome is the error with which a command ends unless its job is done, or may yet be.
func jobOutcome(job api.JobStatus) error {
	onItsWay := job.State == api.JobActive && job.Tasks.Failed+job.Tasks.Cancelled == 0
	if job.State == api.JobDone || onItsWay {
		return nil
	}
	return exitError{status: exitJobFailed}
}
