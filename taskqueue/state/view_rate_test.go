package state

import (
	"math"
	"testing"
	"time"
)

func TestTheRateCountsTheTimeBetweenTasksAndFollowsChanges(t *testing.T) {
	st, now := &step{}, time.Unix(1e9, 0)
	st.counts[running] = 8
	work := func(runTime, every, lasting time.Duration, want float64) {
		t.Helper()
		st.MeanRunTime = runTime
		for range lasting / every {
			now = now.Add(every)
			st.Pace.note(now, runTime, paceWindow)
		}
		if got := st.rate(); math.Abs(got/want-1) > 0.05 {
			t.Errorf("tasks of %v, one each %v: got %v a second, want %v", runTime, every, got, want)
		}
	}
	work(time.Millisecond, 2*time.Millisecond, time.Second, 500)
	work(time.Millisecond, 100*time.Millisecond, 30*time.Second, 10)
	now = now.Add(time.Hour)
	work(time.Millisecond, 10*time.Millisecond, time.Second, 100)
	work(time.Hour, time.Hour, time.Hour, 8.0/3600)
	if st.counts[running] = 0; st.rate() != 0 {
		t.Error("a step that stands still has a rate")
	}
}
