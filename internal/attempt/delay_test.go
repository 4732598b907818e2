package attempt

import (
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestReportDelaysAreThoseInTheDocs(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		risk      Risk
		ran, want time.Duration
	}{
		{RiskLow, 200 * ms, 0},
		{RiskLow, time.Second, 20 * ms},
		{RiskLow, time.Hour, time.Second},
		{RiskIndirect, 16 * ms, 0},
		{RiskIndirect, time.Second, 250 * ms},
		{RiskHigh, 10 * ms, 100 * ms},
		{RiskHigh, time.Second, time.Second},
		{RiskEvident, ms, time.Second},
	} {
		if got := ReportDelay(c.risk, c.ran, false); got != c.want {
			t.Errorf("risk %d after %v: the delay is %v, want %v", c.risk, c.ran, got, c.want)
		}
	}
}

func TestOnlyASuccessWithNoSignOfASignalIsReportedSoonerForItsReaders(t *testing.T) {
	for risk, want := range map[Risk]time.Duration{RiskLow: 100 * time.Millisecond, RiskIndirect: 100 * time.Millisecond, RiskHigh: time.Second, RiskEvident: time.Second} {
		if got := ReportDelay(risk, time.Hour, true); got != want {
			t.Errorf("risk %d: the delay is %v, want %v", risk, got, want)
		}
	}
}

func TestWhatFollowsFromTheRisk(t *testing.T) {
	saves := api.Adapt{Checkpoint: []string{"state"}}
	for _, c := range []struct {
		adapt          api.Adapt
		nodeFault      bool
		observed, want Risk
		freesSlot      bool
		span           time.Duration
	}{
		{api.Adapt{}, false, RiskIndirect, RiskIndirect, true, time.Second},
		{api.Adapt{}, true, RiskLow, RiskEvident, false, 20 * time.Second},
		{saves, false, RiskLow, RiskHigh, true, 20 * time.Second},
		{saves, false, RiskEvident, RiskEvident, false, 20 * time.Second},
	} {
		risk := RiskOf(&c.adapt, c.observed, c.nodeFault)
		storing := NewStoring(1)
		freesSlot := FreesSlotDuringDelay(risk, &storing)
		span := WarningSpan(risk, time.Hour)
		if risk != c.want || freesSlot != c.freesSlot || span != c.span {
			t.Errorf("%+v: got risk %d, a free slot: %v, and the span %v", c, risk, freesSlot, span)
		}
	}
}

func TestTwoTasksForEachCoreMayStore(t *testing.T) {
	for cpus, want := range map[int]int{1: 2, 8: 16} {
		storing := NewStoring(cpus)
		entered := 0
		for range 100 {
			if storing.Enter() {
				entered++
			}
		}
		if entered != want || FreesSlotDuringDelay(RiskLow, &storing) {
			t.Errorf("%d cores: %d entered, want %d and then no free slot", cpus, entered, want)
		}
		storing.Leave()
		if !storing.Enter() {
			t.Errorf("%d cores: there is no room after one has left", cpus)
		}
	}
}
