// Package awake measures time without the spans in which this process was suspended.
//
// A batch system suspends a job with SIGSTOP or a freezer. No clock stands still meanwhile,
// and no signal tells of a freezer. So a process can only wake often, and see that it has woken late.
package awake

import (
	"sync"
	"time"
)

const (
	// Step is the longest that a caller of Suspended should wait at a time.
	Step = 500 * time.Millisecond
	// lateness is more than a busy machine usually adds to a wait.
	lateness = time.Second
)

// Suspended returns how much of a wait to leave out, given what it was to take and what it took.
// Nobody can tell when in a late wait the suspension began, so that is all of it or nothing.
func Suspended(expected, took time.Duration) time.Duration {
	if took-max(expected, 0) < lateness {
		return 0
	}
	return took
}

// Timer is a time.Timer that stands still while the process is suspended. It is safe for concurrent use.
type Timer struct {
	do func()

	mu      sync.Mutex
	timer   *time.Timer
	stopped bool
	// left is what remained at began, when the present step started.
	left  time.Duration
	began time.Time
}

// AfterFunc calls do, unless that is nil, on its own goroutine once the process has been awake for so long.
func AfterFunc(after time.Duration, do func()) *Timer {
	t := &Timer{do: do, left: after, began: time.Now()}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.timer = time.AfterFunc(min(after, Step), t.tick)
	return t
}

// Reset starts the timer afresh.
func (t *Timer) Reset(after time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stopped = false
	t.left = after
	t.began = time.Now()
	t.timer.Reset(min(after, Step))
}

// Stop keeps the timer from firing.
func (t *Timer) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stopped = true
	t.timer.Stop()
}

// Left returns the time that remains, to within a Step. It is zero once the timer has fired.
func (t *Timer) Left() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	return max(t.left, 0)
}

func (t *Timer) tick() {
	if t.advance(time.Now()) && t.do != nil {
		t.do()
	}
}

// advance ends a step, and says whether the time is up.
func (t *Timer) advance(now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped {
		return false
	}
	took := now.Sub(t.began)
	t.left -= took - Suspended(min(t.left, Step), took)
	t.began = now
	if t.left <= 0 {
		t.stopped = true
		return true
	}
	t.timer.Reset(min(t.left, Step))
	return false
}
