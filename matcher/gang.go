package matcher

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A task with nodes takes a gang: that many whole pilots, all of one batch job or all of
// none, since srun and mpirun start processes only inside their own job. The task gets its
// whole gang in one step and holds nothing before, so two such tasks cannot deadlock.
// While it waits, a gang saves room for it as one pilot does for a wide task.

// rechooseAfter is how long a gang saves room before a better one is looked for. It grows
// without limit, so that in the end one gang has the time to finish its tasks.
var rechooseAfter = backoff.Doubling{First: time.Second, Max: math.MaxInt64 / 4}

// savers is the gang that saves room for a row of tasks with nodes.
type savers struct {
	pilots []*pilot
	// choices counts the gangs chosen since a task of the row last started. The next is due at rechooseAt.
	choices    int
	rechooseAt time.Time
}

// SetBatchJob names the batch job of a pilot that has no bids yet.
func (b *Board) SetBatchJob(id api.PilotID, job string) { b.pilots[id].batchJob = job }

// SetReserved says whether all of a pilot is taken by a task that was started on another.
// Assign reserves the partners that it assigns.
func (b *Board) SetReserved(id api.PilotID, reserved bool) {
	p := b.pilots[id]
	if p == nil || p.reserved == reserved {
		return
	}
	p.reserved = reserved
	if reserved {
		b.take(p, p.total)
	} else {
		b.Free(id, p.total)
	}
}

// IsSavedForGang says whether a waiting task with nodes counts on a pilot.
func (b *Board) IsSavedForGang(id api.PilotID) bool {
	p := b.pilots[id]
	return p != nil && slices.ContainsFunc(p.savedRows, func(r *row) bool { return r.class.nodes > 0 })
}

func (p *pilot) isIdle() bool { return len(p.taken) == 0 }

// countAcceptor adds a pilot that accepts a class with nodes to its slots (+1), or takes it out (-1).
func (c *class) countAcceptor(p *pilot, change int) {
	before := c.acceptors[p.batchJob]
	after := before + change
	c.slots += after/c.nodes - before/c.nodes
	c.acceptors[p.batchJob] = after
	if after == 0 {
		delete(c.acceptors, p.batchJob)
	}
}

// firstGang returns the gang that is first complete as the pilots are taken in order, or nil.
func firstGang(offers []offer, nodes int, usable func(*pilot) bool) (gang []*pilot) {
	byJob := map[string][]*pilot{}
	for _, o := range offers {
		if !usable(o.pilot) {
			continue
		}
		gang = append(byJob[o.pilot.batchJob], o.pilot)
		if len(gang) == nodes {
			return gang
		}
		byJob[o.pilot.batchJob] = gang
	}
	return nil
}

// idleOffers returns the offers of the idle pilots for a row with nodes, best first. Of equals the
// newest come first, since a gang lasts only until the earliest end of a wall time.
func (b *Board) idleOffers(r *row) (offers []offer) {
	b.free.Reverse(func(_ int, p *pilot) bool {
		bid := p.bid(r.class)
		if bid.Verdict != Accepts || !p.isIdle() {
			return true
		}
		if r.alone != nil {
			// The task would rather not have this pilot, but there may be no gang without it.
			if local, ok := r.alone.localBid(p); ok && local.Verdict != Accepts {
				bid.Rank = math.Inf(-1)
			}
		}
		offers = append(offers, offer{p, bid.Rank})
		return true
	})
	slices.SortStableFunc(offers, func(a, b offer) int { return cmp.Compare(b.rank, a.rank) })
	return offers
}

// refreshGang is refresh for a source whose task has nodes.
func (b *Board) refreshGang(s *source, t *task) bool {
	c := t.row.class
	for len(s.offers) > 0 && !s.offers[0].pilot.isIdle() {
		s.offers = s.offers[1:]
	}
	s.gang = firstGang(s.offers, c.nodes, func(p *pilot) bool { return p.isIdle() && !b.mustRefuse(p, t) })
	if s.gang == nil {
		return false
	}
	// The rank is that of the gang's worst pilot, which can only fall as others are taken.
	worst := s.offers[slices.IndexFunc(s.offers, func(o offer) bool { return o.pilot == s.gang[c.nodes-1] })]
	s.best = cell{b.urgency(t.row), offer{s.gang[0], worst.rank}, heldNowhere, t}
	return true
}

// takeGang takes all of a gang for a task, and returns the assignments of its partners.
func (b *Board) takeGang(t *task, gang []*pilot) (partners []Assignment) {
	b.take(gang[0], gang[0].total)
	for _, p := range gang[1:] {
		b.SetReserved(p.id, true)
		partners = append(partners, Assignment{Task: t.ID, Pilot: p.id, Partner: true})
	}
	for _, p := range gang {
		// Another row that counted on these pilots may now be better off with others.
		for _, r := range p.savedRows {
			r.savers.pilots = nil
		}
	}
	t.row.savers = savers{}
	return partners
}

// gangToSave returns the pilots that save room for a row with nodes.
func (b *Board) gangToSave(r *row) []*pilot {
	s := &r.savers
	intact := len(s.pilots) > 0 && !slices.ContainsFunc(s.pilots, func(p *pilot) bool { return p.bid(r.class).Verdict != Accepts })
	due := !b.now.Before(s.rechooseAt)
	if intact && !due {
		return s.pilots
	}
	if due {
		s.rechooseAt = b.now.Add(rechooseAfter.Delay(s.choices))
		s.choices++
	}
	s.pilots = nil
	if r.class.slots > 0 {
		s.pilots = b.soonestGang(r.class)
	}
	return s.pilots
}

// soonestGang returns the gang that is expected to be idle first. Of equal
// pilots it takes the newest, which are those that Assign fills last.
func (b *Board) soonestGang(c *class) []*pilot {
	var offers []offer
	for _, p := range b.pilots {
		if p.bid(c).Verdict == Accepts {
			offers = append(offers, offer{p, -b.timeUntilFree(p, p.total).Seconds()})
		}
	}
	slices.SortFunc(offers, func(a, b offer) int {
		return cmp.Or(cmp.Compare(b.rank, a.rank), cmp.Compare(len(a.pilot.taken), len(b.pilot.taken)), cmp.Compare(b.pilot.serial, a.pilot.serial))
	})
	return firstGang(offers, c.nodes, func(*pilot) bool { return true })
}

// idleGangs says how many tasks of a class with nodes could start now.
func (b *Board) idleGangs(c *class) (gangs int) {
	byJob := map[string]int{}
	b.IdleSlots(c.id, func(id api.PilotID, _ int, _ float64) {
		p := b.pilots[id]
		if !p.isIdle() {
			return
		}
		byJob[p.batchJob]++
		if byJob[p.batchJob]%c.nodes == 0 {
			gangs++
		}
	})
	return gangs
}

// AllFor returns every device that a class may use, which is what a task with nodes gets.
func (g *GPUs) AllFor(c *Class) (all GPUSet) {
	for _, position := range slices.Sorted(slices.Values(g.suitableFor(c))) {
		all += GPUSet(rune(position))
	}
	return all
}
