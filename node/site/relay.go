package site

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// hopTimeout is the wait for an echo, for each level of the tree below.
	hopTimeout = 400 * time.Millisecond
	// maxRelays bounds the casts whose echoes one pilot waits for.
	maxRelays = 256
)

// relay is a pilot's part in one broadcast: it waits for its children's echoes
// and sends them up as one.
type relay struct {
	epoch    api.Epoch
	parent   api.PilotID
	children []api.PilotID // that have not answered
	echo     Echo
	expires  time.Time
}

// stopWaitingFor takes a pilot off the list of children that have not answered.
func (r *relay) stopWaitingFor(child api.PilotID) {
	if i := slices.Index(r.children, child); i >= 0 {
		r.children = slices.Delete(r.children, i, i+1)
	}
}

// relays holds the broadcasts for which a pilot has yet to send its echo.
type relays struct {
	pilot *Pilot
	open  []*relay
}

// echoTimeout is the wait for the echoes of a region of n pilots.
func echoTimeout(n int) (timeout time.Duration) {
	for ; n > 0; n = (n - 1) / dht.MaxChildren {
		timeout += hopTimeout
	}
	return timeout
}

// fanOut passes a cast to the heads of a region, and returns them.
func fanOut(p *Pilot, epoch api.Epoch, cast Cast, region []dht.Peer) (children []api.PilotID) {
	for _, part := range dht.Regions(region) {
		cast.Region = part[1:]
		p.send(part[0], &Message{Epoch: epoch, Cast: new(cast)})
		children = append(children, part[0].ID)
	}
	return children
}

func (rs *relays) find(epoch api.Epoch, round, try int) *relay {
	for _, r := range rs.open {
		if r.epoch == epoch && r.echo.Round == round && r.echo.Try == try {
			return r
		}
	}
	return nil
}

// takeCast passes a cast on, and acts on it.
func (rs *relays) takeCast(from api.PilotID, m *Message) {
	p := rs.pilot
	c := m.Cast
	if rs.find(m.Epoch, c.Round, c.Try) != nil || len(rs.open) == maxRelays {
		return
	}
	children := fanOut(p, m.Epoch, *c, c.Region)
	if c.Master != nil {
		p.takeCall(c)
		return
	}
	r := &relay{
		epoch:    m.Epoch,
		parent:   from,
		children: children,
		echo:     Echo{Round: c.Round, Try: c.Try},
		expires:  p.now.Add(echoTimeout(len(c.Region))),
	}
	rs.open = append(rs.open, r)
	if p.session.attached && p.session.master.Epoch == m.Epoch {
		r.echo.Ballots = append(r.echo.Ballots, p.worker.answerCast(c))
	}
}

func (rs *relays) takeEcho(from api.PilotID, m *Message) {
	r := rs.find(m.Epoch, m.Echo.Round, m.Echo.Try)
	if r == nil || !slices.Contains(r.children, from) {
		return
	}
	r.stopWaitingFor(from)
	r.echo.Ballots = append(r.echo.Ballots, m.Echo.Ballots...)
}

func (rs *relays) down(peer api.PilotID) {
	for _, r := range rs.open {
		r.stopWaitingFor(peer)
	}
}

// flush sends up each echo that is complete or overdue.
func (rs *relays) flush() {
	rs.open = slices.DeleteFunc(rs.open, func(r *relay) bool {
		if len(r.children) > 0 && !rs.pilot.due(r.expires) {
			return false
		}
		rs.pilot.send(dht.Peer{ID: r.parent}, &Message{Epoch: r.epoch, Echo: &r.echo})
		return true
	})
}
