package site

import (
	"slices"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// minPrefetchBytes is the size of an input that is worth staging while the task before it runs.
	minPrefetchBytes = 1 << 20
	// maxPrefetches bounds the tasks, and the pilots, in line for a prefetch.
	maxPrefetches = 4096
)

// isWorthPrefetching says whether a task has a large input that no pilot is known to have.
func (c *locality) isWorthPrefetching(task *api.Task) bool {
	return slices.ContainsFunc(weighedInputs(task), func(input api.TaskInput) bool {
		mayBeLarge := input.Size >= minPrefetchBytes || input.URL != ""
		return mayBeLarge && !input.Temp && len(c.readers.Of(FileKey(task.ID.Job, &input))) == 0
	})
}

func (c *locality) noteUnfetched(l *lease) {
	if len(c.unfetched) < maxPrefetches && l.Avoid == "" && c.isWorthPrefetching(&l.Task) {
		c.unfetched = append(c.unfetched, l)
	}
}

// noteAssigned remembers that a worker will hold a task's inputs, and could prefetch another's while it runs.
func (c *locality) noteAssigned(l *lease, w *member) {
	c.noteReader(&l.Task, w)
	if len(c.unfetched) > 0 && len(c.justStarted) < maxPrefetches {
		c.justStarted = append(c.justStarted, w)
	}
}

// prefetch has each pilot that has just started a task fetch the inputs of one that waits, and keeps that task for it.
func (c *locality) prefetch() {
	for len(c.unfetched) > 0 {
		l := c.unfetched[0]
		if l.stage != waiting || len(l.holders) > 0 || !c.isWorthPrefetching(&l.Task) {
			c.unfetched = c.unfetched[1:]
			continue
		}
		if len(c.justStarted) == 0 {
			return
		}
		w := c.justStarted[0]
		c.justStarted = c.justStarted[1:]
		bid, _ := c.board.ClassBid(w.peer.ID, l.Class)
		if !w.attached() || w.keptTasks >= w.info.Cpus || bid.Verdict != matcher.Accepts {
			continue
		}
		l.class.countWaiting(l, -1)
		l.holders = []*member{w}
		l.class.countWaiting(l, +1)
		c.noteReader(&l.Task, w)
		c.ask(w, Question{Lease: l.ID, Class: l.class.Number, Fetch: new(l.Task)})
	}
	c.justStarted = nil
}
