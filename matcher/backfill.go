package matcher

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Running is a task that uses some of a pilot, and is expected to do so for the time Left.
type Running struct {
	Resources
	Left time.Duration
}

// Foresee tells the board the time, and how to list a pilot's tasks. Call it before SaveRoom.
// A board that is not told starts no task in saved room for being short.
func (b *Board) Foresee(now time.Time, running func(api.PilotID) []Running) {
	b.now = now
	b.running = running
}

// timeUntilFree says how soon a pilot that starts nothing more is expected to have some resources free.
func (b *Board) timeUntilFree(p *pilot, needs Resources) time.Duration {
	if b.running == nil || p.isIdle() {
		return 0
	}
	tasks := b.running(p.id)
	slices.SortFunc(tasks, func(a, b Running) int { return cmp.Compare(b.Left, a.Left) })
	// The wait is for the longest task that cannot stay, beside all those that are longer.
	free := p.total
	for _, task := range tasks {
		free = free.Minus(task.Resources)
		if !free.Covers(needs) {
			return task.Left
		}
	}
	return 0
}

// endsInTime says whether a task's time limit ends it before the room that p saves for a row is expected to be whole.
func (b *Board) endsInTime(t *task, p *pilot, r *row) bool {
	limit := t.row.class.time
	if limit == 0 {
		return false
	}
	if r.expectedWait == unknownWait {
		r.expectedWait = b.expectedWait(p, r)
	}
	return limit <= r.expectedWait
}

// unknownWait stands for a row's expectedWait until some task needs it.
const unknownWait = -1

func (b *Board) expectedWait(saver *pilot, r *row) (wait time.Duration) {
	if r.class.nodes == 0 {
		return b.timeUntilFree(saver, r.class.needs)
	}
	for _, p := range r.savers.pilots {
		wait = max(wait, b.timeUntilFree(p, p.total))
	}
	return wait
}
