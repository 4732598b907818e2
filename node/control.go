package node

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/internal/awake"
	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// The control file is polled, since a user may run out of inotify instances.
	// A checkpoint must be copied before the task writes its files again.
	controlEvery    = 250 * time.Millisecond
	checkpointEvery = 20 * time.Millisecond
	maxControlRead  = 1 << 20 // bytes in one poll
	maxControlLine  = 4096
	maxComplaints   = 5
)

// control follows the lines that a running task appends to $GAGGLE_CONTROL.
type control struct {
	task    *task
	sandbox *runner.Sandbox
	changes *runner.Changes

	mu     sync.Mutex
	timer  *time.Timer
	over   bool  // the task's processes have ended
	offset int64 // how much of the file has been read
	// writesRead counts the writes to the file that are known to lie before offset.
	writesRead int64
	complaints []string
	migrating  bool
	asked      *request // until its files have been copied
	progress   attempt.Progress
	// The present wait for the next poll began at polled, and is to take every.
	polled time.Time
	every  time.Duration
	// suspended is the time for which the pilot was suspended while the task ran.
	suspended time.Duration

	serial   int64          // of the latest checkpoint
	saving   sync.WaitGroup // waits for the checkpoint that is being stored
	underway atomic.Bool    // a checkpoint is being stored
}

// request is a checkpoint line, by which a task says that its checkpoint files are whole.
// The task wrote it no later than at, and no earlier than the write with that number.
type request struct {
	at    time.Time
	write int64
}

func watchControl(t *task, sandbox *runner.Sandbox) *control {
	c := &control{task: t, sandbox: sandbox, changes: sandbox.Changes(t.Task.Adapt.Checkpoint)}
	c.progress = attempt.NewProgress(&t.Task, t.Attempt, time.Now())
	c.polled = time.Now()
	c.every = controlEvery
	if len(t.Task.Adapt.Checkpoint) > 0 {
		c.every = checkpointEvery
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.timer = time.AfterFunc(c.every, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if !c.over {
			c.noteSuspension()
			c.read()
			c.act()
			c.checkProgress()
			c.polled = time.Now()
			c.timer.Reset(c.every)
		}
	})
	return c
}

// finish reads what the task wrote last. From then on only the caller uses c.
func (c *control) finish() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.over = true
	c.timer.Stop()
	c.noteSuspension()
	c.read()
}

// noteSuspension takes the wait since the last poll out of the task's time, if the pilot was suspended in it.
func (c *control) noteSuspension() {
	suspended := awake.Suspended(c.every, time.Since(c.polled))
	c.suspended += suspended
	c.progress.Extend(suspended)
}

// act does what the lines so far have asked for.
func (c *control) act() {
	if asked := c.asked; asked != nil && !c.underway.Load() {
		c.asked = nil
		c.checkpoint(asked, time.Time{})
	}
	if c.migrating {
		c.task.stop(site.Stop{Move: true, Reason: "it asked to move"})
	}
}

func (c *control) read() {
	c.changes.Update() // first, so that every write that it has counted is in the file
	info, err := os.Lstat(c.sandbox.ControlFile())
	if err != nil || !info.Mode().IsRegular() || info.Size() == c.offset {
		return
	}
	if info.Size() < c.offset {
		c.offset = 0 // it wrote with > and not >>
	}
	if skip := info.Size() - c.offset - maxControlRead; skip > 0 {
		c.offset += skip
		c.complain(fmt.Errorf("skipped %d bytes of the control file, which came too fast", skip))
	}
	file, err := os.OpenFile(c.sandbox.ControlFile(), os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return
	}
	defer file.Close()
	text, _ := io.ReadAll(io.NewSectionReader(file, c.offset, info.Size()-c.offset)) // the next poll tries again
	later := int64(bytes.Count(text, []byte("\n")))
	for line := range bytes.Lines(text) {
		if !bytes.HasSuffix(line, []byte("\n")) && !c.over && len(line) <= maxControlLine {
			break // it is still being written
		}
		c.offset += int64(len(line))
		later = max(later-1, 0)
		when := request{info.ModTime(), max(c.writesRead+1, c.changes.Writes-later)}
		if err := c.handleLine(strings.TrimSpace(string(line)), when); err != nil {
			c.complain(fmt.Errorf("ignored the control line %.100q: %w", bytes.TrimSpace(line), err))
		}
	}
	c.writesRead = c.changes.Writes
}

// complain keeps a line for the end of the task's standard error, since its user cannot read the pilot's log.
func (c *control) complain(err error) {
	if line := "gaggle: " + err.Error() + "\n"; len(c.complaints) < maxComplaints && !slices.Contains(c.complaints, line) {
		c.complaints = append(c.complaints, line)
	}
}

