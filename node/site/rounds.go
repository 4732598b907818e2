package site

import (
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// class is a class as its master sees it.
type class struct {
	NumberedClass
	// polled says that the workers have had their chance to bid on it.
	polled bool
	// needsHolder says that its requirements may be met only where its inputs are.
	needsHolder bool
	leases      int // of any stage
	// waiting counts, by priority, the tasks that wait for any pilot; kept those that wait for a holder.
	waiting []api.Backlog
	kept    int
	// runTime is a moving mean of how long its tasks hold a slot; zero until one has.
	runTime time.Duration
	// chunks is set for the class of a split step.
	chunks *chunkClass
}

// round is one broadcast. It is sent again, to those that it missed, until every member has had it.
type round struct {
	cast    Cast
	missing map[api.PilotID]bool
	retryAt time.Time
}

// poll broadcasts the classes that are new to the site, and those that it may forget.
func (m *master) poll(offered []api.Class, retired []api.ClassID) {
	var cast Cast
	for _, id := range retired {
		if c, ok := m.classes.Get(id); ok && c.polled && c.leases == 0 {
			m.classes.Delete(id)
			delete(m.numbered, c.Number)
			m.board.DropClass(id)
			cast.Retired = append(cast.Retired, c.Number)
		}
	}
	slices.Sort(cast.Retired)
	for _, offer := range offered {
		if _, known := m.classes.Get(offer.ID); known {
			continue
		}
		m.lastNumber++
		c := &class{NumberedClass: NumberedClass{m.lastNumber, offer}, needsHolder: strings.Contains(strings.ToLower(offer.Requirements), "localbytes")}
		if offer.Split != "" {
			c.chunks = &chunkClass{paces: map[*member]*pace{}, cutFor: map[api.PilotID]int{}}
		}
		m.classes.Set(offer.ID, c)
		m.numbered[c.Number] = c
		m.board.AddClass(&offer)
		cast.Classes = append(cast.Classes, c.NumberedClass)
	}
	if len(cast.Classes)+len(cast.Retired) == 0 {
		return
	}
	r := &round{cast: cast, missing: map[api.PilotID]bool{}}
	for _, w := range m.roster {
		if w.attached() {
			r.missing[w.peer.ID] = true
		}
	}
	// A worker's first orders may still be waiting here, and list the classes as they were.
	m.flushOrders()
	m.startRound(r)
}

func (m *master) startRound(r *round) {
	m.lastRound++
	r.cast.Round = m.lastRound
	m.rounds = append(m.rounds, r)
	m.broadcast(r)
}

func (m *master) broadcast(r *round) {
	p := m.pilot
	r.cast.Try++
	if r.missing[p.id()] {
		p.send(dht.Peer{ID: p.id()}, &Message{Epoch: m.epoch, Cast: new(r.cast)})
	}
	region := m.region(r.missing)
	if r.cast.Try > 1 && len(region) > 0 {
		region = m.detour(r, region)
	}
	p.fanOut(m.epoch, r.cast, region)
	r.retryAt = p.now.Add(echoTimeout(len(region)) + time.Duration(r.cast.Try)*hopTimeout/2)
}

func (m *master) takeEcho(echo *Echo) {
	i := slices.IndexFunc(m.rounds, func(r *round) bool { return r.cast.Round == echo.Round })
	if i < 0 {
		return
	}
	r := m.rounds[i]
	for _, ballot := range echo.Ballots {
		w := m.members[ballot.Pilot]
		// A ballot that a direct update has overtaken may be out of date: the next try asks again.
		if !r.missing[ballot.Pilot] || ballot.Session != w.session || ballot.Revision < w.revision || len(ballot.Bids) != len(r.cast.Classes) {
			continue
		}
		delete(r.missing, ballot.Pilot)
		for i, bid := range ballot.Bids {
			if c := m.numbered[r.cast.Classes[i].Number]; c != nil {
				m.board.SetBid(ballot.Pilot, c.Class.ID, bid)
			}
		}
		if r.cast.Try > 1 {
			m.urgeSoon()
		}
	}
}

func (m *master) takeBids(w *member, u *Update) {
	if len(u.Bids) == 0 {
		return
	}
	w.revision = u.Revision
	for _, bid := range u.Bids {
		if c := m.numbered[bid.Class]; c != nil {
			_, before := m.board.Supply(c.Class.ID)
			m.board.SetBid(w.peer.ID, c.Class.ID, bid.Bid)
			if _, after := m.board.Supply(c.Class.ID); before == 0 && after > 0 {
				m.uplink.urge(m.pilot.now)
			} else if after != before {
				m.urgeSoon()
			}
		}
	}
}

func (m *master) flushRounds() {
	m.rounds = slices.DeleteFunc(m.rounds, func(r *round) bool {
		if len(r.missing) > 0 && !m.pilot.due(r.retryAt) {
			return false
		}
		for _, numbered := range r.cast.Classes {
			if c := m.numbered[numbered.Number]; c != nil && !c.polled {
				c.polled = true
				m.uplink.urge(m.pilot.now)
			}
		}
		if len(r.missing) == 0 {
			return true
		}
		m.broadcast(r)
		m.pilot.due(r.retryAt)
		return false
	})
}
