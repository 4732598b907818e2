package dht

// This file is a pure core: it holds no goroutine, clock, socket or random
// source, and nothing in it depends on map order.

import (
	"container/list"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// Replicas is the number of record servers of a record: the pilots closest to its key.
	// They have nothing to do with the queue's replicas.
	Replicas = 3
	// MaxHolders bounds the holders in a record. The newest stay, as they are the least busy.
	MaxHolders = 16
	// ClaimLease is how long a claim stands unless it is renewed.
	ClaimLease = 20 * time.Second
)

// Point is a place in the Kademlia key space, truncated to its first 64 bits. The
// distance between two points is their exclusive or.
type Point uint64

// KeyPoint returns the place of a key.
func KeyPoint(key string) Point {
	sum := sha256.Sum256([]byte(key))
	return Point(binary.BigEndian.Uint64(sum[:]))
}

// Contact is a pilot and its place in the key space.
type Contact struct {
	Peer
	Point Point
}

// NewContact places a pilot where kad-dht does. An id that is not a libp2p id,
// as in a simulation, is placed like a key.
func NewContact(p Peer) Contact {
	if id, err := peer.Decode(string(p.ID)); err == nil {
		return Contact{p, KeyPoint(string(id))}
	}
	return Contact{p, KeyPoint(string(p.ID))}
}

// Closest returns the count contacts nearest to target, the nearest first.
func Closest(target Point, contacts []Contact, count int) []Contact {
	best := make([]Contact, 0, min(count, len(contacts))+1)
	for i := range contacts {
		at := len(best)
		for at > 0 && contacts[i].Point^target < best[at-1].Point^target {
			at--
		}
		if at < count {
			best = slices.Insert(best, at, contacts[i])
			best = best[:min(len(best), count)]
		}
	}
	return best
}

func includes(contacts []Contact, id api.PilotID) bool {
	return slices.ContainsFunc(contacts, func(c Contact) bool { return c.ID == id })
}

// Holder is a pilot that has a key's file, or has claimed to fetch it.
type Holder struct {
	Peer
	// CID names the content, if the key does not.
	CID string `cbor:"CID"`
	// Version grows with each statement that the pilot makes, so that a late
	// message cannot undo a later one.
	Version uint64 `cbor:"Version"`
	// Lease is the time that a claim has left, and has nothing to do with a task's
	// lease. It is zero if the pilot has the file.
	Lease time.Duration `cbor:"Lease"`
}

// Unvisited returns the holders that are not, at the same version, among visited.
func Unvisited(holders, visited []Holder) []Holder {
	return slices.DeleteFunc(slices.Clone(holders), func(h Holder) bool {
		return slices.ContainsFunc(visited, func(v Holder) bool { return v.ID == h.ID && v.Version >= h.Version })
	})
}

// Table holds the records that one pilot keeps. When it is full, the record
// that was written longest ago gives way.
type Table struct {
	limit   int
	records map[string]*list.Element
	order   list.List // of *record, the oldest first
}

type record struct {
	key     string
	point   Point
	entries []entry // the oldest first
}

type entry struct {
	Holder
	expires time.Time // of a claim
}

func (e entry) expired(now time.Time) bool { return e.Lease > 0 && !now.Before(e.expires) }

// NewTable returns a table of at most limit records.
func NewTable(limit int) *Table {
	return &Table{limit: max(limit, 1), records: map[string]*list.Element{}}
}

// Len returns the number of records.
func (t *Table) Len() int { return len(t.records) }

