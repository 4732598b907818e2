package site

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// workerTimeout is how long a worker may be silent before its tasks go elsewhere.
	workerTimeout = 20 * time.Second
	// rejoinTimeout is how long it has to come back once its connection has broken.
	rejoinTimeout = 4 * time.Second
	// settleTimeout is how long a new master waits to hear who runs what.
	settleTimeout = 3 * time.Second
	deputyCount   = 8
	// maxForget bounds the acknowledgements that wait for other orders to travel with.
	maxForget = 256
)

// member is a worker as its master sees it.
type member struct {
	peer    dht.Peer
	info    api.Pilot
	expires time.Time
	// session is zero until its first Hello. It is broken once a message may have been lost.
	session        int64
	broken         bool
	sent, received int64
	revision       int64
	// awaited says that it was inherited, and that the master waits to hear from it.
	awaited bool
	deputy  bool
	leaving bool
	// draining and restsUntil are the queue's word on it, which each session must repeat.
	draining   bool
	restsUntil time.Time
	// seat is its place in the tree, and parent the last that it was told of.
	seat   int
	parent api.PilotID

	leases  []*lease
	keeps   int // waiting tasks kept for it
	asked   int // questions that it has yet to answer
	orders  Orders
	ordered bool
}

func (w *member) attached() bool { return w.session != 0 && !w.broken }

func (m *master) findMember(id api.PilotID) (int, bool) {
	return slices.BinarySearchFunc(m.roster, id, func(w *member, id api.PilotID) int { return cmp.Compare(w.peer.ID, id) })
}

func (m *master) enrol(peer dht.Peer) *member {
	w := &member{peer: peer, expires: m.pilot.now.Add(workerTimeout)}
	at, _ := m.findMember(peer.ID)
	m.members[peer.ID] = w
	m.roster = slices.Insert(m.roster, at, w)
	return w
}

// takeHello starts a session, and squares the master's view with the worker's.
func (m *master) takeHello(from api.PilotID, message *Message) {
	hello := message.Hello
	w := m.members[from]
	if hello.Pilot.ID != from || message.Session <= 0 || (w != nil && message.Session <= w.session) {
		return
	}
	if w == nil {
		w = m.enrol(dht.Peer{ID: from})
	}
	*w = member{
		peer: dht.Peer{ID: from, Addrs: hello.Pilot.Addrs}, info: hello.Pilot, session: message.Session,
		expires: m.pilot.now.Add(workerTimeout), leases: w.leases, keeps: w.keeps, ordered: w.ordered, draining: w.draining, restsUntil: w.restsUntil, deputy: w.deputy, seat: w.seat,
	}
	if w.draining || !w.restsUntil.IsZero() {
		w.orders.Standing = &api.Standing{Drain: w.draining, Rest: w.restsUntil.Sub(m.pilot.now)}
	}
	w.orders.Members = len(m.roster)
	m.reconcile(w, hello)
	m.classes.Scan(func(_ api.ClassID, c *class) bool {
		w.orders.Classes = append(w.orders.Classes, c.NumberedClass)
		return true
	})
	for _, r := range m.rounds {
		delete(r.missing, from) // its first orders hold all that those would have told it
	}
	if from != m.pilot.id() {
		m.tree.add(w)
		m.introduce(w)
	}
	m.order(w)
	m.appointDeputies()
	m.uplink.memberChanged(from)
	m.urgeSoon()
}

func (m *master) takeUpdate(from api.PilotID, message *Message) {
	w := m.members[from]
	if w != nil && (message.Session < w.session || (message.Session == w.session && message.Seq <= w.received)) {
		return
	}
	if w == nil || w.broken || message.Session != w.session || message.Seq != w.received+1 {
		m.pilot.send(dht.Peer{ID: from}, &Message{Epoch: m.epoch, Session: message.Session, Signal: startOver})
		return
	}
	u := message.Update
	w.received, w.expires = message.Seq, m.pilot.now.Add(workerTimeout)
	m.takeBids(w, u)
	for _, answer := range u.Answers {
		m.takeAnswer(w, answer)
	}
	for i := range u.Saved {
		m.takeCheckpoint(&u.Saved[i])
	}
	for _, id := range u.Exited {
		if l := m.leases[id]; l != nil && l.member == w {
			m.exited(l, !l.stopping)
		}
	}
	for i := range u.Outcomes {
		m.takeOutcome(w, &u.Outcomes[i])
	}
	w.leaving = w.leaving || u.Leaving
	if u.Ping || u.Leaving {
		m.order(w)
	}
	switch {
	case !u.Bye:
	case from == m.pilot.id():
		m.byeAt = m.pilot.now
	case m.resign == nil: // otherwise it may be the heir
		w.orders.Dismiss = true
		m.sendOrders(w)
		m.drop(w)
	}
}

