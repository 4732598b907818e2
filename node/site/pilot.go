// Package site is a pilot's pure core: its worker, its part in elections and
// broadcasts, and the master that it may become.
//
// The owner passes in any number of events, then calls Flush and carries out the
// actions that it returns. It calls Flush again no later than Actions.Wake.
// Messages may be lost, repeated or reordered.
package site

import (
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// stall is how late a wake-up must be to show that this pilot was itself
// stopped, and so must not blame its peers for their silence.
const stall = 2 * time.Second

// Config describes a pilot.
type Config struct {
	Pilot api.Pilot
	// Ad holds its attributes. The core owns it from now on.
	Ad *classad.Ad
	// IdleExit is how long it waits without a task before it leaves; zero for ever.
	IdleExit time.Duration
	Owner    OwnerPolicy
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
	Tails   []api.Tail
	// Notes tell of changes that an operator would want in the log.
	Notes []string
	// Done says that the pilot has left, and its process may end.
	Done bool
	Wake time.Time
}

// Send is a message for another pilot. To has no addresses if it wrote first.
type Send struct {
	To      dht.Peer
	Message *Message
}

// Run is a task to stage, run and store.
type Run struct {
	Assignment
	Owner string
	Needs api.Needs
}

// Stop ends a Run early.
type Stop struct {
	Lease api.LeaseID
	// Void says that its result and its checkpoint are of no more use.
	Void bool
	// Move says that it should go on at another pilot.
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
	out    Actions
	spent  bool // out has been returned
	wake   time.Time
	// loop holds the messages between this pilot's own worker and master.
	loop []*Message

	worker worker
	link   link
	search search
	relays []*relay
	master *master
	// led is the last epoch that it was master of; former are that term's other pilots.
	led    api.Epoch
	former []dht.Peer
	// lost is the last master that it followed and then could not reach.
	lost api.Contact
	exit departure
}

// New returns a pilot that will join one of the masters that the queue named, or stand for master itself.
func New(config Config, now time.Time, masters []api.Contact) *Pilot {
	p := &Pilot{config: config, now: now, wake: now}
	ends := config.Pilot.Ends
	if !ends.IsZero() {
		ends = lastMoment(now, ends)
	}
	p.worker = worker{
		bidder:    matcher.Bidder{Resources: matcher.Offered(&config.Pilot), Ends: ends, Containers: config.Pilot.Containers, Ad: config.Ad, Accept: config.Owner.Accept},
		free:      matcher.Offered(&config.Pilot),
		idleSince: now,
	}
	p.consider(masters)
	return p
}

// advance starts every event.
func (p *Pilot) advance(now time.Time) {
	if p.spent {
		p.out = Actions{Sends: p.out.Sends[:0], Runs: p.out.Runs[:0], Stops: p.out.Stops[:0]}
		p.spent = false
	}
	p.now = now
	if now.Sub(p.wake) > stall {
		p.wake = now
		p.link.forgive(now)
		if p.master != nil {
			p.master.forgive()
		}
	}
}

// Receive takes a message from another pilot.
func (p *Pilot) Receive(now time.Time, from api.PilotID, m *Message) {
	p.advance(now)
	p.receive(from, m)
}

func (p *Pilot) receive(from api.PilotID, m *Message) {
	switch {
	case m.Orders != nil:
		p.takeOrders(from, m)
	case m.Cast != nil:
		p.takeCast(from, m)
	case m.Echo != nil:
		p.takeEcho(from, m)
	case m.Signal == meet:
	case m.Signal == startOver || m.Signal == notMaster:
		p.takeRebuff(from, m)
	default:
		// Only the queue gives out epochs, so a Hello may be the first news of this pilot's election.
		if m.Hello != nil {
			p.lead(m.Epoch)
		}
		if p.master != nil && (m.Epoch == p.master.epoch || m.Signal == probed) {
			p.master.receive(from, m)
		} else if m.Signal == 0 {
			p.turnAway(dht.Peer{ID: from}, m.Epoch)
		}
	}
}

// Down says that a connection to a pilot broke or could not be made.
func (p *Pilot) Down(now time.Time, peer api.PilotID) {
	p.advance(now)
	if peer == p.link.master.ID {
		p.lose()
	}
	for _, r := range p.relays {
		r.heardFrom(peer)
	}
	if p.master != nil {
		p.master.down(peer)
	}
}

// Synced takes the answer to a Sync, or nil if it failed.
func (p *Pilot) Synced(now time.Time, request *api.SyncRequest, response *api.SyncResponse) {
	p.advance(now)
	m := p.master
	if m == nil || request != m.uplink.open {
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
	for again := true; again; again = len(p.loop) > 0 {
		p.wake = now.Add(time.Hour)
		for i := 0; i < len(p.loop); i++ {
			p.receive(p.id(), p.loop[i])
		}
		p.loop = p.loop[:0]
		p.flushOwner()
		p.flushDeparture()
		p.flushLink()
		p.flushRelays()
		if p.master != nil {
			p.master.flush()
		}
	}
	p.flushSearch()
	if p.master != nil {
		p.master.flushUplink()
	}
	p.out.Wake = p.wake
	p.spent = true
	return &p.out
}

// due says whether a time has come. If not, it makes sure that Flush is called then.
func (p *Pilot) due(at time.Time) bool {
	if !p.now.Before(at) {
		return true
	}
	if at.Before(p.wake) {
		p.wake = at
	}
	return false
}

func (p *Pilot) id() api.PilotID { return p.config.Pilot.ID }

func (p *Pilot) send(to dht.Peer, m *Message) {
	if to.ID == p.id() {
		p.loop = append(p.loop, m)
		return
	}
	p.out.Sends = append(p.out.Sends, Send{to, m})
}

func (p *Pilot) note(text string) { p.out.Notes = append(p.out.Notes, text) }

// Master returns the master that this pilot follows, which may be itself, and
// whether it is in session with it.
func (p *Pilot) Master() (master api.Contact, attached bool) { return p.link.master, p.link.attached }

// Members returns how many pilots the site had when this one last attached.
func (p *Pilot) Members() int { return p.link.members }

func peerOf(c api.Contact) dht.Peer { return dht.Peer{ID: c.ID, Addrs: c.Addrs} }
