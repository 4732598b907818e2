package site

import (
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/node/site/internal/uplink"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// sweepEvery is how often a master looks for silent workers, and sends its deputies
	// a heartbeat. Waking is most of what an idle one does, so that one sweeps less often.
	sweepEvery     = time.Second
	idleSweepEvery = 3 * time.Second
)

// tenure is what all parts of a master share.
type tenure struct {
	pilot   *Pilot // for the time, and to send messages
	epoch   api.Epoch
	board   *matcher.Board
	members *roster
	uplink  *uplink.Uplink
}

// syncNow asks for a sync in this flush, for news that somebody may be waiting for.
func (t *tenure) syncNow() { t.uplink.SyncBy(t.pilot.now) }

// syncSoon asks for a sync once other news has had time to gather.
func (t *tenure) syncSoon() { t.uplink.SyncBy(t.pilot.now.Add(t.batchDelay())) }

func (t *tenure) batchDelay() time.Duration { return t.uplink.BatchDelay(len(t.members.sorted)) }

func (t *tenure) isCutOff() bool { return t.uplink.IsCutOff(t.pilot.now) }

// master leads a site for one tenure. It hands each event to the parts that it
// concerns; no part calls back. It keeps nothing that the queue and the workers
// could not tell its successor.
type master struct {
	*tenure
	classes      *classTable
	broadcasts   *broadcasts
	locality     *locality
	reservations *reservations
	migration    *migration
	inheritance  *inheritance
	leases       *leaseTable

	sweptAt time.Time
	// olderMasters are the site's other masters that began before this one, as of the last sync.
	olderMasters []api.Contact
	probeAt      time.Time
	// resign is set while the master is ending its tenure. It assigns no task meanwhile.
	resign *api.Resign
	byeAt  time.Time // when its own worker asked to be dismissed
}

func newMaster(p *Pilot, epoch api.Epoch) *master {
	t := &tenure{pilot: p, epoch: epoch, board: matcher.NewBoard(), members: newRoster(p.id()), uplink: uplink.New(p.now)}
	m := &master{tenure: t}
	m.classes = &classTable{tenure: t, byNumber: map[int]*class{}}
	m.broadcasts = &broadcasts{tenure: t, classes: m.classes}
	m.locality = &locality{tenure: t}
	m.reservations = &reservations{tenure: t}
	m.migration = &migration{tenure: t, locality: m.locality}
	m.inheritance = &inheritance{tenure: t, broadcasts: m.broadcasts}
	m.leases = &leaseTable{
		tenure:       t,
		classes:      m.classes,
		locality:     m.locality,
		reservations: m.reservations,
		migration:    m.migration,
		inheritance:  m.inheritance,
		byID:         map[api.LeaseID]*lease{},
		perStep:      map[api.Selection]int{},
	}
	return m
}

// contact returns how other pilots reach this tenure's master.
func (t *tenure) contact() api.Contact {
	return api.Contact{ID: t.pilot.id(), Addrs: t.pilot.config.Pilot.Addrs, Epoch: t.epoch}
}

func (m *master) receive(from api.PilotID, message *Message) {
	switch {
	case message.Hello != nil:
		m.takeHello(from, message)
	case message.Update != nil:
		m.takeUpdate(from, message)
	case message.Signal == probe:
		m.takeProbe(from)
	}
}

func (m *master) flush() {
	m.flushSweep()
	for _, l := range m.inheritance.flush() {
		if l.stage == inherited {
			m.leases.end(l, api.Outcome{End: api.Orphaned})
		}
	}
	m.broadcasts.flush()
	m.locality.flush()
	m.reservations.flush(m.leases.has)
	m.flushHandOver()
	m.flushProbes()
	if m.resign == nil {
		m.leases.assign()
		m.locality.prefetch()
	}
	// After assigning, so that a recalled task that can start here does.
	m.leases.giveBack(m.locality.takeRecalled())
	m.flushOrders()
}

func sweepInterval(idle bool) time.Duration {
	if idle {
		return idleSweepEvery
	}
	return sweepEvery
}

// flushSweep does the master's periodic work when that is due.
func (m *master) flushSweep() {
	p := m.pilot
	interval := sweepInterval(m.leases.isEmpty())
	if !p.due(m.sweptAt.Add(interval)) {
		return
	}
	m.sweptAt = p.now
	p.wakeBy(p.now.Add(interval))

	for _, w := range m.members.silent(p.now) {
		p.note("lost pilot " + string(w.peer.ID))
		m.drop(w)
		m.syncNow()
	}
	m.leases.giveBack(m.migration.takeStranded())
	m.migration.moveToBetterPilot()
	m.members.announceParents()
	m.keepNeededPilots()
	// One heartbeat to all wakes an idle master less often than a ping from each would.
	for _, w := range m.members.deputies {
		m.members.sendSoon(w)
	}
}

// resetTimeouts gives everybody their full time again, after this pilot was itself stalled.
func (m *master) resetTimeouts() {
	now := m.pilot.now
	for _, w := range m.members.sorted {
		w.expires = now.Add(workerTimeout)
	}
	m.inheritance.resetTimeout()
	m.uplink.ResetTimeout(now)
}
