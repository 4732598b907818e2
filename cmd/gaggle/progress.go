package main

import (
	"context"
	"math"
	"os"
	"strconv"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/await"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/screen"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// Without a terminal, a long wait prints a line this often.
	plainProgressEvery = 30 * time.Second
	redrawEvery        = 80 * time.Millisecond
	// usualColumns stands for the width of a terminal that states none.
	usualColumns = 80
)

// statusLine is stderr. A message that is written through it erases the progress bar first.
var statusLine = &screen.Line{Out: os.Stderr, Columns: terminalColumns}

func onTerminal() bool { return isTerminal(os.Stderr) && os.Getenv("TERM") != "dumb" }

func terminalColumns() int {
	columns, _, err := term.GetSize(int(os.Stderr.Fd()))
	if err != nil || columns == 0 {
		return usualColumns
	}
	return columns
}

// bar shows progress with the time left and a rate, only on a terminal. It uses no colour.
type bar struct {
	amountText func(int64) string
	rateText   func(perSecond float64) string // nil for no rate
	visible    bool

	// The rate counts from began, the last time that no more than doneBefore was done.
	began      time.Time
	doneBefore int64
	drawn      time.Time
}

func newBar(amountText func(int64) string, rateText func(float64) string) *bar {
	return &bar{amountText: amountText, rateText: rateText, visible: onTerminal()}
}

func count64(n int64) string { return strconv.FormatInt(n, 10) }

func (b *bar) show(description string, done, total int64) {
	now := time.Now()
	if b.began.IsZero() || done <= b.doneBefore {
		b.began = now
		b.doneBefore = done
	}
	if !b.visible || now.Sub(b.drawn) < redrawEvery {
		return
	}
	b.drawn = now
	progress := screen.Progress{
		Description: printable(description), Fraction: float64(done) / float64(max(total, 1)),
		Details: []string{b.amountText(done) + "/" + b.amountText(total)},
	}
	if elapsed := now.Sub(b.began); elapsed > time.Second && done < total {
		rate := float64(done-b.doneBefore) / elapsed.Seconds()
		left := time.Duration(min(math.Ceil(float64(total-done)/rate), 1e9)) * time.Second
		progress.Details = append(progress.Details, left.String()+" left")
		if b.rateText != nil {
			progress.Details = append(progress.Details, b.rateText(rate))
		}
	}
	statusLine.Draw(progress.Render)
}

// byteMeter shows the progress of transfers, of which several may run at once. It implements transfer.Meter.
type byteMeter struct {
	mu          sync.Mutex
	bar         *bar
	what        string
	done, total int64
}

func (m *byteMeter) Begin(what string, total int64) {
	m.bar = newBar(size, func(perSecond float64) string { return size(int64(perSecond)) + "/s" })
	m.what = what
	m.done = 0
	m.total = total
}

func (m *byteMeter) Add(n int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.done += n
	m.bar.show(m.what, m.done, max(m.done, m.total)) // the total lacks the sizes of logs
}

func (m *byteMeter) End() { statusLine.Clear() }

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
	bar      *bar      // nil until the first Show
	lastLine time.Time // when it last printed a line, for want of a terminal
}

func (m *jobMeter) Show(job api.JobStatus) {
	if m.bar == nil {
		m.bar = newBar(count64, rateText)
		m.lastLine = time.Now()
	}
	description := count(job.Tasks.Running) + " running"
	if job.Tasks.Failed > 0 {
		description += ", " + count(job.Tasks.Failed) + " failed"
	}
	m.bar.show(description, int64(job.Tasks.Ended()), int64(job.Tasks.Total()))
	if !onTerminal() && time.Since(m.lastLine) > plainProgressEvery {
		say("job %d: %s", job.ID, countsText(job.Tasks))
		m.lastLine = time.Now()
	}
}

func (m *jobMeter) QueueAway(err error) {
	warn("%v; still waiting", err)
}

func (m *jobMeter) end() { statusLine.Clear() }
