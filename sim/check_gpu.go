package sim

import (
	"cmp"

	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// fitsGPUs checks that a task has as many devices as it asked for, that they suit it, and that none is overfilled.
func (c *checker) fitsGPUs(x *execution) {
	p := x.pilot
	devices := x.detail.GPUs.Positions()
	hasSpares := x.step.Needs.Nodes > 0 && len(devices) > x.step.Needs.GPUs
	if len(devices) != x.step.Needs.GPUs && !hasSpares {
		c.violate("fits", "%s asks for %d GPUs and gets %v", x.id(), x.step.Needs.GPUs, devices)
	}
	if len(devices) == 0 {
		return
	}
	used := map[int]float64{}
	for _, run := range p.runs {
		if run.exited {
			continue
		}
		for _, device := range run.detail.GPUs.Positions() {
			used[device] += cmp.Or(run.step.Needs.GPUShare, 1)
		}
	}
	const roundingError = 1e-3
	for _, device := range devices {
		if device >= p.site.GPUs || used[device] > 1+roundingError {
			c.violate("fits", "%s overfills GPU %d of %s", x.id(), device, p.info.ID)
		}
		if p.failsRequireGPUs(x.step, device) {
			c.violate("fits", "%s gets GPU %d of %s, which does not meet its require_gpus", x.id(), device, p.info.ID)
		}
	}
}

// failsRequireGPUs says whether a device's own attributes show that a step must not use it.
func (p *pilot) failsRequireGPUs(step *stepModel, device int) bool {
	required, err := classad.Parse(step.RequireGPUs)
	if err != nil {
		return false
	}
	list, _ := classad.Parse(api.GPUsAttribute) // a plain name parses
	ads := list.Eval(p.ad(), nil).Ads()
	if device >= len(ads) {
		return false
	}
	verdict := required.Eval(nil, ads[device])
	return verdict.Kind() == classad.KindBoolean && !verdict.IsTrue()
}
