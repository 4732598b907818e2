package site

import (
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// An election needs no votes. Each deputy that loses its master stands at the
// queue, which first gives that master a moment to answer and then makes the
// lowest id among them its successor. The others wait to be called by the winner,
// and stand only if no call comes.
const (
	workerStandsAfter = 4 * time.Second
	joinRetry         = 500 * time.Millisecond
	// A deputy whose master is cut off from the queue tries the queue itself this often.
	cutOffJoinEvery = 5 * time.Second
	// maxUnreachable bounds the masters that one search remembers.
	maxUnreachable = 16
	// maxUntried bounds the masters tried between two Joins.
	maxUntried = 3
)

// search is the state of a pilot's search for a master. It starts afresh when one is found.
type search struct {
	followed api.Epoch // the last tenure in which it was attached
	// untried are the masters that the queue named and that it has yet to say Hello to.
	untried     []api.Contact
	unreachable []api.Epoch // the oldest failure first
	// retrying says that the queue named only masters that it had failed to reach, and
	// that it is trying them again. If that fails too, it asks to lead alone.
	retrying bool
	// standAt, unless zero, is when it sends the queue a Join.
	standAt time.Time
	asking  bool // a Join is open
}

func (s *search) found(epoch api.Epoch) { *s = search{followed: epoch, asking: s.asking} }

// planToStand sets the time of the next Join, unless one is set.
func (s *search) planToStand(at time.Time) {
	if s.standAt.IsZero() {
		s.standAt = at
	}
}

func (s *search) isUnreachable(master api.Contact) bool {
	return slices.Contains(s.unreachable, master.Epoch)
}

func (s *search) markUnreachable(master api.Contact) {
	if s.isUnreachable(master) {
		return
	}
	if len(s.unreachable) == maxUnreachable {
		s.unreachable = s.unreachable[1:]
	}
	s.unreachable = append(s.unreachable, master.Epoch)
}

// Joined takes the answer to a Join, or nil if it failed.
func (p *Pilot) Joined(now time.Time, response *api.JoinResponse) {
	p.advance(now)
	p.search.asking = false
	p.search.standAt = time.Time{}
	if response != nil {
		p.chooseMaster(response.Masters)
		return
	}
	if p.session.attached {
		return
	}
	p.search.planToStand(now.Add(joinRetry))
	// The queue may be away for long, and the master may be back before it.
	if p.session.master.Epoch == 0 && p.lostMaster.Epoch != 0 {
		p.sayHello(p.lostMaster)
	}
}

// chooseMaster acts on the queue's list of the site's masters.
func (p *Pilot) chooseMaster(masters []api.Contact) {
	var others []api.Contact
	for _, master := range masters {
		if master.ID == p.id() {
			p.lead(master.Epoch)
		} else {
			others = append(others, master)
		}
	}
	if p.master != nil {
		return
	}
	isCurrent := func(c api.Contact) bool { return c.Epoch == p.session.master.Epoch }
	if p.session.attached && slices.ContainsFunc(masters, isCurrent) {
		return
	}
	s := &p.search
	s.untried = slices.DeleteFunc(slices.Clone(others), s.isUnreachable)
	if len(s.untried) == 0 && len(others) > 0 {
		s.untried = others
		s.retrying = true
	}
	s.untried = s.untried[:min(len(s.untried), maxUntried)]
	p.tryNextMaster()
}

// tryNextMaster says Hello to the next master that the queue named, or else stands for election.
func (p *Pilot) tryNextMaster() {
	s := &p.search
	if len(s.untried) == 0 {
		p.session = session{deputy: p.session.deputy}
		s.planToStand(p.now)
		return
	}
	next := s.untried[0]
	s.untried = s.untried[1:]
	p.sayHello(next)
}

// loseMaster acts on a master that does not answer.
func (p *Pilot) loseMaster() {
	p.giveUpOn(p.session.master)
	if p.session.attached {
		p.sayHello(p.session.master) // it may have been only the connection
	} else {
		p.tryNextMaster()
	}
}

// giveUpOn notes that a master is unreachable. If it is the pilot's own, the pilot plans to stand.
func (p *Pilot) giveUpOn(master api.Contact) {
	s := &p.search
	s.markUnreachable(master)
	if master.Epoch != s.followed {
		return
	}
	p.lostMaster = master
	if p.session.deputy || p.departure.leaving {
		s.planToStand(p.now)
	} else if !s.retrying {
		s.planToStand(p.now.Add(workerStandsAfter))
	}
}

// takeRefusal takes a master's word that the session, or its tenure, is over.
func (p *Pilot) takeRefusal(from api.PilotID, m *Message) {
	master := p.session.master
	if from != master.ID || m.Epoch != master.Epoch {
		return
	}
	if m.Signal == startOver {
		if m.Session == p.session.number {
			p.sayHello(master)
		}
		return
	}
	p.giveUpOn(master)
	p.lostMaster = api.Contact{} // it answered, so it is alive, and will not lead that epoch again
	switch {
	case m.Next == nil || p.search.isUnreachable(*m.Next):
		p.tryNextMaster()
	case m.Next.ID != p.id():
		p.sayHello(*m.Next)
	default:
		p.lead(m.Next.Epoch)
		if p.master == nil { // that tenure has ended already
			p.tryNextMaster()
		}
	}
}

// redirect tells a pilot that this one does not lead an epoch, and whom it follows instead.
func (p *Pilot) redirect(to dht.Peer, epoch api.Epoch) {
	m := &Message{Epoch: epoch, Signal: notMaster}
	if p.session.master.Epoch != 0 {
		m.Next = new(p.session.master)
	}
	p.send(to, m)
}

// takeCall takes a new master's call to the pilots of the tenures that it replaces.
func (p *Pilot) takeCall(c *Cast) {
	s := &p.session
	if c.Master.ID == p.id() || c.Master.Epoch == s.master.Epoch {
		return
	}
	if p.master != nil {
		if slices.Contains(c.Replaces, p.master.epoch) {
			p.stepDown([]api.Contact{*c.Master})
		}
		return
	}
	if !s.attached || slices.Contains(c.Replaces, s.master.Epoch) {
		p.sayHello(*c.Master)
	}
}

// flushSearch sends the queue a Join if one is due.
func (p *Pilot) flushSearch() {
	s := &p.search
	if p.session.attached {
		mayReplaceMaster := p.session.masterCutOff && p.session.deputy && p.master == nil
		if mayReplaceMaster {
			s.planToStand(p.now.Add(cutOffJoinEvery))
		} else {
			s.standAt = time.Time{}
		}
	}
	if s.asking || p.out.Done {
		return
	}
	if s.standAt.IsZero() || !p.due(s.standAt) {
		return
	}
	s.standAt = time.Time{}
	s.asking = true
	request := &api.JoinRequest{
		Site:        p.config.Pilot.Site,
		Pilot:       new(p.config.Pilot),
		Unreachable: slices.Clone(s.unreachable),
		Alone:       s.retrying,
	}
	if p.session.attached {
		request.Unreachable = []api.Epoch{p.session.master.Epoch} // the master is cut off
	}
	p.out.Join = request
}

// lead makes this pilot the master of an epoch, unless it has led that or a later one.
func (p *Pilot) lead(epoch api.Epoch) {
	if epoch <= p.lastLed {
		return
	}
	if p.master != nil {
		p.formerMembers = p.master.members.others()
	}
	p.note(fmt.Sprintf("leading site %s in epoch %d", p.config.Pilot.Site, epoch))
	p.master = newMaster(p, epoch)
	if len(p.formerMembers) > 0 {
		// The queue gave its last tenure up for lost, so nobody else will call those pilots.
		p.master.inheritance.callPilots(p.formerMembers, []api.Epoch{p.lastLed})
	}
	p.lastLed = epoch
	p.formerMembers = nil
	p.search.found(epoch)
	p.sayHello(p.master.contact())
}

// stepDown ends this pilot's tenure. The masters are those that the site has now.
func (p *Pilot) stepDown(masters []api.Contact) {
	m := p.master
	p.note(fmt.Sprintf("no longer leading epoch %d", m.epoch))
	p.master = nil
	p.session = session{deputy: true}
	if len(masters) == 0 {
		p.formerMembers = m.members.others()
	}
	handedOver := m.resign != nil && m.resign.Into == 0
	if handedOver && p.departure.leaving {
		p.departure.dismissed = true
		// The deputies are redirected to the successor, which is the youngest master.
		if len(masters) > 0 {
			p.session.master = masters[len(masters)-1]
		}
	} else {
		p.chooseMaster(masters)
	}
	for _, deputy := range m.members.deputies {
		p.redirect(deputy.peer, m.epoch)
	}
}
