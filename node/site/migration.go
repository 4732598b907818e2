package site

import (
	"math"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// minStay is how long an attempt runs before it may migrate to a better pilot. It
// doubles with each attempt, so that no task migrates for ever.
var minStay = backoff.Doubling{First: 2 * time.Second, Max: 2 * time.Second << 20}

// maxMigrantsKnown bounds the tasks whose earlier pilots a master remembers.
const maxMigrantsKnown = 1 << 12

// migration moves running tasks to better pilots, and keeps a task that has migrated off the pilot that it left.
type migration struct {
	*tenure
	locality *locality
	// movable lists the leases that would migrate to a much better pilot. Each sweep drops those that no longer run.
	movable []*lease
	// avoiding lists the leases that their Avoid pilot may not take. Each sweep drops those that no longer wait.
	avoiding []*lease
	// tried lists the pilots that each task has left for being slow there.
	tried map[api.TaskID][]api.PilotID
}

// steer acts on the queue's word on which pilot should, or should not, get a task that is on the board.
func (g *migration) steer(l *lease) {
	if l.For != "" {
		if bid, _ := g.board.ClassBid(l.For, l.Class); bid.Verdict == matcher.Accepts {
			g.board.SetLocalBid(l.For, l.ID, bid)
		}
	}
	if l.Avoid == "" {
		return
	}
	if l.Task.Adapt.RankGain > 0 {
		g.locality.open(l) // or else the pilots that hold its inputs would get it before a better one
	}
	if l.Task.Adapt.Per > 0 && !l.Backup {
		g.preferUntried(l)
	}
	if g.canAvoid(l) {
		g.board.SetLocalBid(l.Avoid, l.ID, matcher.Bid{Verdict: matcher.Declines})
		g.avoiding = append(g.avoiding, l)
	}
}

// canAvoid says whether a lease may wait for a pilot other than its Avoid. A backup
// always does. Any other task must not wait for ever to avoid the only bidder.
func (g *migration) canAvoid(l *lease) bool {
	_, otherBidders := g.board.ClassBid(l.Avoid, l.Class)
	return otherBidders > 0 || l.Backup
}

// preferUntried keeps a task that migrates for being slow from going back and forth between two slow pilots.
func (g *migration) preferUntried(l *lease) {
	if g.tried == nil || len(g.tried) >= maxMigrantsKnown {
		g.tried = map[api.TaskID][]api.PilotID{}
	}
	tried := slices.DeleteFunc(g.tried[l.Task.ID], func(id api.PilotID) bool {
		return id == l.Avoid || g.members.byID[id] == nil
	})
	for _, id := range tried {
		if bid, _ := g.board.ClassBid(id, l.Class); bid.Verdict == matcher.Accepts {
			g.board.SetLocalBid(id, l.ID, matcher.Bid{Verdict: matcher.Accepts, Rank: -math.MaxFloat32})
		}
	}
	g.tried[l.Task.ID] = append(tried, l.Avoid)
}

// takeStranded returns the waiting leases for which only the pilot that they avoid is left.
func (g *migration) takeStranded() (stranded []*lease) {
	var stillAvoiding []*lease
	for _, l := range g.avoiding {
		if l.stage != waiting {
			continue
		}
		if g.canAvoid(l) {
			stillAvoiding = append(stillAvoiding, l)
		} else {
			stranded = append(stranded, l)
		}
	}
	g.avoiding = stillAvoiding
	return stranded
}

func (g *migration) noteAssigned(l *lease) {
	l.minGain = l.Task.Adapt.RankGain
	if l.minGain > 0 {
		g.movable = append(g.movable, l)
	}
}

// migrate orders a worker to evict a running task, so that it goes on elsewhere.
func (g *migration) migrate(l *lease) {
	l.migrating = true
	l.member.orders.Move = append(l.member.orders.Move, l.ID)
	g.members.sendSoon(l.member)
}

// moveToBetterPilot migrates the task that gains most from an idle pilot, if it gains enough.
func (g *migration) moveToBetterPilot() {
	g.movable = slices.DeleteFunc(g.movable, func(l *lease) bool { return l.stage != running })
	if !g.board.AnyFree() {
		return
	}
	if slices.ContainsFunc(g.movable, func(l *lease) bool { return l.migrating }) {
		return // one at a time, since two must not set out for the same pilot
	}
	var chosen *lease
	var mostGain float64
	bestRank := map[*class]float64{}
	for _, l := range g.movable {
		present, _ := g.board.ClassBid(l.member.peer.ID, l.Class)
		hasStayed := g.pilot.now.Sub(l.assignedAt) >= minStay.Delay(l.Attempt-1)
		if present.Verdict != matcher.Accepts || !hasStayed {
			continue
		}
		if _, known := bestRank[l.class]; !known {
			bestRank[l.class] = g.bestIdleRank(l.Class)
		}
		gain := bestRank[l.class] - present.Rank
		if gain >= l.minGain && gain > mostGain {
			chosen = l
			mostGain = gain
		}
	}
	if chosen != nil {
		g.migrate(chosen)
	}
}

// bestIdleRank returns the highest rank of a pilot that could start a task of a class now, or minus infinity.
func (g *migration) bestIdleRank(id api.ClassID) float64 {
	best := math.Inf(-1)
	g.board.IdleSlots(id, func(_ api.PilotID, _ int, rank float64) { best = max(best, rank) })
	return best
}
