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
	// heartbeatLeeway is how late its master's heartbeat may be before a deputy pings it.
	heartbeatLeeway = 250 * time.Millisecond
	// replyTimeout is the wait for a master's answer to a ping or a Hello.
	replyTimeout = 3500 * time.Millisecond
)

// session is a worker's side of its session with a master.
type session struct {
	master api.Contact // zero while there is none to try
	// attached says that the master has answered the Hello.
	attached bool
	// number counts the Hellos that this pilot has sent, to any master.
	number int64
	// sent and received are the Seq of the last message in each direction.
	sent, received      int64
	lastSent, lastHeard time.Time
	// replyBy, unless zero, is when the master's answer to a Hello or a ping is overdue.
	replyBy time.Time
	// pending gathers the news for the next Update.
	pending Update
	// saidLeaving and saidBye keep each of those flags from being sent twice.
	saidLeaving, saidBye bool

	// These are from the master's last Orders; members is from its first.
	deputy       bool
	masterCutOff bool
	siteIdle     bool
	stay         bool
	members      int
}

func (s *session) awaitsReply() bool { return !s.replyBy.IsZero() }

func (s *session) resetTimeout(now time.Time) {
	if s.awaitsReply() {
		s.replyBy = now.Add(replyTimeout)
	}
}

// sayHello opens a new session.
func (p *Pilot) sayHello(master api.Contact) {
	p.config.Pilot.Session++
	p.setStay(false) // without a master, nobody would take that back
	p.session = session{
		master:   master,
		number:   p.config.Pilot.Session,
		deputy:   p.session.deputy,
		lastSent: p.now,
		replyBy:  p.now.Add(replyTimeout),
	}
	p.send(peerOf(master), &Message{Epoch: master.Epoch, Session: p.session.number, Hello: p.worker.hello()})
}

func (p *Pilot) takeOrders(from api.PilotID, m *Message) {
	s := &p.session
	if from != s.master.ID || m.Session != s.number || m.Seq <= s.received {
		return
	}
	if m.Seq > s.received+1 {
		p.sayHello(s.master) // some orders were lost
		return
	}
	s.received = m.Seq
	s.lastHeard = p.now
	s.replyBy = time.Time{}
	s.deputy = m.Orders.Deputy
	s.masterCutOff = m.Orders.Cut
	s.siteIdle = m.Orders.Idle
	p.setStay(m.Orders.Stay)
	if !s.attached {
		s.attached = true
		s.members = m.Orders.Members
		if p.search.followed != s.master.Epoch {
			p.note(fmt.Sprintf("following master %s of epoch %d", s.master.ID, s.master.Epoch))
		}
		p.search.found(s.master.Epoch)
		p.worker.resetClasses(m.Orders.Classes)
	}
	if parent := m.Orders.Parent; parent != nil {
		p.send(*parent, &Message{Signal: connect})
	}
	p.worker.obey(m.Orders)
}

// setStay starts a pilot's idle time afresh once it may leave again.
func (p *Pilot) setStay(stay bool) {
	if p.session.stay && !stay {
		p.worker.idleSince = p.now
	}
	p.session.stay = stay
}

// flushSession watches the master, and sends it the worker's news.
func (p *Pilot) flushSession() {
	s := &p.session
	if s.awaitsReply() && p.due(s.replyBy) {
		p.loseMaster()
	}
	if s.attached && !s.awaitsReply() && p.isPingDue() {
		s.pending.Ping = true
		s.replyBy = p.now.Add(replyTimeout)
		if p.worker.bidsChangeWithTime {
			p.worker.bidsStale = true
		}
	}
	if s.awaitsReply() {
		p.wakeBy(s.replyBy)
	}
	if !s.attached {
		return
	}
	p.worker.flushBids()
	if s.pending.isEmpty() {
		return
	}
	update := s.pending
	s.pending = Update{}
	s.lastSent = p.now
	s.sent++
	p.send(peerOf(s.master), &Message{Epoch: s.master.Epoch, Session: s.number, Seq: s.sent, Update: &update})
}

// isPingDue says whether either side of the session has been silent for too long.
func (p *Pilot) isPingDue() bool {
	s := &p.session
	silence := workerPingEvery
	if s.deputy {
		silence = sweepInterval(s.siteIdle) + heartbeatLeeway
	}
	return p.due(s.lastHeard.Add(silence)) || p.due(s.lastSent.Add(workerPingEvery))
}
