package site

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// settleTimeout is how long a new master waits to hear who runs what.
const settleTimeout = 3 * time.Second

// inheritance is a master's wait for the pilots of earlier tenures to say what they run.
type inheritance struct {
	*tenure
	broadcasts *broadcasts
	// deadline ends the wait. It is zero while the master is not waiting.
	deadline time.Time
	// unclaimed are the inherited leases for which the queue knew no pilot.
	unclaimed []*lease
}

// callPilots makes the pilots of earlier tenures members, and calls them to say Hello.
func (h *inheritance) callPilots(peers []dht.Peer, replaces []api.Epoch) {
	p := h.pilot
	called := map[api.PilotID]bool{}
	for _, peer := range peers {
		if h.members.byID[peer.ID] != nil {
			// It has come already, and the queue may have put it down as inherited since.
			h.uplink.MemberChanged(peer.ID)
			continue
		}
		w := h.members.add(peer, p.now)
		called[peer.ID] = true
		if peer.ID == p.lostMaster.ID {
			// Neither this pilot nor the queue could reach it.
			w.expires = p.now.Add(rejoinTimeout)
		} else {
			w.awaited = true
		}
	}
	h.deadline = p.now.Add(settleTimeout)
	h.broadcasts.start(Cast{Master: new(h.contact()), Replaces: replaces}, called)
}

// awaitClaim gives the workers until the end of the wait to claim a lease.
func (h *inheritance) awaitClaim(l *lease) {
	h.unclaimed = append(h.unclaimed, l)
	if h.deadline.IsZero() {
		h.deadline = h.pilot.now.Add(settleTimeout)
	}
}

func (h *inheritance) resetTimeout() {
	if !h.deadline.IsZero() {
		h.deadline = h.pilot.now.Add(settleTimeout)
	}
}

// flush ends the wait once every awaited member has come or the time is up. It then
// returns the leases given to awaitClaim, of which workers may have claimed some.
func (h *inheritance) flush() []*lease {
	if h.deadline.IsZero() {
		return nil
	}
	anyAwaited := slices.ContainsFunc(h.members.sorted, func(w *member) bool { return w.awaited })
	if anyAwaited && !h.pilot.due(h.deadline) {
		return nil
	}
	for _, w := range h.members.sorted {
		w.awaited = false
	}
	leases := h.unclaimed
	h.unclaimed = nil
	h.deadline = time.Time{}
	h.syncNow()
	return leases
}
