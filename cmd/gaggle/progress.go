package main

import (
	"context"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/await"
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

// awaitJob is await.Job with its progress on stderr.
func awaitJob(ctx context.Context, queue *api.Client, id int64, check func(api.JobStatus) error) (api.JobStatus, error) {
	interval := time.Second
	if onTerminal() {
		interval = 200 * time.Millisecond
	}
	var meter jobMeter
	defer meter.end()
	return await.Job(ctx, queue, id, interval, &meter, check)
}

// jobMeter shows the progress of a job. It implements await.Progress.
type jobMeter struct {
	bar      *progressbar.ProgressBar // nil until the first Show
	lastLine time.Time                // when it last printed a line, for want of a terminal
}

func (m *jobMeter) Show(job api.JobStatus) {
	if m.bar == nil {
		m.bar = newBar(int64(job.Tasks.Total()), "", progressbar.OptionShowIts(), progressbar.OptionSetItsString("tasks"))
		m.lastLine = time.Now()
	}
	description := count(job.Tasks.Running) + " running"
	if job.Tasks.Failed > 0 {
		description += ", " + count(job.Tasks.Failed) + " failed"
	}
	m.bar.Describe(description)
	if total := max(job.Tasks.Total(), 1); total != m.bar.GetMax() {
		m.bar.ChangeMax(total) // a step has grown
	}
	_ = m.bar.Set(job.Tasks.Ended())
	if !onTerminal() && time.Since(m.lastLine) > plainProgressEvery {
		say("job %d: %s", job.ID, countsText(job.Tasks))
		m.lastLine = time.Now()
	}
}

func (m *jobMeter) QueueAway(err error) {
	_ = m.bar.Clear()
	warn("%v; still waiting", err)
}

func (m *jobMeter) end() {
	if m.bar != nil {
		_ = m.bar.Finish()
	}
}
