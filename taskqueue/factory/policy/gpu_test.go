package policy

import (
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestSharesOfAGPUNeedFewerPilots(t *testing.T) {
	submitted := func(needs api.Needs) int {
		list := sites("a")
		list[0].Pilot.GPUs = 1
		return newWorld(list, api.Demand{Class: api.Class{Needs: needs}, Ready: 48}).after(0)["a"]
	}
	quarters := submitted(api.Needs{GPUs: 1, GPUShare: 0.25})
	if fourToAPilot := submitted(api.Needs{Cpus: 2}); quarters != fourToAPilot || quarters >= submitted(api.Needs{GPUs: 1}) {
		t.Errorf("quarters draw %d pilots, and other tasks that run four at once %d", quarters, fourToAPilot)
	}
}

func TestOnlyAPilotCanTellWhatGPUsASiteHas(t *testing.T) {
	demand := api.Demand{Class: api.Class{Needs: api.Needs{GPUs: 1}, RequireGPUs: "Capability > 8", Requirements: "GPUs_GlobalMemoryMb > 1"}, Ready: 9}
	list := sites("asked", "machine", "none")
	list[0].Pilot.GPUs = 1
	list[1].WholeMachines = true
	if got := newWorld(list, demand).after(0); got["asked"] == 0 || got["machine"] == 0 || got["none"] > 0 {
		t.Errorf("submitted %v", got)
	}
}
