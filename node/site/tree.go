package site

import (
	"cmp"
	"maps"
	"slices"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// tree lists the attached workers, but for the master's own, in the order that
// dht.Regions deals. One that comes moves nobody, and one that goes moves only the
// last, so each can connect to its parent before a broadcast has to wait for that.
type tree []*member

func (t tree) has(w *member) bool { return w.seat < len(t) && t[w.seat] == w }

func (t *tree) add(w *member) {
	if !t.has(w) {
		w.seat, *t = len(*t), append(*t, w)
	}
}

func (t *tree) remove(w *member) {
	if t.has(w) {
		last := (*t)[len(*t)-1]
		last.seat, (*t)[w.seat] = w.seat, last
		*t = slices.Delete(*t, len(*t)-1, len(*t))
	}
}

// introduce tells a worker in the tree of a parent that is new to it.
func (m *master) introduce(w *member) {
	seat := dht.Parent(w.seat)
	if seat < 0 || w.leaving {
		return
	}
	if parent := m.tree[seat]; parent.peer.ID != w.parent && !parent.leaving {
		w.parent, w.orders.Parent = parent.peer.ID, new(parent.peer)
		m.order(w)
	}
}

// region lists some members, but for the master itself: first those in the tree, in its order.
func (m *master) region(ids map[api.PilotID]bool) (peers []dht.Peer) {
	for _, w := range m.tree {
		if ids[w.peer.ID] {
			peers = append(peers, w.peer)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(ids)) {
		if w := m.members[id]; !m.tree.has(w) && id != m.pilot.id() {
			peers = append(peers, w.peer)
		}
	}
	return peers
}

// detour orders the region of a round's further try. A dead pilot hides those below
// it, and many of those that are missing may be dead. So pilots that have had the
// round go above them. Where there are too few, each try draws other heads, in an
// order that owes nothing to the tree's, whose neighbours often share a node.
func (m *master) detour(r *round, missing []dht.Peer) (region []dht.Peer) {
	above := 0
	for level := dht.MaxChildren; level < len(missing); level *= dht.MaxChildren {
		above += level
	}
	turn := (r.cast.Try - 1) * dht.MaxChildren
	for i := 0; i < len(m.tree) && len(region) < above; i++ {
		if w := m.tree[(turn+i)%len(m.tree)]; !r.missing[w.peer.ID] {
			region = append(region, w.peer)
		}
	}
	slices.SortFunc(missing, func(a, b dht.Peer) int { return cmp.Compare(a.ID, b.ID) })
	turn %= len(missing)
	return slices.Concat(region, missing[turn:], missing[:turn])
}
