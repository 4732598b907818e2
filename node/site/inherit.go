package site

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// inherit expects the pilots of earlier terms, and calls them.
func (m *master) inherit(peers []dht.Peer, replaces []api.Epoch) {
	p := m.pilot
	call := &round{cast: Cast{Master: new(m.contact()), Replaces: replaces}, missing: map[api.PilotID]bool{}}
	for _, peer := range peers {
		if m.members[peer.ID] != nil {
			// It has come already, and the queue may have put it down as inherited since.
			m.uplink.memberChanged(peer.ID)
			continue
		}
		w := m.enrol(peer)
		call.missing[peer.ID] = true
		w.awaited = peer.ID != p.lost.ID
		if !w.awaited {
			// Neither this pilot nor the queue could reach it.
			w.expires = p.now.Add(rejoinTimeout)
		}
	}
	m.settledAt = p.now.Add(settleTimeout)
	m.startRound(call)
}

// flushSettling hands back the inherited leases that no worker has claimed.
func (m *master) flushSettling() {
	if m.settledAt.IsZero() {
		return
	}
	if slices.ContainsFunc(m.roster, func(w *member) bool { return w.awaited }) && !m.pilot.due(m.settledAt) {
		return
	}
	for _, w := range m.roster {
		w.awaited = false
	}
	for _, l := range m.unclaimed {
		if l.stage == inherited {
			m.end(l, api.Outcome{End: api.Orphaned})
		}
	}
	m.unclaimed = nil
	m.settledAt = time.Time{}
	m.uplink.urge(m.pilot.now)
}
