package site

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/node/site/internal/tree"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const deputyCount = 8

// member is a worker as its master sees it.
type member struct {
	peer dht.Peer
	info api.Pilot // from its last Hello
	// expires is when it is dropped, unless it is heard from before.
	expires time.Time
	// awaited says that it was inherited, and that the master waits for its Hello.
	awaited bool
	deputy  bool
	// draining, setAsideUntil and suspicion are the queue's word on it, which each session must repeat.
	draining      bool
	setAsideUntil time.Time
	suspicion     *api.Suspicion

	leases []*lease // those that it has and that have not ended
	// keptTasks counts the waiting leases that list it among their holders.
	keptTasks int
	// inOutbox says that it is in the roster's outbox.
	inOutbox bool
	gangRole

	memberSession
}

// memberSession is the part of a member that each Hello starts afresh.
type memberSession struct {
	// session is zero until the first Hello. It is broken once a message may have been lost.
	session int64
	broken  bool
	// sent and received are the Seq of the last message in each direction.
	sent, received int64
	revision       int64       // of the last bids that came in an Update
	leaving        bool        // it has said so
	parent         api.PilotID // the last parent in the tree that it was told of
	openQuestions  int
	// orders gather here until they are sent.
	orders Orders
}

func (w *member) attached() bool { return w.session != 0 && !w.broken }

// roster holds a master's members, with their roles and their places in the broadcast tree.
type roster struct {
	self   api.PilotID // the master, whose own worker is a member too
	byID   map[api.PilotID]*member
	sorted []*member // by id
	// deputies are the attached members with the lowest ids, other than the master.
	deputies []*member
	// tree holds the attached members other than the master.
	tree tree.Tree
	// outbox lists the members whose orders go out in this flush.
	outbox []*member
}

func newRoster(self api.PilotID) *roster {
	return &roster{self: self, byID: map[api.PilotID]*member{}}
}

func (r *roster) index(id api.PilotID) int {
	i, _ := slices.BinarySearchFunc(r.sorted, id, func(w *member, id api.PilotID) int { return cmp.Compare(w.peer.ID, id) })
	return i
}

// add makes a pilot a member that has no session yet.
func (r *roster) add(peer dht.Peer, now time.Time) *member {
	w := &member{peer: peer, expires: now.Add(workerTimeout)}
	r.byID[peer.ID] = w
	r.sorted = slices.Insert(r.sorted, r.index(peer.ID), w)
	return w
}

// attach gives its roles to a member that has begun a session.
func (r *roster) attach(w *member) {
	if w.peer.ID != r.self {
		r.tree.Add(w.peer.ID)
		r.announceParent(w)
	}
	r.sendSoon(w)
	r.appointDeputies()
}

// detach ends a member's session, and with it its roles.
func (r *roster) detach(w *member) {
	w.broken = true
	r.tree.Remove(w.peer.ID)
	r.appointDeputies()
}

func (r *roster) remove(w *member) {
	i := r.index(w.peer.ID)
	r.sorted = slices.Delete(r.sorted, i, i+1)
	delete(r.byID, w.peer.ID)
	r.detach(w)
}

// silent returns the members whose time has run out.
func (r *roster) silent(now time.Time) (silent []*member) {
	for _, w := range r.sorted {
		if now.After(w.expires) {
			silent = append(silent, w)
		}
	}
	return silent
}

// others lists the members other than the master.
func (r *roster) others() (peers []dht.Peer) {
	for _, w := range r.sorted {
		if w.peer.ID != r.self {
			peers = append(peers, w.peer)
		}
	}
	return peers
}

// appointDeputies tells new deputies at once. Former ones learn at their next ping.
func (r *roster) appointDeputies() {
	former := r.deputies
	for _, w := range former {
		w.deputy = false
	}
	r.deputies = nil
	for _, w := range r.sorted {
		if len(r.deputies) == deputyCount {
			break
		}
		if !w.attached() || w.peer.ID == r.self {
			continue
		}
		w.deputy = true
		r.deputies = append(r.deputies, w)
		if !slices.Contains(former, w) {
			r.sendSoon(w)
		}
	}
}

// anyComingOrGoing says whether a member other than the master is awaited or leaving.
func (r *roster) anyComingOrGoing() bool {
	return slices.ContainsFunc(r.sorted, func(w *member) bool {
		return w.peer.ID != r.self && (w.awaited || w.leaving)
	})
}

// successor returns the attached member with the lowest id, other than the master.
// It prefers one that is not leaving, and returns no id if there is none at all.
func (r *roster) successor() api.PilotID {
	var firstLeaving api.PilotID
	for _, w := range r.sorted {
		if !w.attached() || w.peer.ID == r.self {
			continue
		}
		if !w.leaving {
			return w.peer.ID
		}
		firstLeaving = cmp.Or(firstLeaving, w.peer.ID)
	}
	return firstLeaving
}

func (r *roster) announceParents() {
	for _, id := range r.tree.Pilots() {
		r.announceParent(r.byID[id])
	}
}

// announceParent tells a member in the tree of a parent that is new to it.
func (r *roster) announceParent(w *member) {
	id, hasParent := r.tree.Parent(w.peer.ID)
	if !hasParent || id == w.parent {
		return
	}
	parent := r.byID[id]
	if w.leaving || parent.leaving {
		return
	}
	w.parent = id
	w.orders.Parent = new(parent.peer)
	r.sendSoon(w)
}

// sendSoon makes sure that a member's orders go out in this flush, even if they are empty.
func (r *roster) sendSoon(w *member) {
	if !w.inOutbox {
		w.inOutbox = true
		r.outbox = append(r.outbox, w)
	}
}

// emptyOutbox calls send for each member in the outbox that is still attached.
func (r *roster) emptyOutbox(send func(*member)) {
	for _, w := range r.outbox {
		w.inOutbox = false
		if w.attached() {
			send(w)
		}
	}
	r.outbox = r.outbox[:0]
}

// describe says whether a pilot is a member, and returns what it said of itself if it has said Hello.
func (r *roster) describe(id api.PilotID) (description *api.Pilot, isMember bool) {
	w := r.byID[id]
	if w == nil {
		return nil, false
	}
	if w.session == 0 {
		return nil, true
	}
	return &w.info, true
}
