package matcher

import (
	"math/bits"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Crowd is equal for classes that compete for the same slots: those of one user
// on which the same pilots bid, and whose tasks are about the same size.
type Crowd struct {
	bidders      uint64
	owner        string
	cpus, gpus   int
	memory, disk int // as powers of two
	nodes        int
	uses         api.Amounts
}

// Supply returns a class's crowd, and how many of its tasks its bidders could
// run at once. That is zero if nobody bids.
func (b *Board) Supply(id api.ClassID) (crowd Crowd, slots int) {
	c := b.classes[id]
	return Crowd{
		bidders: c.biddersHash, owner: c.owner, nodes: c.nodes, cpus: c.needs.Cpus, gpus: c.needs.gpuParts(), uses: c.needs.named,
		memory: bits.Len64(uint64(c.needs.MemoryBytes)), disk: bits.Len64(uint64(c.needs.DiskBytes)),
	}, c.slots
}

// Idle says how many tasks of a class could start now.
func (b *Board) Idle(id api.ClassID) (slots int) {
	if c := b.classes[id]; c.nodes > 0 {
		return b.idleGangs(c)
	}
	b.IdleSlots(id, func(_ api.PilotID, n int, _ float64) { slots += n })
	return slots
}

// AnyFree says whether some pilot has a core free.
func (b *Board) AnyFree() bool { return b.free.Len() > 0 }

// Level says whether all waiting tasks have one owner and one priority, so that
// it is fair for any to go first. It has nothing to do with a pool's level.
func (b *Board) Level() bool {
	var first *row
	for _, r := range b.rows {
		if r.count == 0 {
			continue
		}
		if first == nil {
			first = r
		}
		if r.priority != first.priority || r.class.owner != first.class.owner {
			return false
		}
	}
	return true
}

// IdleSlots visits the pilots on which tasks of a class could start now, with how many and the pilot's rank.
func (b *Board) IdleSlots(id api.ClassID, visit func(pilot api.PilotID, slots int, rank float64)) {
	c := b.classes[id]
	b.free.Scan(func(_ int, p *pilot) bool {
		if bid := p.bid(c); bid.Verdict == Accepts && p.fits(c) && !p.savesAgainst(c) {
			visit(p.id, p.slots(c, false), bid.Rank)
		}
		return true
	})
}

// ClassBid returns a pilot's bid on a class, and how many other pilots bid on it.
func (b *Board) ClassBid(id api.PilotID, classID api.ClassID) (bid Bid, others int) {
	c := b.classes[classID]
	if p := b.pilots[id]; p != nil {
		bid = p.bid(c)
	}
	if bid.Verdict != Declines {
		return bid, c.bidders - 1
	}
	return bid, c.bidders
}