// Put adds a holder to a key's record, or replaces the pilot's older statement.
func (t *Table) Put(key string, h Holder, now time.Time) {
	element := t.records[key]
	if element == nil {
		if len(t.records) >= t.limit {
			t.Drop(t.order.Front().Value.(*record).key)
		}
		element = t.order.PushBack(&record{key: key, point: KeyPoint(key)})
		t.records[key] = element
	}
	t.order.MoveToBack(element)
	r := element.Value.(*record)
	r.entries = slices.DeleteFunc(r.entries, func(e entry) bool {
		return e.expired(now) || (e.ID == h.ID && e.Version < h.Version)
	})
	fresh := entry{h, now.Add(min(h.Lease, ClaimLease))}
	i := slices.IndexFunc(r.entries, func(e entry) bool { return e.ID == h.ID })
	if i < 0 {
		r.entries = append(r.entries, fresh)
		if len(r.entries) > MaxHolders {
			r.entries = slices.Delete(r.entries, 0, 1)
		}
		return
	}
	renewsClaim := r.entries[i].Version == h.Version && fresh.expires.After(r.entries[i].expires)
	if renewsClaim {
		r.entries[i] = fresh
	}
}

// Withdraw removes what a pilot stated about a key, up to the given version.
func (t *Table) Withdraw(key string, pilot api.PilotID, version uint64) {
	if element := t.records[key]; element != nil {
		t.prune(element, func(e entry) bool { return e.ID == pilot && e.Version <= version })
	}
}

// Forget removes a pilot from every record.
func (t *Table) Forget(pilot api.PilotID) {
	for element := t.order.Front(); element != nil; {
		next := element.Next()
		t.prune(element, func(e entry) bool { return e.ID == pilot })
		element = next
	}
}

func (t *Table) prune(element *list.Element, unwanted func(entry) bool) {
	r := element.Value.(*record)
	r.entries = slices.DeleteFunc(r.entries, unwanted)
	if len(r.entries) == 0 {
		t.Drop(r.key)
	}
}

// Drop removes a key's record.
func (t *Table) Drop(key string) {
	if element := t.records[key]; element != nil {
		t.order.Remove(element)
		delete(t.records, key)
	}
}

// Holders returns who has or is fetching a key's file, the newest first.
func (t *Table) Holders(key string, now time.Time) []Holder {
	element := t.records[key]
	if element == nil {
		return nil
	}
	var holders []Holder
	for _, e := range slices.Backward(element.Value.(*record).entries) {
		if e.expired(now) {
			continue
		}
		if e.Lease > 0 {
			e.Lease = e.expires.Sub(now)
		}
		holders = append(holders, e.Holder)
	}
	return holders
}

// Claim returns the other pilots that have or are fetching a key's file, apart
// from those that the claimant visited in vain. If there are none, the claim is
// granted and recorded.
func (t *Table) Claim(key string, claimant Holder, visited []Holder, now time.Time) (rivals []Holder) {
	rivals = Unvisited(t.Holders(key, now), visited)
	rivals = slices.DeleteFunc(rivals, func(h Holder) bool { return h.ID == claimant.ID })
	if len(rivals) == 0 {
		claimant.Lease = ClaimLease
		t.Put(key, claimant, now)
	}
	return rivals
}

// Move is one record that other pilots should now keep.
type Move struct {
	Key     string
	Holders []Holder  // the oldest first, which is the order to Put them in
	To      []Contact // the record servers that may lack it
	Drop    bool      // whether to drop it here once they have it
}

// HandOver plans for a change in the pilots that self knows. Both lists include
// self while it is a member, so a leaving pilot leaves itself out of after.
func (t *Table) HandOver(self api.PilotID, before, after []Contact, now time.Time) []Move {
	var moves []Move
	for element := t.order.Front(); element != nil; element = element.Next() {
		r := element.Value.(*record)
		move := Move{Key: r.key, To: Closest(r.point, after, Replicas)}
		move.Drop = !includes(move.To, self)
		if !move.Drop {
			former := Closest(r.point, before, Replicas)
			move.To = slices.DeleteFunc(move.To, func(c Contact) bool { return c.ID == self || includes(former, c.ID) })
		}
		if len(move.To) == 0 {
			continue
		}
		move.Holders = t.Holders(r.key, now)
		if len(move.Holders) > 0 {
			slices.Reverse(move.Holders)
			moves = append(moves, move)
		}
	}
	return moves
}
