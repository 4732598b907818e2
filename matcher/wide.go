package matcher

import "slices"

// Greedy assignment alone would starve a wide task: small ones would take each
// core as it came free. So one pilot saves up for each class of wide tasks.

// SaveRoom chooses the pilots that save up. Call it before Assign.
func (b *Board) SaveRoom() {
	for _, p := range b.savers {
		p.guards = nil
		b.touch(p) // what it saved for may be gone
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
			if p.guards == nil {
				b.savers = append(b.savers, p)
			}
			p.guards = append(p.guards, r)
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
		if best == nil || p.free.Cpus > best.free.Cpus || (p.free.Cpus == best.free.Cpus && p.serial > best.serial) {
			best = p
		}
	}
	return best
}

// saving says whether p must refuse t to keep room for a task that is ahead of it.
func (b *Board) saving(p *pilot, t *task) bool {
	for _, r := range p.guards {
		if r.class == t.row.class || !p.savesFor(r) {
			continue
		}
		wide, _ := r.open.Min()
		if order := b.urgency(r).compare(b.urgency(t.row)); order > 0 || (order == 0 && wide.ID > t.ID) {
			continue
		}
		needs := r.class.needs
		small := t.row.class.needs
		left := p.free.Minus(small)
		if left.Cpus < needs.Cpus || (small.GPUs > 0 && left.GPUs < needs.GPUs) ||
			(small.MemoryBytes > 0 && left.MemoryBytes < needs.MemoryBytes) || (small.DiskBytes > 0 && left.DiskBytes < needs.DiskBytes) {
			return true
		}
	}
	return false
}

// savesAgainst says whether p keeps its free room for a wide task of a class other than c.
func (p *pilot) savesAgainst(c *class) bool {
	return slices.ContainsFunc(p.guards, func(r *row) bool { return r.class != c && p.savesFor(r) })
}

// savesFor says whether p keeps room for a row's tasks. If one fits now, it has lost
// fairly. If a task as wide is running, that one's end makes room.
func (p *pilot) savesFor(r *row) bool {
	needs := r.class.needs
	return r.class.saver == p && r.open.Len() > 0 && !p.free.Covers(needs) &&
		!slices.ContainsFunc(p.taken, func(taken Resources) bool { return taken.Covers(needs) })
}
