package site

import (
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/node/site/internal/pace"
	"github.com/gaggle-sched/gaggle/node/site/internal/uplink"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file makes a master's requests to the queue, and acts on the answers.

// maxAhead bounds the tasks of one want that are leased beyond the idle slots.
const maxAhead = 1 << 14

// flushSync sends a request if one is due.
func (m *master) flushSync() {
	p := m.pilot
	at := m.uplink.NextSync(p.now, m.board.AnyFree())
	if at.IsZero() || !p.due(at) {
		return
	}
	request := &api.SyncRequest{Site: p.config.Pilot.Site, Epoch: m.epoch}
	request.Wants, request.Declined = m.wants()
	m.leases.giveBackUnwanted()
	m.uplink.Begin(p.now, request, uplink.Site{
		Member:      m.members.describe,
		IsLive:      m.leases.isLive,
		HasFreeCore: m.board.AnyFree(),
		Resign:      m.resign,
	})
	p.out.Sync = request
}

// wants says how many tasks the master would take. Classes that compete for the same slots share one want.
func (m *master) wants() (wants []api.Want, declined []api.ClassID) {
	index := map[matcher.Crowd]int{} // into wants
	for _, c := range m.classes.all() {
		id := c.Class.ID
		crowd, slots := m.board.Supply(id)
		if slots == 0 || !c.polled || m.resign != nil {
			declined = append(declined, id)
			continue
		}
		if c.chunks != nil {
			wants = append(wants, m.chunkWant(c, slots))
			continue
		}
		if _, ok := index[crowd]; !ok {
			index[crowd] = len(wants)
			wants = append(wants, m.taskWant(c, slots))
		}
		want := &wants[index[crowd]]
		want.Classes = append(want.Classes, id)
		for _, backlog := range c.backlog {
			want.Waiting = addBacklog(want.Waiting, backlog)
		}
		leased := c.kept + c.backlogSize()
		want.Idle -= leased
		want.Room -= leased
	}
	return wants, declined
}

// taskWant asks for enough tasks to fill the idle slots, and to keep the others
// busy until the answer to the next request has come.
func (m *master) taskWant(c *class, slots int) api.Want {
	ahead := slots
	if c.runTime > 0 {
		horizon := m.batchDelay() + 4*m.uplink.RoundTrip() + 250*time.Millisecond
		finishing := float64(slots) * float64(horizon) / float64(c.runTime)
		ahead = max((slots+3)/4, int(min(maxAhead, finishing)))
	}
	idle := m.board.Idle(c.Class.ID)
	return api.Want{Idle: idle, Target: idle + ahead, Room: idle + ahead + maxKeptPerCore*slots}
}

// chunkWant asks for a chunk for each slot that is idle or has just finished one.
func (m *master) chunkWant(c *class, slots int) api.Want {
	id := c.Class.ID
	// Pilots that have just finished a chunk have been measured, so they go before idle ones of the same rank.
	free := m.reservations.awaitingChunk(c)
	m.board.IdleSlots(id, func(pilot api.PilotID, count int, rank float64) {
		for range count {
			free = append(free, pace.FreeSlot{Pilot: pilot, Rank: rank})
		}
	})
	want := api.Want{
		Classes: []api.ClassID{id},
		Idle:    m.board.Idle(id),
		Slots:   c.chunks.Slots(free),
		Rate:    c.chunks.MeanRate() * float64(slots),
	}
	// Where other work fills the slots, a chunk must be waiting in order to win one.
	if len(want.Slots) == 0 && c.leases < slots && !c.chunks.AnyWaiting() {
		want.Slots = []api.Slot{c.chunks.SlotForAnyPilot()}
	}
	return want
}

// synced takes the answer to the open request, or nil if that failed.
func (m *master) synced(response *api.SyncResponse) {
	if response == nil || response.Deposed {
		m.uplink.Fail(m.pilot.now)
		return
	}
	report := m.uplink.Succeed(m.pilot.now, response)
	m.olderMasters = response.Masters
	if report.Resign != nil {
		m.resign = nil // it was not deposed, so the tenure that it meant to merge into has ended
	}
	for i := range report.Outcomes {
		m.leases.acknowledged(report.Outcomes[i].Lease)
	}
	for _, id := range response.Refused {
		m.leases.refused(id)
	}
	m.takeNews(response)
	m.syncSoon()
}

func (m *master) takeNews(response *api.SyncResponse) {
	if len(response.Members) > 0 {
		peers := make([]dht.Peer, len(response.Members))
		for i, contact := range response.Members {
			peers[i] = peerOf(contact)
		}
		m.inheritance.callPilots(peers, response.Replaces)
	}
	for _, standing := range response.Standings {
		if w := m.members.byID[standing.Pilot]; w != nil {
			w.draining = standing.Drain
			w.setAsideUntil = m.pilot.now.Add(standing.Rest)
			w.suspicion = standing.Suspicion
			w.orders.Standing = &standing
			m.members.sendSoon(w)
		}
	}
	for _, tail := range response.Tails {
		if l := m.leases.byID[tail.Lease]; l != nil && l.stage == running {
			l.member.orders.Tails = append(l.member.orders.Tails, tail)
			m.members.sendSoon(l.member)
		}
	}
	m.announceClasses(Cast{Classes: m.classes.add(response.Classes)})
	for i := range response.Leases {
		m.leases.take(&response.Leases[i], m.resign != nil)
	}
	// After the leases, which may need a class again.
	m.announceClasses(Cast{Retired: m.classes.retire(response.Retired)})
}

// announceClasses broadcasts the classes that are new to the site or retired, if there are any.
func (m *master) announceClasses(cast Cast) {
	if len(cast.Classes)+len(cast.Retired) == 0 {
		return
	}
	// A worker's first orders may still be waiting here, and list the classes as they were.
	m.flushOrders()
	m.broadcasts.toAttached(cast)
}
