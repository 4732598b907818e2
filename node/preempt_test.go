package node

import (
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner"
)

func TestReportDelaysAreThoseInTheDocs(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		risk      runner.SignalRisk
		ran, want time.Duration
	}{
		{runner.RiskLow, 200 * ms, 0},
		{runner.RiskLow, time.Second, 20 * ms},
		{runner.RiskLow, time.Hour, time.Second},
		{runner.RiskIndirect, 16 * ms, 0},
		{runner.RiskIndirect, time.Second, 250 * ms},
		{runner.RiskHigh, 10 * ms, 100 * ms},
		{runner.RiskHigh, time.Second, time.Second},
		{runner.RiskEvident, ms, time.Second},
	} {
		if got := reportDelay(c.risk, c.ran); got != c.want {
			t.Errorf("risk %d after %v: the delay is %v, want %v", c.risk, c.ran, got, c.want)
		}
	}
}
