// Package tree orders a site's workers for broadcasts. dht.Regions turns the order into a tree.
package tree

import (
	"maps"
	"slices"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Tree is a list of pilots, in which a pilot's place fixes its parent. Adding a
// pilot moves nobody, and removing one moves only the last. So each can connect to
// its parent before a broadcast has to wait for that. The zero Tree is empty.
type Tree struct {
	order []api.PilotID
	place map[api.PilotID]int // the index in order
}

// Pilots returns the list. The caller must not change it.
func (t *Tree) Pilots() []api.PilotID { return t.order }

func (t *Tree) has(id api.PilotID) bool {
	_, ok := t.place[id]
	return ok
}

// Add puts a pilot last, unless it is in the tree.
func (t *Tree) Add(id api.PilotID) {
	if t.has(id) {
		return
	}
	if t.place == nil {
		t.place = map[api.PilotID]int{}
	}
	t.place[id] = len(t.order)
	t.order = append(t.order, id)
}

// Remove gives a pilot's place, if it has one, to the last pilot.
func (t *Tree) Remove(id api.PilotID) {
	place, ok := t.place[id]
	if !ok {
		return
	}
	last := t.order[len(t.order)-1]
	t.order[place] = last
	t.place[last] = place
	t.order = t.order[:len(t.order)-1]
	delete(t.place, id)
}

// Parent returns the pilot that passes broadcasts to one in the tree. It returns
// false if the master does so itself.
func (t *Tree) Parent(id api.PilotID) (api.PilotID, bool) {
	place := dht.Parent(t.place[id])
	if place < 0 {
		return "", false
	}
	return t.order[place], true
}

// Region orders the targets of a broadcast: those in the tree in its order, then the others by id.
func (t *Tree) Region(targets map[api.PilotID]bool) (region []api.PilotID) {
	for _, id := range t.order {
		if targets[id] {
			region = append(region, id)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(targets)) {
		if !t.has(id) {
			region = append(region, id)
		}
	}
	return region
}

// Detour orders the region of a broadcast's second or later try, for the pilots that it has missed.
//
// A dead pilot hides those below it, and many of the missed may be dead. So pilots
// that have had the broadcast go above them. Where there are too few of those, each
// try puts other missed pilots on top. It takes them by id and not in the tree's
// order, because neighbours in the tree often share a node.
func (t *Tree) Detour(missed map[api.PilotID]bool, try int) []api.PilotID {
	if len(missed) == 0 {
		return nil
	}
	relaysNeeded := 0
	for level := dht.MaxChildren; level < len(missed); level *= dht.MaxChildren {
		relaysNeeded += level
	}
	rotation := (try - 1) * dht.MaxChildren
	var relays []api.PilotID
	for i := 0; i < len(t.order) && len(relays) < relaysNeeded; i++ {
		id := t.order[(rotation+i)%len(t.order)]
		if !missed[id] {
			relays = append(relays, id)
		}
	}
	targets := slices.Sorted(maps.Keys(missed))
	rotation %= len(targets)
	return slices.Concat(relays, targets[rotation:], targets[:rotation])
}
