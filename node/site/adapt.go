package site

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// minStay is how long a task runs before it may be moved to a better pilot. It
	// doubles with each attempt, so that no task is moved for ever.
	minStay = 2 * time.Second
	// maxMoversKnown bounds the tasks whose earlier pilots a master remembers.
	maxMoversKnown = 1 << 12
)

// steer acts on the queue's word on which pilot should, or should not, get a listed task.
func (m *master) steer(l *lease) {
	if bid, _ := m.board.ClassBid(l.For, l.Class); l.For != "" && bid.Verdict == matcher.Accepts {
		m.board.SetLocalBid(l.For, l.ID, bid)
	}
	if l.Avoid == "" {
		return
	}
	if l.Task.Adapt.RankGain > 0 {
		m.open(l) // or else the pilots that hold its inputs would get it before a better one
	}
	if l.Task.Adapt.Per > 0 && !l.Backup {
		m.preferUntried(l)
	}
	if _, others := m.board.ClassBid(l.Avoid, l.Class); others > 0 || l.Backup {
		m.board.SetLocalBid(l.Avoid, l.ID, matcher.Bid{})
		m.shunning = append(m.shunning, l)
	}
}

// preferUntried keeps a task that is moved for being slow from going back and forth between two slow pilots.
func (m *master) preferUntried(l *lease) {
	if m.tried == nil || len(m.tried) >= maxMoversKnown {
		m.tried = map[api.TaskID][]api.PilotID{}
	}
	tried := slices.DeleteFunc(m.tried[l.Task.ID], func(id api.PilotID) bool { return id == l.Avoid || m.members[id] == nil })
	for _, id := range tried {
		if bid, _ := m.board.ClassBid(id, l.Class); bid.Verdict == matcher.Accepts {
			m.board.SetLocalBid(id, l.ID, matcher.Bid{Verdict: matcher.Accepts, Rank: -math.MaxFloat32})
		}
	}
	m.tried[l.Task.ID] = append(tried, l.Avoid)
}

// move stops a running task in good order, so that it goes on elsewhere.
func (m *master) move(l *lease) {
	l.moving = true
	l.member.orders.Move = append(l.member.orders.Move, l.ID)
	m.order(l.member)
}

// seekBetterPilots moves the task that gains most from an idle pilot, if it gains enough.
func (m *master) seekBetterPilots() {
	// A task must not wait for ever to avoid the only pilot that is left.
	m.shunning = slices.DeleteFunc(m.shunning, func(l *lease) bool {
		if l.stage != waiting {
			return true
		}
		_, others := m.board.ClassBid(l.Avoid, l.Class)
		if others == 0 && !l.Backup {
			m.end(l, api.Outcome{End: api.Returned})
		}
		return l.stage != waiting
	})
	m.movable = slices.DeleteFunc(m.movable, func(l *lease) bool { return l.stage != running })
	if !m.board.AnyFree() || slices.ContainsFunc(m.movable, func(l *lease) bool { return l.moving }) {
		return // one at a time, since two must not set out for the same pilot
	}
	var mover *lease
	var most float64
	best := map[*class]float64{}
	for _, l := range m.movable {
		if _, known := best[l.class]; !known {
			best[l.class] = math.Inf(-1)
			m.board.IdleSlots(l.Class, func(_ api.PilotID, _ int, rank float64) { best[l.class] = max(best[l.class], rank) })
		}
		present, _ := m.board.ClassBid(l.member.peer.ID, l.Class)
		gain := best[l.class] - present.Rank
		stay := minStay << min(max(l.Attempt-1, 0), 20)
		if present.Verdict == matcher.Accepts && gain >= l.gain && gain > most && m.pilot.now.Sub(l.assigned) >= stay {
			mover = l
			most = gain
		}
	}
	if mover != nil {
		m.move(mover)
	}
}

// chunkClass is what a master has measured of a split step.
type chunkClass struct {
	paces map[*member]*pace
	rates float64 // the sum of theirs
	// cutFor counts the waiting chunks by the pilot that they were cut for.
	cutFor map[api.PilotID]int
}

// pace models the time of a pilot's chunks as an overhead plus the items over a
// rate, fitted to its smallest chunk and its latest.
type pace struct {
	smallest     int64
	smallestTook time.Duration
	slot         api.Slot
}

func (c *chunkClass) measure(w *member, items int64, took time.Duration) {
	if items <= 0 {
		return
	}
	p := c.paces[w]
	if p == nil {
		p = &pace{slot: api.Slot{Pilot: w.peer.ID}}
		c.paces[w] = p
	}
	if p.smallest == 0 || items < p.smallest || took < p.smallestTook {
		p.smallest = items
		p.smallestTook = took
	}
	c.rates -= p.slot.Rate
	switch {
	case items >= 2*p.smallest && took >= p.smallestTook*3/2:
		p.slot.Rate = float64(items-p.smallest) / (took - p.smallestTook).Seconds()
		p.slot.Overhead = max(0, p.smallestTook-time.Duration(float64(p.smallest)/p.slot.Rate*float64(time.Second)))
	case p.slot.Overhead == 0:
		// Nothing tells the overhead from the work yet. This errs on the slow side.
		p.slot.Rate = float64(items) / took.Seconds()
	}
	p.slot.Last = max(p.slot.Last, items)
	c.rates += p.slot.Rate
}

// slowest returns a slot for whichever pilot is free next.
func (c *chunkClass) slowest() api.Slot {
	var slowest api.Slot
	for _, p := range c.paces {
		if slowest.Pilot == "" || cmp.Or(cmp.Compare(p.slot.Rate, slowest.Rate), cmp.Compare(p.slot.Pilot, slowest.Pilot)) < 0 {
			slowest = p.slot
		}
	}
	slowest.Pilot = ""
	return slowest
}

func (m *master) forgetPaces(w *member) {
	m.classes.Scan(func(_ api.ClassID, c *class) bool {
		if c.chunks != nil && c.chunks.paces[w] != nil {
			c.chunks.rates -= c.chunks.paces[w].slot.Rate
			delete(c.chunks.paces, w)
		}
		return true
	})
}

// chunkWant asks for a chunk for each slot that is idle or has just finished one.
func (m *master) chunkWant(c *class, slots int) api.Want {
	chunks := c.chunks
	want := api.Want{Classes: []api.ClassID{c.Class.ID}}
	if n := len(chunks.paces); n > 0 {
		want.Rate = chunks.rates / float64(n) * float64(slots)
	}
	asked := map[api.PilotID]int{}
	ask := func(id api.PilotID, count int, _ float64) {
		slot := api.Slot{Pilot: id}
		if p := chunks.paces[m.members[id]]; p != nil {
			slot = p.slot
		}
		for range count {
			asked[id]++
			if asked[id] > chunks.cutFor[id] {
				want.Slots = append(want.Slots, slot)
			}
		}
	}
	m.board.IdleSlots(c.Class.ID, ask)
	for _, l := range m.locality.lingering {
		if bid, _ := m.board.ClassBid(l.member.peer.ID, c.Class.ID); l.chunks == c && bid.Verdict == matcher.Accepts {
			ask(l.member.peer.ID, 1, 0)
		}
	}
	// Where other work fills the slots, a chunk must be waiting in order to win one.
	if len(want.Slots) == 0 && c.leases < slots && len(chunks.cutFor) == 0 {
		want.Slots = []api.Slot{chunks.slowest()}
	}
	want.Idle = m.board.Idle(c.Class.ID)
	return want
}
