package node

import (
	"sync/atomic"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner"
)

// startWait is what a task waits for on its pilot. Only the task's goroutine changes it.
type startWait struct {
	cause   atomic.Pointer[string]
	blocked bool // as the core has been told
}

// waitsFor says what keeps the task's command from starting, or "" if nothing does.
func (t *task) waitsFor() string {
	if cause := t.wait.cause.Load(); cause != nil {
		return *cause
	}
	return ""
}

// noteWait keeps a wait's cause for `gaggle why`, and tells the core whether the task had better run elsewhere.
func (t *task) noteWait(wait runner.Wait) {
	t.wait.cause.Store(&wait.Cause)
	if wait.Blocked != t.wait.blocked {
		t.wait.blocked = wait.Blocked
		t.pilot.event(func(now time.Time) { t.pilot.core.Blocked(now, t.Lease, wait.Blocked) })
	}
}
