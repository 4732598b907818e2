package site

import (
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// stallAfter is how late a wake-up must be to show that this pilot was itself
// stopped, and so must not blame its peers for their silence.
const stallAfter = 2 * time.Second

// Config describes a pilot.
type Config struct {
	Pilot api.Pilot
	// Ad holds its attributes. The core owns it from now on.
	Ad *classad.Ad
	// IdleExit is how long it waits without a task before it leaves; zero for ever.
	IdleExit time.Duration
	Owner    OwnerPolicy
	// BatchName is the batch system's name for its host, if it has its own.
	BatchName string
	// Holds tells the size of a file in its cache, by FileKey.
	Holds func(key string) (size int64, held bool)
}

// Actions is what a pilot's core wants done. It is valid until the next event.
type Actions struct {
	Sends []Send
	// Join and Sync go to the queue. Each is answered by Joined or Synced, in
	// bounded time. A Sync makes any earlier one needless.
	Join *api.JoinRequest
	Sync *api.SyncRequest
	// Each of Runs is answered by Finished, also if it is stopped.
	Runs  []Run
	Stops []Stop
	// Fetches are inputs to bring into the cache for a task that may run here next.
	Fetches []Fetch
	// Suspend, if set, says whether tasks are from now on to be kept suspended.
	Suspend *bool
	// Tails are users' requests for what running tasks have printed.
	Tails []api.Tail
	// Notes tell of changes that an operator would want in the log.
	Notes []string
	// Done says that the pilot has left, and its process may end.
	Done bool
	// Wake is the latest time for the next call of Flush.
	Wake time.Time
}

// Send is a message for another pilot. To has no addresses if this answers a message from it.
type Send struct {
	To      dht.Peer
	Message *Message
}

// Run is a task to stage, run and store.
type Run struct {
	Assignment
	Owner string
	// Needs is what the task gets, and Asked what it asked for. One with nodes gets all cores and GPUs.
	Needs, Asked api.Needs
	// Nodes lists the pilots of the task's gang, with this one first.
	Nodes []Node
}

// Stop ends a Run early.
type Stop struct {
	Lease api.LeaseID
	// Void says that its lease is revoked or its time is up, so that its result and its checkpoint are of no more use.
	Void bool
	// Move says that it migrates: it should go on at another pilot.
	Move   bool
	Reason string
}

// Fetch names the inputs of a task.
type Fetch struct {
	Task  *api.Task
	Owner string
}

// Pilot is the core of one pilot.
type Pilot struct {
	config Config
	now    time.Time
	// out gathers the actions since the last Flush. Once flushed is set it is the caller's, until the next event.
	out     Actions
	flushed bool
	wake    time.Time // the earliest time that any part waits for
	// loopback holds the messages between this pilot's own worker and master.
	loopback []*Message

	worker    worker
	session   session
	search    search
	relays    relays
	departure departure
	master    *master // nil unless it leads

	// lastLed is the last epoch that it was master of. formerMembers are that
	// tenure's other pilots, if no master was left to inherit them.
	lastLed       api.Epoch
	formerMembers []dht.Peer
	// lostMaster is the last master that it followed and then could not reach.
	lostMaster api.Contact
}

// New returns a pilot that will join one of the masters that the queue named, or stand for master itself.
func New(config Config, now time.Time, masters []api.Contact) *Pilot {
	p := &Pilot{config: config, now: now, wake: now}
	ends := config.Pilot.Ends
	if !ends.IsZero() {
		ends = lastMoment(now, ends)
	}
	p.worker = worker{
		pilot: p,
		bidder: matcher.Bidder{
			Resources:  matcher.Offered(&config.Pilot),
			Ends:       ends,
			Containers: config.Pilot.Containers,
			Ad:         config.Ad,
			Accept:     config.Owner.Accept,
		},
		free:      matcher.Offered(&config.Pilot),
		gpus:      matcher.NewGPUs(&config.Pilot),
		started:   now,
		idleSince: now,
	}
	p.relays.pilot = p
	p.chooseMaster(masters)
	return p
}

// advance starts every event.
func (p *Pilot) advance(now time.Time) {
	if p.flushed {
		p.out = Actions{Sends: p.out.Sends[:0], Runs: p.out.Runs[:0], Stops: p.out.Stops[:0]}
		p.flushed = false
	}
	if now.Sub(p.wake) > suspendedAfter {
		p.resumed(now.Sub(p.now))
	}
	p.now = now
	if now.Sub(p.wake) > stallAfter {
		p.wake = now
		p.session.resetTimeout(now)
		p.worker.resetGangTimeouts()
		if p.master != nil {
			p.master.resetTimeouts()
		}
	}
}

// Receive takes a message from another pilot.
func (p *Pilot) Receive(now time.Time, from api.PilotID, m *Message) {
	p.advance(now)
	p.receive(from, m)
}

func (p *Pilot) receive(from api.PilotID, m *Message) {
	// Only the queue gives out epochs, so a Hello may be the first news of this pilot's election.
	if m.Hello != nil {
		p.lead(m.Epoch)
	}
	leadsEpoch := p.master != nil && p.master.epoch == m.Epoch
	switch {
	case m.Call != nil:
		p.worker.takeCall(from, m.Call)
	case m.Reply != nil:
		p.worker.takeReply(from, m.Reply)
	case m.Orders != nil:
		p.takeOrders(from, m)
	case m.Cast != nil:
		p.relays.takeCast(from, m)
	case m.Echo != nil && leadsEpoch:
		p.master.broadcasts.takeEcho(m.Echo)
	case m.Echo != nil:
		p.relays.takeEcho(from, m)
	case m.Signal == startOver || m.Signal == notMaster:
		p.takeRefusal(from, m)
	case m.Signal == probeReply && p.master != nil:
		p.master.takeProbeReply(m.Epoch) // it bears the older master's epoch
	case leadsEpoch:
		p.master.receive(from, m)
	case m.Signal == 0:
		p.redirect(dht.Peer{ID: from}, m.Epoch)
	}
}

// Down says that a connection to a pilot broke or could not be made.
func (p *Pilot) Down(now time.Time, peer api.PilotID) {
	p.advance(now)
	if peer == p.session.master.ID {
		p.loseMaster()
	}
	p.relays.down(peer)
	p.worker.gangPeerDown(peer)
	if p.master != nil {
		p.master.down(peer)
	}
}

// Synced takes the answer to a Sync, or nil if it failed.
func (p *Pilot) Synced(now time.Time, request *api.SyncRequest, response *api.SyncResponse) {
	p.advance(now)
	m := p.master
	if m == nil || !m.uplink.IsOpen(request) {
		return
	}
	m.synced(response)
	if response != nil && response.Deposed {
		p.stepDown(response.Masters)
	}
}

// Flush acts on the events so far and on the time.
func (p *Pilot) Flush(now time.Time) *Actions {
	p.advance(now)
	// Each pass may give this pilot's own worker or master something to act on.
	for {
		p.wake = now.Add(time.Hour)
		// The list may grow meanwhile.
		for i := 0; i < len(p.loopback); i++ {
			p.receive(p.id(), p.loopback[i])
		}
		p.loopback = p.loopback[:0]
		p.worker.flushOwnerPolicy()
		p.worker.flushGangs()
		p.flushDeparture()
		p.flushSession()
		p.relays.flush()
		if p.master != nil {
			p.master.flush()
		}
		if len(p.loopback) == 0 {
			break
		}
	}
	p.flushSearch()
	if p.master != nil {
		p.master.flushSync()
	}
	p.out.Wake = p.wake
	p.flushed = true
	return &p.out
}

// due says whether a time has come. If not, it makes sure that Flush is called then.
func (p *Pilot) due(at time.Time) bool {
	if !p.now.Before(at) {
		return true
	}
	p.wakeBy(at)
	return false
}

// wakeBy makes sure that Flush is called no later than a time in the future.
func (p *Pilot) wakeBy(at time.Time) {
	if at.Before(p.wake) {
		p.wake = at
	}
}

func (p *Pilot) id() api.PilotID { return p.config.Pilot.ID }

func (p *Pilot) send(to dht.Peer, m *Message) {
	if to.ID == p.id() {
		p.loopback = append(p.loopback, m)
		return
	}
	p.out.Sends = append(p.out.Sends, Send{to, m})
}

func (p *Pilot) note(text string) { p.out.Notes = append(p.out.Notes, text) }

// Master returns the master that this pilot follows, which may be itself, and
// whether it is in session with it.
func (p *Pilot) Master() (master api.Contact, attached bool) {
	return p.session.master, p.session.attached
}

// Leads says whether this pilot is a master, and in session with a worker.
func (p *Pilot) Leads(worker api.PilotID) bool {
	if p.master == nil {
		return false
	}
	w := p.master.members.byID[worker]
	return w != nil && w.attached()
}

// Members returns how many pilots the site had when this one last attached.
func (p *Pilot) Members() int { return p.session.members }

func peerOf(c api.Contact) dht.Peer { return dht.Peer{ID: c.ID, Addrs: c.Addrs} }
