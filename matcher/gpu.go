package matcher

import (
	"cmp"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// wholeGPU is the number of parts in one device. Shares are counted in parts, so that their sums are exact.
	wholeGPU = 1_000_000
	// maxGPUs bounds the devices of one pilot that tasks can get.
	maxGPUs = 1024
	// maxRemembered bounds the classes for which a pilot's suitable devices are remembered.
	maxRemembered = 256
)

// GPUSet names some of a pilot's GPUs by their positions in its list. It holds
// one rune for each, so that it can be compared with ==.
type GPUSet string

// Positions lists the set's members.
func (s GPUSet) Positions() (positions []int) {
	for _, position := range s {
		positions = append(positions, int(position))
	}
	return positions
}

// shareParts rounds a share down, so that three thirds fit in one device however they are spelled.
func shareParts(share float64) int {
	const roundingError = 1e-6
	return int(share*wholeGPU + roundingError)
}

// On returns r as it is taken from certain devices.
func (r Resources) On(devices GPUSet) Resources {
	r.devices = devices
	return r
}

// gpuParts sums whole devices and shares.
func (r Resources) gpuParts() int { return r.GPUs*wholeGPU + r.gpuShare }

// perDevice says on how many devices a task of this size runs, and how many parts it takes of each.
func (r Resources) perDevice() (devices, parts int) {
	if r.gpuShare > 0 {
		return 1, r.gpuShare
	}
	return r.GPUs, wholeGPU
}

// GPUs tracks how much of each of a pilot's devices is taken. The master chooses a
// task's devices on its own copy, and the worker checks that choice against another.
type GPUs struct {
	used []int // parts, by position
	// ads describe the devices by position. Those beyond the end have no attributes.
	ads []*classad.Ad
	// order lists all positions, those of the devices with the least memory first.
	order []int
	// suitable remembers the part of order that meets a class's RequireGPUs.
	suitable map[api.ClassID][]int
}

var availableGPUs, _ = classad.Parse(api.GPUsAttribute)
var deviceMemory, _ = classad.Parse("GlobalMemoryMb")

// NewGPUs returns the idle devices of a pilot.
func NewGPUs(p *api.Pilot) GPUs {
	ad := new(classad.Ad)
	for name, source := range p.Attributes {
		if p.GPUs > 0 && strings.EqualFold(name, api.GPUsAttribute) {
			expr, _ := classad.Parse(source) // nil is undefined
			ad.SetExpr(name, expr)
		}
	}
	return describedGPUs(p.GPUs, ad)
}

// describedGPUs returns idle devices, as a pilot's ad describes them.
func describedGPUs(count int, pilot *classad.Ad) GPUs {
	if count <= 0 {
		return GPUs{}
	}
	g := GPUs{used: make([]int, min(count, maxGPUs)), ads: availableGPUs.Eval(pilot, nil).Ads()}
	memory := make([]float64, len(g.used))
	for position := range g.used {
		g.order = append(g.order, position)
		memory[position], _ = deviceMemory.Eval(g.ad(position), nil).Number()
	}
	slices.SortStableFunc(g.order, func(a, b int) int { return cmp.Compare(memory[a], memory[b]) })
	return g
}

func (g *GPUs) ad(position int) *classad.Ad {
	if position < len(g.ads) {
		return g.ads[position]
	}
	return nil
}

// suitableFor lists the devices that a class may use, smallest first. A nil class may use all.
func (g *GPUs) suitableFor(c *Class) []int {
	if c == nil || c.requireGPUs == nil {
		return g.order
	}
	positions, known := g.suitable[c.ID]
	if known {
		return positions
	}
	for _, position := range g.order {
		if c.requireGPUs.Eval(&c.ad, g.ad(position)).IsTrue() {
			positions = append(positions, position)
		}
	}
	if g.suitable == nil || len(g.suitable) >= maxRemembered {
		g.suitable = map[api.ClassID][]int{}
	}
	g.suitable[c.ID] = positions
	return positions
}

// choose finds devices for a task. It takes the fullest that have room, so that whole
// devices stay free, and of equals the smallest, so that large ones do.
func (g *GPUs) choose(size Resources, c *Class) (chosen GPUSet, ok bool) {
	devices, parts := size.perDevice()
	if devices <= 0 {
		return "", true
	}
	var open []int
	for _, position := range g.suitableFor(c) {
		if g.used[position]+parts <= wholeGPU {
			open = append(open, position)
		}
	}
	if len(open) < devices {
		return "", false
	}
	slices.SortStableFunc(open, func(a, b int) int { return cmp.Compare(g.used[b], g.used[a]) })
	slices.Sort(open[:devices])
	for _, position := range open[:devices] {
		chosen += GPUSet(rune(position))
	}
	return chosen, true
}

// Place returns the devices for a task of a class, and says whether it fits. They are those
// that the master has proposed, unless it is of an earlier gaggle and proposes none.
func (g *GPUs) Place(c *Class, proposed GPUSet) (GPUSet, bool) {
	size := Taken(c.Needs)
	if proposed == "" {
		return g.choose(size, c)
	}
	devices, parts := size.perDevice()
	found := 0
	for _, position := range g.suitableFor(c) {
		if strings.ContainsRune(string(proposed), rune(position)) && g.used[position]+parts <= wholeGPU {
			found++
		}
	}
	return proposed, found == devices && found == len(proposed.Positions())
}

// Take marks the devices that r is On as busy.
func (g *GPUs) Take(r Resources) { g.add(r, +1) }

// Free undoes one Take.
func (g *GPUs) Free(r Resources) { g.add(r, -1) }

func (g *GPUs) add(r Resources, sign int) {
	_, parts := r.perDevice()
	for _, position := range r.devices {
		if int(position) < len(g.used) {
			g.used[position] += sign * parts
		}
	}
}

// countFitting says how many tasks that need GPUs fit on the devices: now, or if all were idle.
func (g *GPUs) countFitting(size Resources, c *Class, ifIdle bool) int {
	devices, parts := size.perDevice()
	places := 0
	for _, position := range g.suitableFor(c) {
		room := wholeGPU
		if !ifIdle {
			room -= min(g.used[position], wholeGPU)
		}
		places += room / parts
	}
	return places / devices
}

// countSuitable says how many of some devices a class may use.
func (g *GPUs) countSuitable(devices GPUSet, c *Class) (count int) {
	for _, position := range devices {
		if slices.Contains(g.suitableFor(c), int(position)) {
			count++
		}
	}
	return count
}

// suitableGPUs counts the bidder's devices that a class may use.
func (b *Bidder) suitableGPUs(c *Class) int {
	g := describedGPUs(b.Resources.GPUs, b.Ad)
	return len(g.suitableFor(c))
}

// Slots says how many tasks of a class that it accepts the pilot can run at once.
func (b *Bidder) Slots(c *Class) int {
	size := Taken(c.Needs)
	slots := b.Resources.countFitting(size)
	if size.gpuParts() == 0 {
		return slots
	}
	g := describedGPUs(b.Resources.GPUs, b.Ad)
	return min(slots, g.countFitting(size, c, true))
}