// down shortens a worker's time, and gives it no more tasks until it is back.
func (m *master) down(id api.PilotID) {
	w := m.members[id]
	if w == nil || w.broken {
		return
	}
	if soon := m.pilot.now.Add(rejoinTimeout); w.session != 0 && soon.Before(w.expires) {
		w.expires = soon
	}
	if w.attached() {
		// A live worker may not have noticed. This reaches it over a new connection.
		m.pilot.send(w.peer, &Message{Epoch: m.epoch, Session: w.session, Signal: startOver})
	}
	w.broken = true
	w.awaited = false
	m.forgetLingering(w)
	m.board.RemovePilot(id)
	m.tree.remove(w)
	m.appointDeputies()
}

func (m *master) forgive() {
	for _, w := range m.roster {
		w.expires = m.pilot.now.Add(workerTimeout)
	}
	if !m.settledAt.IsZero() {
		m.settledAt = m.pilot.now.Add(settleTimeout)
	}
	m.uplink.answeredAt = m.pilot.now
}

func (m *master) dropSilent() {
	var silent []*member
	for _, w := range m.roster {
		if m.pilot.now.After(w.expires) {
			silent = append(silent, w)
		}
	}
	for _, w := range silent {
		m.pilot.note("lost pilot " + string(w.peer.ID))
		m.drop(w)
		m.uplink.urge(m.pilot.now)
	}
}

// drop removes a member, and gives up whatever it was running.
func (m *master) drop(w *member) {
	m.forgetLingering(w)
	m.board.RemovePilot(w.peer.ID)
	m.tree.remove(w)
	for _, l := range slices.Clone(w.leases) {
		m.end(l, api.Outcome{End: api.Lost, Pilot: w.peer.ID, Reason: "its pilot stopped answering"})
	}
	at, _ := m.findMember(w.peer.ID)
	m.roster = slices.Delete(m.roster, at, at+1)
	w.broken = true
	delete(m.members, w.peer.ID)
	m.forgetPaces(w)
	for _, r := range m.rounds {
		delete(r.missing, w.peer.ID)
	}
	m.appointDeputies()
	m.uplink.memberChanged(w.peer.ID)
	m.urgeSoon()
}

// deputies returns the workers with the lowest ids, but for the master itself.
func (m *master) deputies() (deputies []*member) {
	for _, w := range m.roster {
		if len(deputies) == deputyCount {
			break
		}
		if w.attached() && w.peer.ID != m.pilot.id() {
			deputies = append(deputies, w)
		}
	}
	return deputies
}

// appointDeputies tells new deputies at once. Former ones learn at their next ping.
func (m *master) appointDeputies() {
	for _, w := range m.line {
		w.deputy = false
	}
	former := m.line
	m.line = m.deputies()
	for _, w := range m.line {
		w.deputy = true
		if !slices.Contains(former, w) {
			m.order(w)
		}
	}
}

// others lists the members but for the master itself.
func (m *master) others() (peers []dht.Peer) {
	for _, w := range m.roster {
		if w.peer.ID != m.pilot.id() {
			peers = append(peers, w.peer)
		}
	}
	return peers
}

// order makes sure that a worker's orders go out in this flush.
func (m *master) order(w *member) {
	if !w.ordered {
		w.ordered, m.ordered = true, append(m.ordered, w)
	}
}

func (m *master) flushOrders() {
	for _, w := range m.ordered {
		w.ordered = false
		if w.attached() {
			m.sendOrders(w)
		}
	}
	m.ordered = m.ordered[:0]
}

func (m *master) sendOrders(w *member) {
	orders := w.orders
	orders.Deputy, orders.Cut, orders.Idle = w.deputy, m.cut(), m.idle()
	w.orders = Orders{}
	w.sent++
	m.pilot.send(w.peer, &Message{Epoch: m.epoch, Session: w.session, Seq: w.sent, Orders: &orders})
}
