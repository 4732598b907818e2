package matcher

import (
	"cmp"
	"slices"
)

// A wide task needs more than one core, or any other resource. Greedy assignment alone
// would starve it: small tasks would take each core as it came free. So for each class
// of wide tasks, one pilot saves room.

// SaveRoom chooses the pilots that save room. Call it before Assign.
func (b *Board) SaveRoom() {
	for _, p := range b.savers {
		p.savedRows = nil
		b.markChanged(p) // what it saved for may be gone
	}
	b.savers = b.savers[:0]
	for _, r := range b.rows {
		c := r.class
		if r.open.Len() == 0 || c.needs == (Resources{Cpus: 1}) {
			continue
		}
		if c.saver == nil && c.bidders > 0 {
			c.saver = b.roomiest(c)
		}
		if p := c.saver; p != nil {
			if p.savedRows == nil {
				b.savers = append(b.savers, p)
			}
			p.savedRows = append(p.savedRows, r)
		}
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
		if wideIsAhead && (wouldDelay(p.free, t.row.class.needs, r.class.needs) || p.wouldDelayOnGPUs(t.row.class, r.class)) {
			return true
		}
	}
	return false
}

// wouldDelay says whether a small task would leave too little for a wide one, of the cores, memory or disk that it takes itself.
func wouldDelay(free, small, wide Resources) bool {
	left := free.Minus(small)
	if small.MemoryBytes > 0 && left.MemoryBytes < wide.MemoryBytes {
		return true
	}
	if small.DiskBytes > 0 && left.DiskBytes < wide.DiskBytes {
		return true
	}
	return left.Cpus < wide.Cpus
}

// savesAgainst says whether p keeps its free room for a wide task of a class other than c.
func (p *pilot) savesAgainst(c *class) bool {
	return slices.ContainsFunc(p.savedRows, func(r *row) bool { return r.class != c && p.savesFor(r) })
}

// savesFor says whether p keeps room for a row's tasks.
func (p *pilot) savesFor(r *row) bool {
	if r.class.saver != p || r.open.Len() == 0 {
		return false
	}
	if p.fits(r.class) {
		return false // one fits now, so it competes like any other task
	}
	// If a task as wide is running, that one's end makes room.
	return !slices.ContainsFunc(p.taken, func(taken Resources) bool { return p.makesRoom(taken, r.class) })
}
