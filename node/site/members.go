package site

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file is the master's side of its sessions with workers.

const (
	// workerTimeout is how long a worker may be silent before its tasks go elsewhere.
	workerTimeout = 20 * time.Second
	// rejoinTimeout is how long it has to come back once its connection has broken.
	rejoinTimeout = 4 * time.Second
)

// takeHello starts a session, and brings the master's view into line with the worker's.
func (m *master) takeHello(from api.PilotID, message *Message) {
	hello := message.Hello
	now := m.pilot.now
	if hello.Pilot.ID != from || message.Session <= 0 {
		return
	}
	w := m.members.byID[from]
	if w == nil {
		w = m.members.add(dht.Peer{ID: from}, now)
	}
	if message.Session <= w.session {
		return // it was repeated or overtaken
	}
	w.peer.Addrs = hello.Pilot.Addrs
	w.info = hello.Pilot
	w.expires = now.Add(workerTimeout)
	w.awaited = false
	w.memberSession = memberSession{session: message.Session}

	if w.draining || !w.setAsideUntil.IsZero() {
		w.orders.Standing = &api.Standing{Drain: w.draining, Rest: w.setAsideUntil.Sub(now), Suspicion: w.suspicion}
	}
	w.orders.Members = len(m.members.sorted)
	for _, c := range m.classes.all() {
		w.orders.Classes = append(w.orders.Classes, c.NumberedClass)
	}
	m.broadcasts.excuse(from) // its first orders hold all that the open rounds would have told it
	m.leases.reconcile(w, hello)
	m.setReserved(w, hello.Reserved)
	m.members.attach(w)
	m.uplink.MemberChanged(from)
	m.syncSoon()
}

// hasSeen says whether a message from the member is a repeat, or belongs to an earlier session.
func (w *member) hasSeen(message *Message) bool {
	if message.Session != w.session {
		return message.Session < w.session
	}
	return message.Seq <= w.received
}

// expects says whether a message is the next one of the member's unbroken session.
func (w *member) expects(message *Message) bool {
	return !w.broken && message.Session == w.session && message.Seq == w.received+1
}

func (m *master) takeUpdate(from api.PilotID, message *Message) {
	w := m.members.byID[from]
	if w != nil && w.hasSeen(message) {
		return
	}
	if w == nil || !w.expects(message) {
		m.pilot.send(dht.Peer{ID: from}, &Message{Epoch: m.epoch, Session: message.Session, Signal: startOver})
		return
	}
	w.received = message.Seq
	w.expires = m.pilot.now.Add(workerTimeout)

	u := message.Update
	m.classes.takeBids(w, u)
	for _, answer := range u.Answers {
		m.locality.takeAnswer(w, m.leases.byID[answer.Lease], answer)
	}
	for _, checkpoint := range u.Saved {
		m.leases.takeCheckpoint(checkpoint)
	}
	for _, id := range u.Exited {
		m.leases.takeExit(w, id)
	}
	for _, outcome := range u.Outcomes {
		m.leases.takeOutcome(w, outcome)
	}
	m.leases.migration.moveBlocked(w, u.Blocked)
	if u.Reserved != nil {
		m.setReserved(w, *u.Reserved)
	}
	if u.Leaving {
		w.leaving = true
	}
	if u.Ping || u.Leaving {
		m.members.sendSoon(w)
	}
	if u.Bye {
		m.takeBye(w)
	}
}

// takeBye dismisses a worker that has nothing left to do or to report.
func (m *master) takeBye(w *member) {
	if w.peer.ID == m.pilot.id() {
		m.byeAt = m.pilot.now // flushHandOver goes on from here
		return
	}
	if m.resign != nil {
		return // it may have been named as the successor
	}
	w.orders.Dismiss = true
	m.sendOrders(w)
	m.drop(w)
}

// down acts on a broken connection: it shortens a worker's time, and gives it no more tasks until it is back.
func (m *master) down(id api.PilotID) {
	w := m.members.byID[id]
	if w == nil || w.broken {
		return
	}
	if w.attached() {
		deadline := m.pilot.now.Add(rejoinTimeout)
		if deadline.Before(w.expires) {
			w.expires = deadline
		}
		// A live worker may not have noticed. This reaches it over a new connection.
		m.pilot.send(w.peer, &Message{Epoch: m.epoch, Session: w.session, Signal: startOver})
	}
	w.awaited = false
	m.reservations.forget(w)
	m.board.RemovePilot(id)
	m.members.detach(w)
}

// drop removes a member, and gives up whatever it was running.
func (m *master) drop(w *member) {
	id := w.peer.ID
	m.reservations.forget(w)
	m.board.RemovePilot(id)
	for _, l := range slices.Clone(w.leases) {
		m.leases.end(l, api.Outcome{End: api.Lost, Pilot: id, Reason: api.SilentPilotReason})
	}
	m.members.remove(w)
	m.classes.forgetPace(id)
	m.broadcasts.excuse(id)
	m.uplink.MemberChanged(id)
	m.syncSoon()
}

func (m *master) flushOrders() { m.members.emptyOutbox(m.sendOrders) }

func (m *master) sendOrders(w *member) {
	orders := w.orders
	orders.Deputy = w.deputy
	orders.Cut = m.isCutOff()
	orders.Idle = m.leases.isEmpty()
	orders.Stay = w.stay
	w.orders = Orders{}
	w.sent++
	m.pilot.send(w.peer, &Message{Epoch: m.epoch, Session: w.session, Seq: w.sent, Orders: &orders})
}
