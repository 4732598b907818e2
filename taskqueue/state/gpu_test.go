package state

import (
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestATaskThatMovesToAShareOfAGPUNeedsLevel2(t *testing.T) {
	share := api.Needs{GPUs: 1, GPUShare: 0.5}
	d := newDriver(t)
	d.submit("ada", simpleStep("train", 1, ""))
	st := d.leader.state.jobs.Values()[0].stepOf(0)
	if c := d.leader.state.classes.acquire(st, share); st.class.level != 1 || c.level != 2 {
		t.Errorf("the step's class has level %d, and that of the share %d", st.class.level, c.level)
	}

	// A log of level 1 has no shares, so the task gets the whole device.
	schedule := &Schedule{Reports: make([]report, 1)}
	schedule.Reports[0].Report.Outcomes = []api.Outcome{{End: api.Evicted, Needs: &share}}
	level1{d.leader.state}.reduce(schedule)
	if got := *schedule.Reports[0].Report.Outcomes[0].Needs; got != (api.Needs{GPUs: 1}) || share.GPUShare == 0 {
		t.Errorf("the log gets %+v, and the request is left with %+v", got, share)
	}
}
