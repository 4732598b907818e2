package tasklog

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// atOnce bounds the logs that are fetched together and held in memory.
	atOnce = 32
	// growthPollEvery is the time between two looks at a step that may get more tasks.
	growthPollEvery = time.Second
)

// ManyReader copies one log of each task of a job, step or range, in the order of the tasks. It serves for one Copy.
// It adds a line end where one task's log lacks it and another's follows.
type ManyReader struct {
	Queue     *api.Client
	Selection api.Selection
	Stderr    bool
	// Follow stays with each task until it has ended.
	Follow bool
	Out    io.Writer
	// Begin is called before the first byte of each log. It returns the text to put before each line of that log.
	Begin func(api.TaskStatus) (prefix string)
	// Say and Warn receive remarks for the user, which are no part of the logs.
	Say, Warn func(string)

	owner   string
	midLine bool
	// next holds, for each step, the index after that of the last task listed.
	next    map[string]int
	summary Summary
}

// Summary counts the tasks whose logs were copied, and those that had none.
type Summary struct {
	Printed int
	// OnlyOther counts those that have printed only to the other stream.
	OnlyOther int
	NotRun    int
}

// Copy copies the logs of the tasks' last attempts.
func (m *ManyReader) Copy(ctx context.Context) (Summary, error) {
	job, err := m.Queue.Job(ctx, m.Selection.Job)
	if err != nil {
		return Summary{}, err
	}
	m.owner = job.Owner
	m.next = map[string]int{}
	err = m.copySelection(ctx, m.Selection)
	if err == nil && m.Follow && m.Selection.Indexes == nil {
		err = m.followGrowth(ctx, job)
	}
	return m.summary, err
}

// followGrowth copies the logs of the tasks that steps have got since they were listed, until none can get more.
func (m *ManyReader) followGrowth(ctx context.Context, job api.JobStatus) (err error) {
	for {
		growing := false
		for _, step := range job.Steps {
			if m.Selection.Step != "" && m.Selection.Step != step.Name {
				continue
			}
			growing = growing || step.Growing
			rest := api.Range{First: int64(m.next[step.Name]), Last: int64(step.Tasks.Total() - 1)}
			if rest.First > rest.Last {
				continue
			}
			if err := m.copySelection(ctx, api.Selection{Job: job.ID, Step: step.Name, Indexes: &rest}); err != nil {
				return err
			}
		}
		if !growing {
			return nil
		}
		_ = backoff.Sleep(ctx, growthPollEvery) // the next request reports why the context ended
		job, err = m.Queue.Job(ctx, job.ID)
		if err != nil {
			return err
		}
	}
}

func (m *ManyReader) copySelection(ctx context.Context, selection api.Selection) error {
	var batch []api.TaskStatus
	for task, err := range m.Queue.Tasks(ctx, api.TaskQuery{Selection: selection}) {
		if err != nil {
			return err
		}
		m.next[task.Step] = task.Index + 1
		follows := m.Follow && !hasEnded(task)
		if !follows {
			batch = append(batch, task)
		}
		if follows || len(batch) == atOnce {
			if err := m.copyBatch(ctx, batch); err != nil {
				return err
			}
			batch = nil
		}
		if follows {
			if err := m.reader(task, &taskWriter{many: m, task: task}).Copy(ctx, true); err != nil {
				return err
			}
		}
	}
	return m.copyBatch(ctx, batch)
}

func (m *ManyReader) reader(task api.TaskStatus, out io.Writer) *Reader {
	return &Reader{Queue: m.Queue, Task: task.ID, Stderr: m.Stderr, Out: out, Say: m.Say, Warn: m.Warn}
}

// copyBatch copies the logs up to the first that cannot be read.
func (m *ManyReader) copyBatch(ctx context.Context, tasks []api.TaskStatus) error {
	logs := make([]bytes.Buffer, len(tasks))
	errs := make([]error, len(tasks))
	var fetches sync.WaitGroup
	for i, task := range tasks {
		fetches.Go(func() { errs[i] = m.fetch(ctx, task, &logs[i]) })
	}
	fetches.Wait()
	for i, task := range tasks {
		if errs[i] != nil {
			return fmt.Errorf("reading the log of %s: %w", task.ID, errs[i])
		}
		if task.Attempts == 0 {
			m.summary.NotRun++
		} else if logs[i].Len() == 0 && storedLog(task.Attempt, !m.Stderr) != "" {
			m.summary.OnlyOther++
		}
		if _, err := logs[i].WriteTo(&taskWriter{many: m, task: task}); err != nil {
			return err
		}
	}
	return nil
}

func (m *ManyReader) fetch(ctx context.Context, task api.TaskStatus, log io.Writer) error {
	if task.State == api.TaskRunning || task.Stopping {
		return m.reader(task, log).Copy(ctx, false)
	}
	cid := storedLog(task.Attempt, m.Stderr)
	if cid == "" {
		return nil
	}
	return m.Queue.Download(ctx, m.owner, api.File{CID: cid}, log)
}

// taskWriter passes on the log of one task.
type taskWriter struct {
	many   *ManyReader
	task   api.TaskStatus
	begun  bool
	prefix string
}

func (w *taskWriter) Write(data []byte) (int, error) {
	if len(data) == 0 {
		return 0, nil
	}
	if err := w.begin(); err != nil {
		return 0, err
	}
	var out []byte
	for line := range bytes.Lines(data) {
		if !w.many.midLine {
			out = append(out, w.prefix...)
		}
		out = append(out, line...)
		w.many.midLine = line[len(line)-1] != '\n'
	}
	_, err := w.many.Out.Write(out)
	return len(data), err
}

func (w *taskWriter) begin() (err error) {
	if w.begun {
		return nil
	}
	m := w.many
	if m.midLine {
		_, err = io.WriteString(m.Out, "\n")
		m.midLine = false
	}
	m.summary.Printed++
	w.begun = true
	w.prefix = m.Begin(w.task)
	return err
}
