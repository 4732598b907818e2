package matcher

import "github.com/gaggle-sched/gaggle/taskqueue/api"

// A sum cannot say whether a task fits a pilot's GPUs: two half-used devices are no whole
// one, and a class may suit only some. So the board also tracks each device.

// DescribeGPUs tells the board what the devices of a pilot are. Call it right after AddPilot.
func (b *Board) DescribeGPUs(described *api.Pilot) {
	if p := b.pilots[described.ID]; p != nil {
		p.gpus = NewGPUs(described)
	}
}

// AssignedGPUs returns the devices that the last Assign chose for a task.
func (b *Board) AssignedGPUs(task api.LeaseID) GPUSet { return b.assignedGPUs[task] }

// takeFor takes the resources of a task that is being assigned.
func (b *Board) takeFor(p *pilot, t *task) {
	c := t.row.class
	devices, _ := p.gpus.choose(c.needs, c.compiled)
	if devices != "" {
		b.assignedGPUs[t.ID] = devices
	}
	b.take(p, c.needs.On(devices))
}

// fits says whether the pilot has room for a task of a class now.
func (p *pilot) fits(c *class) bool {
	if !p.free.Covers(c.needs) {
		return false
	}
	return c.needs.gpuParts() == 0 || p.gpus.countFitting(c.needs, c.compiled, false) > 0
}

// slots says how many tasks of a class fit in the pilot: now, or if it were idle.
func (p *pilot) slots(c *class, ifIdle bool) int {
	room := p.free
	if ifIdle {
		room = p.total
	}
	slots := room.countFitting(c.needs)
	if c.needs.gpuParts() == 0 {
		return slots
	}
	return min(slots, p.gpus.countFitting(c.needs, c.compiled, ifIdle))
}

// idleGPUsOpened is 1 if a task of a class would take its share from an idle device of the pilot, and else 0.
func (p *pilot) idleGPUsOpened(c *class) int {
	if c.needs.gpuShare == 0 {
		return 0
	}
	for _, position := range p.gpus.suitableFor(c.compiled) {
		if used := p.gpus.used[position]; used > 0 && used+c.needs.gpuShare <= wholeGPU {
			return 0
		}
	}
	return 1
}

// wouldDelayOnGPUs says whether a small task would take a device that a wide one could use, and leave it too few.
func (p *pilot) wouldDelayOnGPUs(small, wide *class) bool {
	if wide.needs.gpuParts() == 0 {
		return false
	}
	devices, _ := p.gpus.choose(small.needs, small.compiled)
	if p.gpus.countSuitable(devices, wide.compiled) == 0 {
		return false
	}
	p.gpus.Take(small.needs.On(devices))
	defer p.gpus.Free(small.needs.On(devices))
	return p.gpus.countFitting(wide.needs, wide.compiled, false) == 0
}

// makesRoom says whether the end of one running task is enough for a task of a class.
func (p *pilot) makesRoom(taken Resources, c *class) bool {
	devices, _ := c.needs.perDevice()
	freesNamed := p.freesNamed(taken, c.needs)
	taken.named = ""
	return freesNamed && taken.Covers(c.needs) && p.gpus.countSuitable(taken.devices, c.compiled) >= devices
}
