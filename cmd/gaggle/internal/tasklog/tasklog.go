// Package tasklog copies what tasks have printed: from their pilots while they run, and from the store afterwards.
package tasklog

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/await"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Reader copies one of a task's two logs byte for byte. It serves for one Copy.
type Reader struct {
	Queue  *api.Client
	Task   api.TaskID
	Stderr bool
	Out    io.Writer
	// Say and Warn receive remarks for the user, which are no part of the log.
	Say, Warn func(string)

	attempt int    // the number of the attempt that is being copied; zero before the first
	whole   bool   // that attempt has been copied to its end
	offset  int64  // the place in its live log from which to go on
	recent  []byte // the last bytes copied from its live log
}

const (
	// A log is stored whole up to wholeLog bytes. Of a longer one, the first and last half of that are.
	wholeLog    = 1 << 20
	recentBytes = 4096
	// pollEvery is the time between two looks at a task that has printed nothing new.
	pollEvery = 250 * time.Millisecond
)

// Copy copies the log of the task's last attempt. With follow it goes on,
// through any later attempts, until the task has ended.
func (r *Reader) Copy(ctx context.Context, follow bool) error {
	for {
		task, err := r.settledStatus(ctx)
		if err != nil {
			return err
		}
		// This finishes the attempt that was being copied, and any that came and went since.
		for _, attempt := range append(task.Earlier, task.Attempt) {
			if attempt.End != "" && r.wants(attempt, task.Number) {
				if err := r.copyStored(ctx, attempt); err != nil {
					return err
				}
			}
		}
		before := r.offset
		if task.State == api.TaskRunning {
			live, err := r.copyLive(ctx)
			if err != nil {
				return err
			}
			if live && !follow {
				return nil
			}
		} else if hasEnded(task) || !follow {
			if task.Attempts == 0 {
				r.Say(fmt.Sprintf("Task %s is %s, and has not run.", r.Task, task.State))
			}
			return nil
		}
		if r.offset == before {
			_ = backoff.Sleep(ctx, pollEvery) // the next request reports why the context ended
		}
	}
}

func hasEnded(task api.TaskStatus) bool {
	return task.State == api.TaskDone || task.State == api.TaskFailed || task.State == api.TaskCancelled
}

// storedLog returns the CID of one of an attempt's logs, or "" if that is empty.
func storedLog(attempt api.Attempt, stderr bool) string {
	if stderr {
		return attempt.Stderr
	}
	return attempt.Stdout
}

// settledStatus returns the task's status, after waiting for its logs if it is being stopped.
func (r *Reader) settledStatus(ctx context.Context) (api.TaskStatus, error) {
	task, err := r.status(ctx)
	if err != nil || !task.Stopping {
		return task, err
	}
	if err := await.Stopped(ctx, r.Queue, []api.TaskID{r.Task}, r.Warn); err != nil {
		return task, err
	}
	return r.status(ctx)
}

func (r *Reader) status(ctx context.Context) (api.TaskStatus, error) {
	page, err := r.Queue.TaskPage(ctx, api.TaskQuery{Selection: r.Task.Selection(), Brief: true})
	if err != nil {
		return api.TaskStatus{}, err
	}
	return page.Tasks[0], nil // the queue refuses a task that is not there
}

// wants says whether some of an attempt is still to be copied. The first to be copied is the task's last.
func (r *Reader) wants(attempt api.Attempt, last int) bool {
	if r.attempt == 0 {
		return attempt.Number == last
	}
	return attempt.Number > r.attempt || (attempt.Number == r.attempt && !r.whole)
}

// turnTo starts afresh if the task has gone on to another attempt.
func (r *Reader) turnTo(attempt int) {
	if attempt == r.attempt {
		return
	}
	if r.attempt > 0 {
		r.Say(fmt.Sprintf("--- attempt %d ---", attempt))
	}
	r.attempt = attempt
	r.whole = false
	r.offset = 0
	r.recent = nil
}

// copyLive copies what is new, unless the attempt that it was reading has ended.
func (r *Reader) copyLive(ctx context.Context) (live bool, err error) {
	offset := r.offset
	if r.whole {
		offset = 0
	}
	part, err := r.Queue.Tail(ctx, r.Task, r.Stderr, offset)
	if err != nil || part.Attempt == 0 {
		return false, err
	}
	midAttempt := r.attempt > 0 && !r.whole
	if midAttempt && part.Attempt != r.attempt {
		return false, nil // the rest of that attempt comes first, from the store
	}
	r.turnTo(part.Attempt)
	r.offset = part.Next
	r.recent = append(r.recent, part.Data...)
	r.recent = r.recent[max(0, len(r.recent)-recentBytes):]
	_, err = r.Out.Write(part.Data)
	return true, err
}

func (r *Reader) copyStored(ctx context.Context, attempt api.Attempt) error {
	r.turnTo(attempt.Number)
	r.whole = true
	cid := storedLog(attempt, r.Stderr)
	if cid == "" {
		return nil
	}
	job, err := r.Queue.Job(ctx, r.Task.Job)
	if err != nil {
		return err
	}
	var stored bytes.Buffer
	if err := r.Queue.Download(ctx, job.Owner, api.File{CID: cid}, &stored); err != nil {
		return err
	}
	text := stored.Bytes()
	from := int(min(r.offset, int64(len(text))))
	if len(text) > wholeLog && r.offset > wholeLog/2 {
		// The stored log lacks its middle, so the offset is no place in it. The last bytes copied show where to go on.
		from = bytes.LastIndex(text, r.recent) + len(r.recent)
		if from < wholeLog/2 {
			from = wholeLog / 2
		}
	}
	_, err = r.Out.Write(text[from:])
	return err
}
