package awake

import (
	"testing"
	"time"
)

func TestATimerLeavesOutAStepThatEndsLate(t *testing.T) {
	now := time.Now()
	timer := &Timer{left: 2 * Step, began: now, timer: time.NewTimer(time.Hour)}
	defer timer.Stop()
	for _, step := range []struct {
		takes, left time.Duration
	}{{Step, Step}, {time.Hour, Step}, {Step + lateness/2, 0}} {
		now = now.Add(step.takes)
		if fired := timer.advance(now); timer.Left() != step.left || fired != (step.left == 0) {
			t.Fatalf("after a step of %v, %v is left, want %v; fired: %v", step.takes, timer.Left(), step.left, fired)
		}
	}
}

func TestATimerFiresAfterAReset(t *testing.T) {
	fired := make(chan struct{})
	timer := AfterFunc(time.Hour, func() { close(fired) })
	timer.Stop()
	timer.Reset(time.Millisecond)
	<-fired
}
