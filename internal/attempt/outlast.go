package attempt

import (
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// OutlastedPilot says whether an attempt that a leaving pilot has evicted shows that its
// task cannot end on such a pilot: it had most of the pilot's time, and saved nothing new.
// A task that started late, or whose pilot was ended early, may well end on the next.
func OutlastedPilot(task *api.Task, saved *api.Checkpoint, ran, pilotTime time.Duration) bool {
	if pilotTime <= 0 || ran < pilotTime/4*3 {
		return false
	}
	return !mayHaveProgressed(task, saved)
}
