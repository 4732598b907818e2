package site

import (
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Only the few deputies watch the master closely, so that its loss is seen in
// seconds while a large site's heartbeats stay cheap.
const (
	workerPingEvery = 7 * time.Second
	// beatLeeway is how late its master's beat may be before a deputy pings it.
	beatLeeway = 250 * time.Millisecond
	// replyTimeout is the wait for a master's answer to a ping or a Hello.
	replyTimeout = 3500 * time.Millisecond
)

// link is a worker's session with a master.
type link struct {
	master              api.Contact // zero while there is none to try
	attached            bool
	session             int64
	sent                int64
	received            int64
	lastSent, lastHeard time.Time
	// expires, unless zero, is when the master's reply is overdue.
	expires time.Time
	deputy  bool
	cut     bool
	idle    bool
	members int
	pending Update
}

func (l *link) forgive(now time.Time) {
	if !l.expires.IsZero() {
		l.expires = now.Add(replyTimeout)
	}
}

// greet opens a new session.
func (p *Pilot) greet(master api.Contact) {
	p.config.Pilot.Session++
	p.link = link{
		master: master, session: p.config.Pilot.Session, deputy: p.link.deputy,
		lastSent: p.now, expires: p.now.Add(replyTimeout),
	}
	p.exit.told = Update{}
	hello := &Hello{Pilot: p.config.Pilot}
	hello.Runs, hello.Outcomes = p.worker.inHand()
	p.send(peerOf(master), &Message{Epoch: master.Epoch, Session: p.link.session, Hello: hello})
}

func (p *Pilot) takeOrders(from api.PilotID, m *Message) {
	l := &p.link
	if from != l.master.ID || m.Session != l.session || m.Seq <= l.received {
		return
	}
	if m.Seq > l.received+1 {
		p.greet(l.master)
		return
	}
	l.received = m.Seq
	l.lastHeard = p.now
	l.expires = time.Time{}
	l.deputy = m.Orders.Deputy
	l.cut = m.Orders.Cut
	l.idle = m.Orders.Idle
	if !l.attached {
		l.attached = true
		l.members = m.Orders.Members
		if p.search.followed != l.master.Epoch {
			p.note(fmt.Sprintf("following master %s of epoch %d", l.master.ID, l.master.Epoch))
		}
		p.search.found(l.master.Epoch)
		p.welcome(m.Orders.Classes)
	}
	if parent := m.Orders.Parent; parent != nil {
		p.send(*parent, &Message{Signal: meet})
	}
	p.obey(m.Orders)
}

func (p *Pilot) flushLink() {
	l := &p.link
	if !l.expires.IsZero() && p.due(l.expires) {
		p.lose()
		if !l.expires.IsZero() {
			p.due(l.expires)
		}
	}
	if !l.attached {
		return
	}
	silence := workerPingEvery
	if l.deputy {
		silence = sweepPause(l.idle) + beatLeeway
	}
	if l.expires.IsZero() && (p.due(l.lastHeard.Add(silence)) || p.due(l.lastSent.Add(workerPingEvery))) {
		l.pending.Ping, l.expires = true, p.now.Add(replyTimeout)
		p.due(l.expires)
		p.worker.stale = p.worker.stale || p.worker.timely // time has passed
	}
	p.flushBids()
	u := &l.pending
	if !u.Ping && !u.Leaving && !u.Bye && len(u.Exited)+len(u.Outcomes)+len(u.Answers)+len(u.Bids)+len(u.Saved) == 0 {
		return
	}
	update := l.pending
	l.pending = Update{}
	l.lastSent = p.now
	l.sent++
	p.send(peerOf(l.master), &Message{Epoch: l.master.Epoch, Session: l.session, Seq: l.sent, Update: &update})
}
