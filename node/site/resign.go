package site

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A master resigns for one of two reasons. Its pilot is leaving, and it hands over to
// a successor. Or the site was split, it reaches an older master again, and they merge.
const (
	// probeEvery is how often a master tries to reach the older masters.
	probeEvery = 5 * time.Second
	// A leaving master waits between these times for others that are leaving too.
	minHandOverDelay = 50 * time.Millisecond
	maxHandOverDelay = 3 * time.Second
)

func (m *master) flushProbes() {
	p := m.pilot
	if len(m.olderMasters) == 0 || !p.due(m.probeAt) {
		return
	}
	m.probeAt = p.now.Add(probeEvery)
	for _, older := range m.olderMasters {
		p.send(peerOf(older), &Message{Epoch: older.Epoch, Signal: probe})
	}
}

func (m *master) canMerge() bool { return m.resign == nil && !m.isCutOff() }

// takeProbe answers a younger master, if this one is fit to take over its workers.
func (m *master) takeProbe(from api.PilotID) {
	if m.canMerge() && !m.pilot.departure.leaving {
		m.pilot.send(dht.Peer{ID: from}, &Message{Epoch: m.epoch, Signal: probeReply})
	}
}

func (m *master) takeProbeReply(epoch api.Epoch) {
	isOlder := slices.ContainsFunc(m.olderMasters, func(older api.Contact) bool { return older.Epoch == epoch })
	if isOlder && m.canMerge() {
		m.beginResigning(&api.Resign{Into: epoch})
	}
}

// flushHandOver resigns once this pilot's own worker is ready to go. Pilots are
// often told to leave all at once, and one that is leaving makes a poor successor.
func (m *master) flushHandOver() {
	p := m.pilot
	if m.byeAt.IsZero() || m.resign != nil || !m.uplink.EverAnswered() {
		return
	}
	if !p.due(m.byeAt.Add(minHandOverDelay)) {
		return
	}
	if m.members.anyComingOrGoing() && !p.due(m.byeAt.Add(maxHandOverDelay)) {
		return
	}
	successor := m.members.successor()
	if self := m.members.byID[p.id()]; self != nil {
		m.drop(self)
	}
	m.beginResigning(&api.Resign{Successor: successor})
}

// beginResigning gives back the waiting leases, so that the next master need not
// find out whether they started. The tenure ends when the queue answers Deposed.
func (m *master) beginResigning(resign *api.Resign) {
	m.resign = resign
	m.leases.giveBack(m.leases.sorted())
	m.syncNow()
}
