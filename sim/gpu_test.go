package sim

import (
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/node/site"
)

const (
	unlikeGPUs = `{pilots: 4, cpus: 8, gpus: 2, attributes: {AvailableGPUs: "{[GlobalMemoryMb = 80], [GlobalMemoryMb = 16]}"}}`
	gpuSteps   = `steps:
  quarter: {run: x, for: {i: 1..100}, gpus: 0.25}
  large: {run: x, for: {i: 1..20}, gpus: 0.6, require_gpus: GlobalMemoryMb > 20}
  both: {run: x, for: {i: 1..6}, gpus: 2}
`
)

func TestANewMasterLearnsWhichGPUsAreTaken(t *testing.T) {
	killed := false
	runs := 0
	_, r := play(t, unlikeGPUs, "run_time: 100s", gpuSteps, asFaulty(pilotsDo(func(p *pilot, a *site.Actions) {
		runs += len(a.Runs)
		if !killed && a.Sync != nil && runs > 40 {
			killed = true
			p.world.after(0, func() { p.die(false) })
		}
	})))
	if !killed || r.TasksDone != 126 || len(r.Violations) > 0 {
		t.Errorf("%d tasks are done, and the checkers say %q", r.TasksDone, r.Violations)
	}
}

func TestTheCheckerSeesAnOverfilledGPU(t *testing.T) {
	_, r := play(t, unlikeGPUs, "run_time: 100s", "{run: x, for: {i: 1..40}, gpus: 0.25}", pilotsDo(func(_ *pilot, a *site.Actions) {
		for i := range a.Runs {
			a.Runs[i].GPUs = "\x00"
		}
	}))
	if len(r.Violations) == 0 || !strings.Contains(r.Violations[0], "overfills GPU 0") {
		t.Errorf("the checkers say %q", r.Violations)
	}
}
