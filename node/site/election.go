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
// lowest id among them its heir. The others wait to be called by the winner, and
// stand only if no call comes.
const (
	workerStandsAfter = 4 * time.Second
	joinRetry         = 500 * time.Millisecond
	// A deputy whose master is cut off from the queue tries the queue itself this often.
	cutJoinEvery = 5 * time.Second
	// maxUnreachable bounds the masters that one search remembers.
	maxUnreachable = 16
)

// search is a pilot's hunt for a master.
type search struct {
	followed    api.Epoch // the last term in which it was attached
	candidates  []api.Contact
	unreachable []api.Epoch
	// insists says that the queue has vouched for masters that it could not reach.
	insists bool
	// standAt, unless zero, is when it asks the queue.
	standAt time.Time
	asking  bool
}

func (s *search) found(epoch api.Epoch) { *s = search{followed: epoch, asking: s.asking} }

func (p *Pilot) standBy(at time.Time) {
	if p.search.standAt.IsZero() {
		p.search.standAt = at
	}
}

// Joined takes the answer to a Join, or nil if it failed.
func (p *Pilot) Joined(now time.Time, response *api.JoinResponse) {
	p.advance(now)
	p.search.asking, p.search.standAt = false, time.Time{}
	switch {
	case response != nil:
		p.consider(response.Masters)
	case !p.link.attached:
		p.standBy(now.Add(joinRetry))
		// The queue may be away for long, and the master may be back before it.
		if p.link.master.Epoch == 0 && p.lost.Epoch != 0 {
			p.greet(p.lost)
		}
	}
}

// consider acts on the queue's list of the site's masters.
func (p *Pilot) consider(masters []api.Contact) {
	s := &p.search
	for _, master := range masters {
		if master.ID == p.id() {
			p.lead(master.Epoch)
		}
	}
	current := func(c api.Contact) bool { return c.Epoch == p.link.master.Epoch }
	if p.master != nil || (p.link.attached && slices.ContainsFunc(masters, current)) {
		return
	}
	masters = slices.DeleteFunc(slices.Clone(masters), func(c api.Contact) bool { return c.ID == p.id() })
	s.candidates = slices.DeleteFunc(slices.Clone(masters), func(c api.Contact) bool { return slices.Contains(s.unreachable, c.Epoch) })
	if len(s.candidates) == 0 && len(masters) > 0 {
		s.candidates = masters
		s.insists = true
	}
	s.candidates = s.candidates[:min(len(s.candidates), maxCandidates)]
	p.tryNext()
}

// maxCandidates bounds the masters tried between two questions to the queue.
const maxCandidates = 3

func (p *Pilot) tryNext() {
	s := &p.search
	if len(s.candidates) == 0 {
		p.link = link{deputy: p.link.deputy}
		p.standBy(p.now)
		return
	}
	next := s.candidates[0]
	s.candidates = s.candidates[1:]
	p.greet(next)
}

// lose acts on a master that does not answer.
func (p *Pilot) lose() {
	master := p.link.master
	attached := p.link.attached
	p.giveUpOn(master)
	if attached {
		p.greet(master) // it may have been only the connection
	} else {
		p.tryNext()
	}
}

func (p *Pilot) giveUpOn(master api.Contact) {
	s := &p.search
	if !slices.Contains(s.unreachable, master.Epoch) {
		s.unreachable = append(s.unreachable[max(0, len(s.unreachable)-maxUnreachable+1):], master.Epoch)
	}
	if master.Epoch != s.followed {
		return
	}
	p.lost = master
	if p.link.deputy || p.exit.leaving {
		p.standBy(p.now)
	} else if !s.insists {
		p.standBy(p.now.Add(workerStandsAfter))
	}
}

// takeRebuff takes a master's word that the session, or its term, is over.
func (p *Pilot) takeRebuff(from api.PilotID, m *Message) {
	l := &p.link
	switch {
	case from != l.master.ID || m.Epoch != l.master.Epoch:
	case m.Signal == startOver:
		if m.Session == l.session {
			p.greet(l.master)
		}
	default:
		p.giveUpOn(l.master)
		p.lost = api.Contact{}
		if next := m.Next; next != nil && !slices.Contains(p.search.unreachable, next.Epoch) {
			p.follow(*next)
		} else {
			p.tryNext()
		}
	}
}

// turnAway tells a pilot that this one does not lead an epoch, and whom it follows instead.
func (p *Pilot) turnAway(to dht.Peer, epoch api.Epoch) {
	m := &Message{Epoch: epoch, Signal: notMaster}
	if p.link.master.Epoch != 0 {
		m.Next = new(p.link.master)
	}
	p.send(to, m)
}

// follow goes to a master that another pilot has named.
func (p *Pilot) follow(master api.Contact) {
	if master.ID != p.id() {
		p.greet(master)
	} else if p.lead(master.Epoch); p.master == nil {
		p.tryNext()
	}
}

// takeCall takes a new master's call to the pilots of the terms that it replaces.
func (p *Pilot) takeCall(c *Cast) {
	l := &p.link
	switch {
	case c.Master.ID == p.id() || c.Master.Epoch == l.master.Epoch:
	case p.master != nil:
		if slices.Contains(c.Replaces, p.master.epoch) {
			p.stepDown([]api.Contact{*c.Master})
		}
	case !l.attached || slices.Contains(c.Replaces, l.master.Epoch):
		p.greet(*c.Master)
	}
}

func (p *Pilot) flushSearch() {
	s := &p.search
	l := &p.link
	if l.attached && l.cut && l.deputy && p.master == nil {
		p.standBy(p.now.Add(cutJoinEvery))
	} else if l.attached {
		s.standAt = time.Time{}
	}
	if s.standAt.IsZero() || s.asking || p.out.Done || !p.due(s.standAt) {
		return
	}
	s.standAt = time.Time{}
	s.asking = true
	request := &api.JoinRequest{Site: p.config.Pilot.Site, Pilot: new(p.config.Pilot), Unreachable: slices.Clone(s.unreachable), Alone: s.insists}
	if l.attached {
		request.Unreachable = []api.Epoch{l.master.Epoch}
	}
	p.out.Join = request
}

// lead makes this pilot the master of an epoch, unless it has been there already.
func (p *Pilot) lead(epoch api.Epoch) {
	if epoch <= p.led {
		return
	}
	if p.master != nil {
		p.former = p.master.others()
	}
	p.note(fmt.Sprintf("leading site %s in epoch %d", p.config.Pilot.Site, epoch))
	p.master = newMaster(p, epoch)
	if len(p.former) > 0 {
		// The queue gave its last term up for lost, so nobody else will call those pilots.
		p.master.inherit(p.former, []api.Epoch{p.led})
	}
	p.led = epoch
	p.former = nil
	p.search = search{followed: epoch, asking: p.search.asking}
	p.greet(p.master.contact())
}

// stepDown ends this pilot's term.
func (p *Pilot) stepDown(masters []api.Contact) {
	m := p.master
	p.note(fmt.Sprintf("no longer leading epoch %d", m.epoch))
	p.master = nil
	p.link = link{deputy: true}
	if len(masters) == 0 {
		p.former = m.others()
	}
	if m.resign != nil && p.exit.leaving && m.resign.Into == 0 {
		p.exit.dismissed = true
		// The heir may be any of the masters; it is the youngest.
		if n := len(masters); n > 0 {
			p.link.master = masters[n-1]
		}
	} else {
		p.consider(masters)
	}
	for _, deputy := range m.line {
		p.turnAway(deputy.peer, m.epoch)
	}
}
