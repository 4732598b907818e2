package dht

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// lostFor is how long a pilot that did not answer is left out of lookups.
	lostFor = 30 * time.Second
	maxLost = 1 << 12

	upkeepEvery     = 15 * time.Second
	idleConnections = 32
	refreshEvery    = 30 * time.Minute
)

// routes is kad-dht's routing table as the records see it.
type routes struct {
	stale       atomic.Bool   // whether contacts lags behind the table
	needsRefill atomic.Bool   // whether the table has lost a pilot since it was last refilled
	changed     chan struct{} // wakes the record server

	mu       sync.Mutex
	contacts []Contact // replaced, never changed
	byID     map[peer.ID]Contact
	lost     map[api.PilotID]loss
	departed []Contact // lost since the record server last asked
}

// loss keeps a pilot that left, or did not answer, out of lookups until a time.
type loss struct {
	until time.Time
	left  bool // it said goodbye
}

func (o *Overlay) startRoutes() {
	r := &o.routes
	table := o.kad.RoutingTable()
	r.changed = make(chan struct{}, 1)
	r.lost = map[api.PilotID]loss{}
	r.contacts = []Contact{o.self}
	added := table.PeerAdded
	removed := table.PeerRemoved
	table.PeerAdded = func(id peer.ID) {
		added(id)
		r.change()
	}
	table.PeerRemoved = func(id peer.ID) {
		removed(id)
		r.needsRefill.Store(true)
		r.change()
	}
	o.host.Network().Notify(&network.NotifyBundle{DisconnectedF: func(_ network.Network, conn network.Conn) {
		o.spawn(func() { o.checkNeighbour(conn.RemotePeer()) })
	}})
}

func (r *routes) change() {
	r.stale.Store(true)
	signal(r.changed)
}

// contacts returns this pilot and the live members of its routing table. The
// caller must not change the list.
func (o *Overlay) contacts() []Contact {
	r := &o.routes
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.stale.Swap(false) {
		return r.contacts
	}
	former := r.byID
	r.contacts = []Contact{o.self}
	r.byID = map[peer.ID]Contact{}
	for _, id := range o.kad.RoutingTable().ListPeers() {
		c := former[id]
		if len(c.Addrs) == 0 {
			c = Contact{peerAt(id, o.host.Peerstore().Addrs(id)), KeyPoint(string(id))}
		}
		// A refresh, or another pilot's word, may have put a lost pilot back in the table.
		if _, lost := r.lost[c.ID]; !lost {
			r.contacts = append(r.contacts, c)
			r.byID[id] = c
		}
	}
	return r.contacts
}

// others returns the contacts without this pilot.
func (o *Overlay) others() []Contact { return o.contacts()[1:] }

// learn offers a pilot to the routing table, which refuses it if its bucket is full.
func (o *Overlay) learn(p Peer) {
	if p.ID == o.self.ID || includes(o.contacts(), p.ID) {
		return
	}
	if id, err := peerID(p.ID); err == nil && o.kad.RoutingTable().UsefulNewPeer(id) {
		o.addAddrs(id, p.Addrs)
		_, _ = o.kad.RoutingTable().TryAddPeer(id, true, false)
	}
}

// heardFrom takes back a pilot that was thought lost, unless it said goodbye.
func (o *Overlay) heardFrom(p Peer) {
	r := &o.routes
	r.mu.Lock()
	l, lost := r.lost[p.ID]
	if lost && !l.left {
		delete(r.lost, p.ID)
		r.change()
	}
	r.mu.Unlock()
	if !l.left {
		o.learn(p)
	}
}

// markLost takes a pilot out of the routing table, and out of lookups for a while.
func (o *Overlay) markLost(pilot api.PilotID, left bool) {
	r := &o.routes
	r.mu.Lock()
	former, lost := r.lost[pilot]
	if lost || len(r.lost) < maxLost {
		r.lost[pilot] = loss{until: time.Now().Add(lostFor), left: left || former.left}
		if !lost && len(r.departed) < maxLost {
			r.departed = append(r.departed, NewContact(Peer{ID: pilot}))
			r.change()
		}
	}
	r.mu.Unlock()
	if id, err := peerID(pilot); err == nil {
		o.kad.RoutingTable().RemovePeer(id)
	}
}

func (r *routes) takeDeparted() (departed []Contact) {
	r.mu.Lock()
	defer r.mu.Unlock()
	departed = r.departed
	r.departed = nil
	return departed
}

func (r *routes) lossOf(pilot api.PilotID) (left, lost bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	l, lost := r.lost[pilot]
	return l.left, lost
}

func (r *routes) expireLosses(now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	count := len(r.lost)
	maps.DeleteFunc(r.lost, func(_ api.PilotID, l loss) bool { return now.After(l.until) })
	if len(r.lost) < count {
		r.change()
	}
}

func (o *Overlay) neighbours() (ids []peer.ID) {
	for _, c := range neighbourhood(o.self.Point, o.others()) {
		if id, err := peerID(c.ID); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// checkNeighbour finds out whether a missing connection means a dead record server, so
// that its records get a third copy again without waiting for a lookup to fail.
// A record server that a full bucket kept out of the table goes unnoticed. It is never
// the closest, and its copies come back when their holders repeat them.
func (o *Overlay) checkNeighbour(id peer.ID) {
	if o.leaving.Load() || o.server.empty() || !slices.Contains(o.neighbours(), id) {
		return
	}
	_, _ = o.ask(o.ctx, NewContact(Peer{ID: pilotID(id)}), request{})
}

func (o *Overlay) sayGoodbye(ctx context.Context) {
	var calls sync.WaitGroup
	for _, c := range o.others() {
		// The others learn it as cheaply from a refused connection.
		if id, err := peerID(c.ID); err == nil && o.host.Network().Connectedness(id) == network.Connected {
			calls.Go(func() { _, _ = o.ask(ctx, c, request{}) })
		}
	}
	calls.Wait()
}

// maintain trims connections and keeps the routing table filled.
func (o *Overlay) maintain() {
	// Many pilots start at once, and should not all refresh at once.
	refresh := time.Now().Add(refreshEvery/2 + rand.N(refreshEvery))
	for o.sleep(upkeepEvery) {
		if o.leaving.Load() {
			return
		}
		now := time.Now()
		o.routes.expireLosses(now)
		neighbours := o.neighbours()
		o.trimmer.Trim(now.Add(-upkeepEvery), idleConnections, neighbours)
		// A neighbour known only from other pilots has no connection whose end would tell of its death.
		for _, id := range neighbours {
			if o.host.Network().Connectedness(id) != network.Connected {
				o.spawn(func() { o.checkNeighbour(id) })
			}
		}
		if o.routes.needsRefill.Swap(false) {
			_ = o.explore(nil, func() {}) // Only first contacts can fail it.
		}
		if now.After(refresh) {
			refresh = now.Add(refreshEvery)
			select {
			case err := <-o.kad.RefreshRoutingTable():
				o.log.Debug("refreshed the routing table", "error", err)
			case <-o.ctx.Done():
			}
			o.publisher.repeat()
		}
	}
}
