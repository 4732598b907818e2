package state

import (
	"fmt"
	"testing"
	"time"
)

func TestWhyTellsALeasedTaskFromOneThatIsHeldBack(t *testing.T) {
	d := newDriver(t)
	step := simpleStep("a", 3, "")
	step.MaxRunning = 1
	d.submit("ann", step)
	d.master("here", 1).take(1)
	want := func(causes string) {
		t.Helper()
		waits, err := d.state.Why(d.selection("1"), time.Time{})
		got := fmt.Sprint(err)
		for _, wait := range waits {
			got += fmt.Sprintf(", %d %s", wait.Count, wait.Cause)
		}
		if got != "<nil>, "+causes {
			t.Errorf("got %s, want %s", got, causes)
		}
	}
	want("1 pilot, 2 max_running")
	// A job restored with no ready task has no buckets.
	d.control("hold", "1/a/1..2")
	d.failOver()
	want("1 pilot, 2 hold")
}
