package matcher

import (
	"cmp"
	"slices"
)

// A wide task needs more than one core, or any other resource. Greedy assignment alone
// would starve it: small tasks would take each core as it came free. So for each class
// of wide tasks, one pilot saves room. It still takes a task that is ahead of the wide
// one, that will end before the room is whole, or that does not prolong the wait.

// SaveRoom chooses the pilots that save room. Call it before Assign.
func (b *Board) SaveRoom() {
	for _, p := range b.savers {
		p.savedRows = nil
		b.markChanged(p) // what it saved for may be gone
	}
	b.savers = b.savers[:0]
	for _, r := range b.rows {
		c := r.class
		if r.open.Len() == 0 {
			continue
		}
		if c.nodes > 0 {
			b.saveFor(r, b.gangToSave(r)...)
			continue
		}
		if c.needs == (Resources{Cpus: 1}) {
			continue
		}
		if c.saver == nil && c.bidders > 0 {
			c.saver = b.roomiest(c)
		}
		if c.saver != nil {
			b.saveFor(r, c.saver)
		}
	}
}

func (b *Board) saveFor(r *row, pilots ...*pilot) {
	r.expectedWait = unknownWait
	for _, p := range pilots {
		if p.savedRows == nil {
			b.savers = append(b.savers, p)
		}
		p.savedRows = append(p.savedRows, r)
	}
}

// roomiest returns the bidder with the most cores free; of equals, the newest,
// which is the one that Assign fills last.
func (b *Board) roomiest(c *class) (best *pilot) {
	for _, p := range b.pilots {
		if p.bid(c).Verdict != Accepts {
			continue
		}
		if best == nil || cmp.Or(cmp.Compare(p.free.Cpus, best.free.Cpus), cmp.Compare(p.serial, best.serial)) > 0 {
			best = p
		}
	}
	return best
}

// mustRefuse says whether p must refuse t to keep room for a task that is ahead of it.
func (b *Board) mustRefuse(p *pilot, t *task) bool {
	for _, r := range p.savedRows {
		if r.class == t.row.class || !p.savesFor(r) {
			continue
		}
		wide, _ := r.open.Min()
		wideIsAhead := cmp.Or(b.urgency(r).compare(b.urgency(t.row)), cmp.Compare(wide.ID, t.ID)) <= 0
		if !wideIsAhead || b.endsInTime(t, p, r) {
			continue
		}
		if p.wouldDelay(t.row.class, r.class) {
			return true
		}
	}
	return false
}

// wouldDelay says whether a small task would leave too little for a wide one, of some resource that it takes itself.
//
// Room is saved in a fixed order: named resources, GPUs, memory, disk, cores. While the wide task lacks one of these, the
// later ones are free for all. Those that it has gained stay saved, so it cannot be starved by turns.
func (p *pilot) wouldDelay(smallClass, wideClass *class) bool {
	if smallClass.nodes > 0 || wideClass.nodes > 0 {
		return true
	}
	if p.wouldDelayOnNamed(smallClass.needs, wideClass.needs) {
		return true
	}
	if timesFitting(p.free.named, wideClass.needs.named) == 0 {
		return false
	}
	if p.wouldDelayOnGPUs(smallClass, wideClass) {
		return true
	}
	free := p.free
	small := smallClass.needs
	wide := wideClass.needs
	if wide.gpuParts() > 0 && p.gpus.countFitting(wide, wideClass.compiled, false) == 0 {
		return false
	}
	left := free.Minus(small)
	if small.MemoryBytes > 0 && left.MemoryBytes < wide.MemoryBytes {
		return true
	}
	if free.MemoryBytes < wide.MemoryBytes {
		return false
	}
	if small.DiskBytes > 0 && left.DiskBytes < wide.DiskBytes {
		return true
	}
	return free.DiskBytes >= wide.DiskBytes && left.Cpus < wide.Cpus
}

// savesAgainst says whether p keeps its free room for a wide task of a class other than c.
func (p *pilot) savesAgainst(c *class) bool {
	return slices.ContainsFunc(p.savedRows, func(r *row) bool { return r.class != c && p.savesFor(r) && p.wouldDelay(c, r.class) })
}

// savesFor says whether p keeps room for a row's tasks.
func (p *pilot) savesFor(r *row) bool {
	if r.open.Len() == 0 {
		return false
	}
	if r.class.nodes > 0 {
		return r.savers.pilots != nil
	}
	if r.class.saver != p {
		return false
	}
	if p.fits(r.class) {
		return false // one fits now, so it competes like any other task
	}
	// If a task as wide is running, that one's end makes room.
	return !slices.ContainsFunc(p.taken, func(taken Resources) bool { return p.makesRoom(taken, r.class) })
}