func (c *control) handleLine(line string, when request) error {
	word, rest, _ := strings.Cut(line, " ")
	rest = strings.TrimSpace(rest)
	switch {
	case len(line) > maxControlLine:
		return fmt.Errorf("it is longer than %d bytes", maxControlLine)
	case word == "":
		return nil
	case word == "checkpoint" && len(c.task.Task.Adapt.Checkpoint) == 0:
		return errors.New("the step has no key checkpoint that names the files to save")
	case word == "checkpoint":
		c.asked = &when
	case word == "progress":
		progress, err := strconv.ParseFloat(rest, 64)
		if err != nil || !(progress >= 0) {
			return errors.New("write progress and a number, such as 0.4")
		}
		c.progress.Report(time.Now(), progress)
	case word == "attr":
		return c.publish(rest)
	case word == "migrate":
		needs, err := parseNeeds(c.task.Asked, rest)
		if err != nil {
			return err
		}
		c.task.outcome.Needs = cmp.Or(needs, c.task.outcome.Needs)
		c.migrating = true
	default:
		return errors.New("a line starts with attr, progress, checkpoint or migrate")
	}
	return nil
}

func (c *control) publish(pair string) (err error) {
	name, value, err := parseAttribute(pair)
	if err != nil {
		return err
	}
	p := c.task.pilot
	p.event(func(now time.Time) {
		if !p.core.Publish(now, c.task.Owner, name, value) {
			err = errors.New("the name is one of the pilot's own, or there are too many")
		}
	})
	return err
}

// parseNeeds reads changes such as "cpus=4 memory=8G". It returns nil if there are none.
func parseNeeds(needs api.Needs, text string) (_ *api.Needs, err error) {
	words := strings.Fields(strings.ReplaceAll(text, "=", " "))
	if len(words) == 0 {
		return nil, nil
	}
	for ; len(words) >= 2 && err == nil; words = words[2:] {
		switch value := words[1]; words[0] {
		case "cpus":
			needs.Cpus, err = strconv.Atoi(value)
		case "gpus":
			err = needs.SetGPUs(value)
		case "memory":
			needs.MemoryBytes, err = units.Size(value, 0)
		case "disk":
			needs.DiskBytes, err = units.Size(value, 0)
		case "time":
			needs.Time, err = units.Duration(value)
		default:
			err = fmt.Errorf("%s is none of cpus, memory, disk, gpus and time", words[0])
		}
	}
	if err == nil && len(words) > 0 {
		err = errors.New("write new needs as NAME=VALUE")
	}
	// The queue would refuse the master's whole report.
	if err = cmp.Or(err, (&api.Outcome{End: api.Evicted, Needs: &needs}).Check()); err != nil {
		return nil, err
	}
	return &needs, nil
}

func (c *control) checkProgress() {
	if reason, migrate := c.progress.Check(time.Now(), c.task.suspended()); migrate {
		c.task.stop(site.Stop{Move: true, Reason: reason})
	}
}

// checkpoint copies the task's checkpoint files and stores them in the background,
// unless one has changed since the request, if there was one, or none since notBefore.
func (c *control) checkpoint(asked *request, notBefore time.Time) {
	t := c.task
	p := c.task.pilot
	if len(t.Task.Adapt.Checkpoint) == 0 || t.leaseCtx.Err() != nil {
		return
	}
	began := time.Now()
	var saved *runner.Copy
	err := p.cache.WithRoom(func() (err error) {
		saved, err = c.copyFiles(asked)
		return err
	})
	c.progress.Extend(time.Since(began)) // it could make no progress meanwhile
	if err != nil {
		c.complain(fmt.Errorf("passed over a checkpoint: %w", err))
		return
	}
	c.saving.Wait()
	c.serial++
	checkpoint := api.Checkpoint{Lease: t.Lease, Serial: c.serial}
	c.underway.Store(true)
	c.saving.Go(func() {
		defer c.underway.Store(false)
		defer saved.Remove() //nolint:errcheck // it goes with the runner's folder at the latest
		if len(saved.Files) == 0 || saved.Modified.Before(notBefore) {
			return
		}
		// The next attempt may be at any site.
		if checkpoint.Files, err = t.storeFiles(t.leaseCtx, saved.Files, ""); err != nil {
			p.log.Warn("could not store a checkpoint", "task", t.Task.ID, "cause", err)
			return
		}
		t.saved = &checkpoint
		p.event(func(now time.Time) { p.core.Saved(now, checkpoint) })
	})
}

func (c *control) copyFiles(asked *request) (*runner.Copy, error) {
	t := c.task
	if asked == nil {
		return c.sandbox.Copy(t.Task.Adapt.Checkpoint, time.Time{})
	}
	if c.changes.Since(asked.write) {
		return nil, runner.ErrChanging
	}
	t.suspend()
	defer t.resume()
	_ = c.sandbox.Settle(t.leaseCtx) // a file that changes all the same is noticed
	saved, err := c.sandbox.Copy(t.Task.Adapt.Checkpoint, asked.at)
	if err == nil && c.changes.Since(asked.write) {
		return nil, errors.Join(runner.ErrChanging, saved.Remove())
	}
	return saved, err
}
