package matcher

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Assignment pairs a task with the pilot that is to run it.
type Assignment struct {
	Task  api.LeaseID
	Pilot api.PilotID
	Rank  float64
	// Partner says that the pilot only joins the task's gang. The pilot that runs the task comes after all its partners.
	Partner bool
}

// nearness says where a task's inputs are. It breaks ties in rank: the lowest wins.
type nearness uint8

const (
	heldHere nearness = iota
	heldNowhere
	heldElsewhere
)

// nearness returns where the task's inputs are, as seen by a pilot that holds none of them.
func (t *task) nearness() nearness {
	if len(t.local) > 0 {
		return heldElsewhere
	}
	return heldNowhere
}

// urgency decides which task runs next. Rank comes after it, and so decides only where.
type urgency struct {
	turn     float64
	owner    string
	priority int
}

func (b *Board) urgency(r *row) urgency {
	return urgency{b.turns[r.class.owner][0], r.class.owner, r.priority}
}

func (u urgency) compare(other urgency) int {
	return cmp.Or(cmp.Compare(u.turn, other.turn), cmp.Compare(u.owner, other.owner), cmp.Compare(other.priority, u.priority))
}

// cell is one entry of the matrix.
type cell struct {
	urgency
	offer
	nearness nearness
	task     *task
}

type offer struct {
	pilot *pilot
	rank  float64
}

func (c *cell) before(other *cell) bool {
	if order := c.compare(other.urgency); order != 0 {
		return order < 0
	}
	return cmp.Or(cmp.Compare(other.rank, c.rank), cmp.Compare(c.nearness, other.nearness),
		cmp.Compare(c.task.ID, other.task.ID), cmp.Compare(c.pilot.serial, other.pilot.serial)) < 0
}

// source is a block of the matrix: the open tasks of a row against some pilots,
// or one task against one pilot that holds its inputs.
type source struct {
	row    *row
	local  *task
	offers []offer // best first
	best   cell    // as of the last refresh
	// gang goes with best if the task has nodes.
	gang []*pilot
}

// Assign takes the best cell of the matrix, removes its task, takes its pilot's
// resources, and repeats until nothing fits.
//
// Nothing fitted after the last call, so only the rows and pilots that have
// changed since are looked at. Within a call a source's best cell can only get
// worse, so the heap may hold stale ones and refresh them as they reach the top.
func (b *Board) Assign() []Assignment {
	clear(b.assignedGPUs)
	sources := b.sources()
	heap.Init(&sources)
	var made []Assignment
	for len(sources) > 0 {
		s := sources[0]
		was := s.best
		if !b.refresh(s) {
			heap.Pop(&sources)
			continue
		}
		if s.best != was {
			heap.Fix(&sources, 0)
			continue
		}
		c := was.task.row.class
		if c.nodes > 0 {
			made = append(made, b.takeGang(was.task, s.gang)...)
		} else {
			b.takeFor(was.pilot, was.task)
		}
		made = append(made, Assignment{Task: was.task.ID, Pilot: was.pilot.id, Rank: was.rank})
		b.Remove(was.task.ID)
		if c.saver != nil {
			b.markChanged(c.saver)
			c.saver = nil
		}
	}
	b.dropEmptyRows()
	return made
}

// sources returns the blocks of the matrix that have changed since the last call and have a cell that fits.
func (b *Board) sources() (sources sourceHeap) {
	add := func(s *source) {
		if b.refresh(s) {
			sources = append(sources, s)
		}
	}
	changed := b.changed
	b.changed = nil
	for _, p := range changed {
		p.changed = false
		for _, t := range p.local {
			if t.row.class.nodes > 0 {
				continue // no pilot can take it alone
			}
			if bid, _ := t.localBid(p); bid.Verdict == Accepts && p.bid(t.row.class).Verdict != Declines {
				add(&source{local: t, offers: []offer{{p, bid.Rank}}})
			}
		}
	}
	var free []*pilot
	for _, r := range b.rows {
		pilots := changed
		if r.changed {
			if free == nil {
				free = b.free.Values()
			}
			pilots = free
			r.changed = false
		}
		if r.open.Len() == 0 || len(pilots) == 0 {
			continue
		}
		if r.class.nodes == 0 {
			add(&source{row: r, offers: r.offers(pilots)})
		} else if slices.ContainsFunc(pilots, (*pilot).isIdle) {
			add(&source{row: r, offers: b.idleOffers(r)})
		}
	}
	return sources
}

func (t *task) localBid(p *pilot) (Bid, bool) {
	for _, l := range t.local {
		if l.pilot == p {
			return l.bid, true
		}
	}
	return Bid{}, false
}

func (r *row) offers(pilots []*pilot) (offers []offer) {
	for _, p := range pilots {
		if r.alone != nil {
			if _, overridden := r.alone.localBid(p); overridden {
				continue
			}
		}
		if bid := p.bid(r.class); bid.Verdict == Accepts && p.fits(r.class) {
			offers = append(offers, offer{p, bid.Rank})
		}
	}
	slices.SortFunc(offers, func(a, b offer) int {
		packing := a.pilot.idleGPUsOpened(r.class) - b.pilot.idleGPUsOpened(r.class)
		return cmp.Or(cmp.Compare(b.rank, a.rank), packing, cmp.Compare(a.pilot.serial, b.pilot.serial))
	})
	return offers
}

// refresh finds a source's best cell, and says whether it has one.
func (b *Board) refresh(s *source) bool {
	t := s.local
	near := heldHere
	if t == nil {
		t, _ = s.row.open.Min()
		if t == nil {
			return false
		}
		near = t.nearness()
	}
	if t.row == nil {
		return false // it has been assigned
	}
	if t.row.class.nodes > 0 {
		return b.refreshGang(s, t)
	}
	for ; len(s.offers) > 0; s.offers = s.offers[1:] {
		if p := s.offers[0].pilot; p.fits(t.row.class) && !b.mustRefuse(p, t) {
			s.best = cell{b.urgency(t.row), s.offers[0], near, t}
			return true
		}
	}
	return false
}

// sourceHeap is a container/heap with the best cell on top.
type sourceHeap []*source

func (h sourceHeap) Len() int           { return len(h) }
func (h sourceHeap) Less(i, j int) bool { return h[i].best.before(&h[j].best) }
func (h sourceHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *sourceHeap) Push(s any)        { *h = append(*h, s.(*source)) }

// Pop returns nothing, since Assign has the source already.
func (h *sourceHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
