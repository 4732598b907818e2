package site

import (
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// sweepEvery is how often a master looks for silent workers, and shows its deputies
	// that it lives. Waking is most of what an idle one does, so that one sweeps less often.
	sweepEvery     = time.Second
	idleSweepEvery = 3 * time.Second
	// probeEvery is how often it tries to reach its site's older masters.
	probeEvery = 5 * time.Second
	// A leaving master waits between these times for others that are leaving too.
	minHandOver = 50 * time.Millisecond
	maxHandOver = 3 * time.Second
)

// master leads one term. It keeps nothing that the queue and the workers could
// not tell its successor.
type master struct {
	pilot *Pilot
	epoch api.Epoch
	board *matcher.Board

	members map[api.PilotID]*member
	roster  []*member // by id
	ordered []*member // those with orders to send
	line    []*member // the deputies
	tree    tree
	sweptAt time.Time
	// settledAt ends the wait for inherited members to say what they run.
	settledAt time.Time

	classes    btree.Map[api.ClassID, *class]
	numbered   map[int]*class
	lastNumber int
	rounds     []*round
	lastRound  int

	leases    map[api.LeaseID]*lease
	unclaimed []*lease              // inherited, with no pilot known
	recalled  []*lease              // to go back unless this flush assigns them
	movable   []*lease              // running, and willing to move to a much better pilot
	shunning  []*lease              // waiting, and not for a certain pilot
	perStep   map[api.Selection]int // leases that have not ended
	running   int
	locality  locality
	tried     map[api.TaskID][]api.PilotID // by tasks that were moved for being slow
	uplink    uplink

	seniors []api.Contact
	probeAt time.Time
	resign  *api.Resign
	byeAt   time.Time // when its own worker asked to be dismissed
}

func newMaster(p *Pilot, epoch api.Epoch) *master {
	return &master{
		pilot: p, epoch: epoch, board: matcher.NewBoard(),
		members: map[api.PilotID]*member{}, numbered: map[int]*class{}, leases: map[api.LeaseID]*lease{}, perStep: map[api.Selection]int{},
		uplink: uplink{dueAt: p.now, answeredAt: p.now},
	}
}

func (m *master) contact() api.Contact {
	return api.Contact{ID: m.pilot.id(), Addrs: m.pilot.config.Pilot.Addrs, Epoch: m.epoch}
}

func (m *master) receive(from api.PilotID, message *Message) {
	switch {
	case message.Hello != nil:
		m.takeHello(from, message)
	case message.Update != nil:
		m.takeUpdate(from, message)
	case message.Signal == probe && m.resign == nil && !m.cut() && !m.pilot.exit.leaving:
		m.pilot.send(dht.Peer{ID: from}, &Message{Epoch: m.epoch, Signal: probed})
	case message.Signal == probed && m.resign == nil && !m.cut():
		for _, senior := range m.seniors {
			if senior.Epoch == message.Epoch {
				m.stop(&api.Resign{Into: senior.Epoch})
			}
		}
	}
}

func (m *master) flush() {
	p := m.pilot
	if every := sweepPause(m.idle()); p.due(m.sweptAt.Add(every)) {
		m.sweptAt = p.now
		p.due(p.now.Add(every))
		m.sweep()
	}
	m.flushSettling()
	m.flushRounds()
	m.flushLocality()
	m.flushHandOver()
	if len(m.seniors) > 0 && p.due(m.probeAt) {
		m.probeAt = p.now.Add(probeEvery)
		for _, senior := range m.seniors {
			p.send(peerOf(senior), &Message{Epoch: senior.Epoch, Signal: probe})
		}
	}
	if m.resign == nil {
		m.assign()
		m.prefetch()
	}
	for _, l := range m.recalled {
		if l.stage == waiting {
			m.end(l, api.Outcome{End: api.Returned})
		}
	}
	m.recalled = nil
	m.flushOrders()
}

func (m *master) idle() bool { return len(m.leases) == 0 }

func sweepPause(idle bool) time.Duration {
	if idle {
		return idleSweepEvery
	}
	return sweepEvery
}

func (m *master) sweep() {
	m.dropSilent()
	m.seekBetterPilots()
	for _, w := range m.tree {
		m.introduce(w)
	}
	// One beat to all wakes an idle master less often than a ping from each would.
	for _, w := range m.line {
		m.order(w)
	}
}

// flushHandOver resigns once this pilot's own worker is ready to go. Pilots are
// often told to leave all at once, and one that is leaving makes a poor heir.
func (m *master) flushHandOver() {
	p := m.pilot
	if m.byeAt.IsZero() || m.resign != nil || !m.uplink.answered || !p.due(m.byeAt.Add(minHandOver)) {
		return
	}
	var heir *member
	for _, w := range m.roster {
		if w.peer.ID == p.id() {
			continue
		}
		if (w.leaving || w.awaited) && !p.due(m.byeAt.Add(maxHandOver)) {
			return
		}
		if w.attached() && (heir == nil || (heir.leaving && !w.leaving)) {
			heir = w
		}
	}
	resign := &api.Resign{}
	if heir != nil {
		resign.Successor = heir.peer.ID
	}
	if self := m.members[p.id()]; self != nil {
		m.drop(self)
	}
	m.stop(resign)
}

// stop hands back the backlog, so that the heir need not wonder about it, and resigns.
func (m *master) stop(resign *api.Resign) {
	m.resign = resign
	m.returnWaiting(func(*lease) bool { return true })
	m.uplink.urge(m.pilot.now)
}
