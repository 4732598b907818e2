package site

import (
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// round is one broadcast. It is sent again, to those that it missed, until every member has had it.
type round struct {
	cast Cast
	// missing holds the members that have yet to answer.
	missing map[api.PilotID]bool
	retryAt time.Time
}

// broadcasts holds a master's unfinished rounds.
type broadcasts struct {
	*tenure
	classes   *classTable
	rounds    []*round
	lastRound int
}

// toAttached starts a round for all the members that are in session.
func (b *broadcasts) toAttached(cast Cast) {
	targets := map[api.PilotID]bool{}
	for _, w := range b.members.sorted {
		if w.attached() {
			targets[w.peer.ID] = true
		}
	}
	b.start(cast, targets)
}

// start starts a round for some members. It keeps the map.
func (b *broadcasts) start(cast Cast, targets map[api.PilotID]bool) {
	b.lastRound++
	cast.Round = b.lastRound
	r := &round{cast: cast, missing: targets}
	b.rounds = append(b.rounds, r)
	b.send(r)
}

// excuse stops every round from waiting for a pilot.
func (b *broadcasts) excuse(id api.PilotID) {
	for _, r := range b.rounds {
		delete(r.missing, id)
	}
}

// send makes a round's next try.
func (b *broadcasts) send(r *round) {
	p := b.pilot
	r.cast.Try++
	if r.missing[p.id()] {
		p.send(dht.Peer{ID: p.id()}, &Message{Epoch: b.epoch, Cast: new(r.cast)})
	}
	others := maps.Clone(r.missing)
	delete(others, p.id())
	var ids []api.PilotID
	if r.cast.Try == 1 {
		ids = b.members.tree.Region(others)
	} else {
		ids = b.members.tree.Detour(others, r.cast.Try)
	}
	region := make([]dht.Peer, len(ids))
	for i, id := range ids {
		region[i] = b.members.byID[id].peer
	}
	fanOut(p, b.epoch, r.cast, region)
	r.retryAt = p.now.Add(echoTimeout(len(region)) + time.Duration(r.cast.Try)*hopTimeout/2)
}

// takeEcho puts the bids that answer a round on the board.
func (b *broadcasts) takeEcho(echo *Echo) {
	i := slices.IndexFunc(b.rounds, func(r *round) bool { return r.cast.Round == echo.Round })
	if i < 0 {
		return
	}
	r := b.rounds[i]
	for _, answer := range echo.Ballots {
		if !r.missing[answer.Pilot] || len(answer.Bids) != len(r.cast.Classes) {
			continue
		}
		w := b.members.byID[answer.Pilot]
		if answer.Session != w.session || answer.Revision < w.revision {
			continue // a Hello or an Update has overtaken these bids, so the next try asks again
		}
		delete(r.missing, answer.Pilot)
		for i, bid := range answer.Bids {
			if c := b.classes.byNumber[r.cast.Classes[i].Number]; c != nil {
				b.board.SetBid(answer.Pilot, c.Class.ID, bid)
			}
		}
		if r.cast.Try > 1 {
			b.syncSoon()
		}
	}
}

// flush ends the rounds that everybody has answered, and repeats those that are overdue.
// A class waits for only the first try, so that a dead pilot does not delay its tasks.
func (b *broadcasts) flush() {
	for _, r := range b.rounds {
		if len(r.missing) == 0 {
			b.classes.markPolled(r.cast.Classes)
		} else if b.pilot.due(r.retryAt) {
			b.classes.markPolled(r.cast.Classes)
			b.send(r)
			b.pilot.wakeBy(r.retryAt)
		}
	}
	b.rounds = slices.DeleteFunc(b.rounds, func(r *round) bool { return len(r.missing) == 0 })
}
