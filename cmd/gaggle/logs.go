package main

import (
	"bytes"
	"context"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func init() { commands = append(commands, logsCommand) }

func logsCommand() *cobra.Command {
	var stderr, follow bool
	cmd := &cobra.Command{Use: "logs TASK", GroupID: groupJobs, Short: "Print what a task's last attempt has printed", Args: argCount(1, 1)}
	cmd.Flags().BoolVar(&stderr, "stderr", false, "print its standard error instead")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on printing until the task has ended")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		r := logReader{queue: queue, stderr: stderr, out: os.Stdout}
		if err := r.id.UnmarshalText([]byte(args[0])); err != nil {
			return err
		}
		if term.IsTerminal(int(os.Stdout.Fd())) {
			r.out = &printableStream{out: os.Stdout}
		}
		return r.copy(ctx, follow)
	})
	return cmd
}

// logReader copies one of a task's logs byte for byte: from its pilot while it runs, and from the store afterwards.
type logReader struct {
	queue  *api.Client
	id     api.TaskID
	stderr bool
	out    io.Writer

	awaited bool // it has just waited for the task to stop
	attempt int
	whole   bool // the attempt has been copied to its end
	offset  int64
	recent  []byte // the last bytes copied
}

const (
	// A log is stored whole up to wholeLog bytes. Of a longer one, the first and last half of that are.
	wholeLog    = 1 << 20
	recentBytes = 4096
	startsEvery = 250 * time.Millisecond
)

func (r *logReader) copy(ctx context.Context, follow bool) error {
	for {
		page, err := r.queue.TaskPage(ctx, api.TaskQuery{Selection: r.id.Selection()})
		if err != nil {
			return err
		}
		task := page.Tasks[0] // the queue refuses a task that is not there
		ended := task.State == api.TaskDone || task.State == api.TaskFailed || task.State == api.TaskCancelled
		if task.Stopping && !r.awaited {
			r.awaited = true
			if err := awaitStopped(ctx, r.queue, []api.TaskID{r.id}, stopPatience); err != nil {
				return err
			}
			continue
		}
		r.awaited = false
		// A follower misses nothing of the attempt that it was reading, nor of those that came and went since.
		for _, attempt := range append(task.Earlier, task.Attempt) {
			if attempt.End != "" && r.wants(attempt, task.Number) {
				if err := r.copyStored(ctx, attempt); err != nil {
					return err
				}
			}
		}
		before := r.offset
		if task.State == api.TaskRunning {
			if live, err := r.copyLive(ctx); err != nil || (live && !follow) {
				return err
			}
		} else if ended || !follow {
			if task.Attempts == 0 {
				say("Task %s is %s, and has not run.", r.id, task.State)
			}
			return nil
		}
		if r.offset == before {
			select {
			case <-ctx.Done():
			case <-time.After(startsEvery):
			}
		}
	}
}

// wants says whether some of an attempt is still to be copied. The first to be copied is the task's last.
func (r *logReader) wants(attempt api.Attempt, last int) bool {
	if r.attempt == 0 {
		return attempt.Number == last
	}
	return attempt.Number > r.attempt || (attempt.Number == r.attempt && !r.whole)
}

// turnTo starts afresh if the task has gone on to another attempt.
func (r *logReader) turnTo(attempt int) {
	if attempt == r.attempt {
		return
	}
	if r.attempt > 0 {
		say("--- attempt %d ---", attempt)
	}
	r.attempt = attempt
	r.whole = false
	r.offset = 0
	r.recent = nil
}

// copyLive copies what is new, unless the attempt that it was reading has ended.
func (r *logReader) copyLive(ctx context.Context) (live bool, err error) {
	offset := r.offset
	if r.whole {
		offset = 0
	}
	part, err := r.queue.Tail(ctx, r.id, r.stderr, offset)
	if err != nil || part.Attempt == 0 || (r.attempt > 0 && !r.whole && part.Attempt != r.attempt) {
		return false, err
	}
	r.turnTo(part.Attempt)
	r.offset = part.Next
	r.recent = append(r.recent, part.Data...)
	r.recent = r.recent[max(0, len(r.recent)-recentBytes):]
	_, err = r.out.Write(part.Data)
	return true, err
}

func (r *logReader) copyStored(ctx context.Context, attempt api.Attempt) error {
	r.turnTo(attempt.Number)
	r.whole = true
	cid := attempt.Stdout
	if r.stderr {
		cid = attempt.Stderr
	}
	if cid == "" {
		return nil
	}
	job, err := r.queue.Job(ctx, r.id.Job)
	if err != nil {
		return err
	}
	var stored bytes.Buffer
	if err := r.queue.Download(ctx, job.Owner, api.File{CID: cid}, &stored); err != nil {
		return err
	}
	text := stored.Bytes()
	from := int(min(r.offset, int64(len(text))))
	if len(text) > wholeLog && r.offset > wholeLog/2 {
		// Past the cut, offsets no longer count its bytes.
		from = bytes.LastIndex(text, r.recent) + len(r.recent)
		if from < wholeLog/2 {
			from = wholeLog / 2
		}
	}
	_, err = r.out.Write(text[from:])
	return err
}
