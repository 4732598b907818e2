package attempt

import (
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestASlowAttemptMigrates(t *testing.T) {
	const never = 0
	for _, c := range []struct {
		name               string
		number             int
		period, extend     time.Duration
		restored           bool
		first, perSecond   float64
		suspendedUntil, at int // seconds
	}{
		{name: "fast enough", number: 1, period: 4 * time.Second, perSecond: 0.25, at: never},
		{name: "too slow", number: 1, period: 4 * time.Second, perSecond: 0.125, at: 4},
		{name: "not watched", number: 1, at: never},
		{name: "the tenth attempt", number: 10, period: 4 * time.Second, at: 4},
		{name: "the eleventh attempt", number: 11, period: 4 * time.Second, at: never},
		{name: "suspended", number: 1, period: 4 * time.Second, suspendedUntil: 7, at: 11},
		{name: "paused for a checkpoint", number: 1, period: 4 * time.Second, extend: 2 * time.Second, at: 6},
		{name: "restored progress is not growth", number: 2, period: 4 * time.Second, restored: true, first: 0.5, perSecond: 0.125, at: 5},
		{name: "a first leap is growth", number: 1, period: 4 * time.Second, first: 0.5, perSecond: 0.125, at: 8},
	} {
		task := &api.Task{Adapt: api.Adapt{MinProgress: 1, Per: c.period}, Inputs: []api.TaskInput{{Restored: c.restored}}}
		progress := NewProgress(task, c.number, time.Unix(0, 0))
		progress.Extend(c.extend)
		at := never
		for second := 1; second <= 20; second++ {
			now := time.Unix(int64(second), 0)
			progress.Report(now, c.first+c.perSecond*float64(second))
			if _, migrate := progress.Check(now, second <= c.suspendedUntil); migrate {
				at = second
				break
			}
		}
		if at != c.at {
			t.Errorf("%s: it migrates after %d s, want %d", c.name, at, c.at)
		}
	}
}
