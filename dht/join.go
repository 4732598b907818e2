package dht

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// silentPilotWait is how long a join waits for silent pilots once another has answered.
	silentPilotWait = 500 * time.Millisecond
	maxGreetings    = 128
)

// Join makes this pilot a member of the overlay that the contacts belong to. It
// fails only if there are contacts besides this pilot and none of them answers.
// It may be called again, which also merges overlays that formed apart.
func (o *Overlay) Join(ctx context.Context, contacts []Peer) error {
	var first []Contact
	for _, p := range contacts {
		if p.ID != o.self.ID && !includes(first, p.ID) && len(first) < maxGreetings/2 {
			first = append(first, NewContact(p))
		}
	}
	if len(first) == 0 {
		return nil
	}
	outcome := make(chan error, 2)
	o.spawn(func() {
		o.server.markNewcomer()
		err := o.explore(first, sync.OnceFunc(func() { outcome <- nil }))
		o.server.markNewcomer() // again, since exploring may have taken long
		outcome <- err
	})
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-o.ctx.Done():
		return errors.New("the overlay is closed")
	}
}

// explore greets the first contacts, then ever closer pilots, and fills the
// routing table from theirs. It calls usable if a first contact has answered
// and it is left waiting for pilots that are slow or dead.
//
// A greeted pilot adds the newcomer to its table before it answers, so of two
// that join at once, the later learns of the earlier. kad-dht's own bootstrap
// does not promise that, and makes a lookup for every bucket.
func (o *Overlay) explore(first []Contact, usable func()) error {
	type greeting struct {
		to    api.PilotID
		reply reply
		err   error
	}
	answers := make(chan greeting, maxGreetings)
	known := o.newView()
	known.remove(o.self.ID)
	// In random order, or every table would hold the same few early pilots.
	fillTable := func() {
		for _, i := range rand.Perm(len(known.contacts)) {
			o.learn(known.contacts[i].Peer)
		}
	}
	greeted := map[api.PilotID]bool{}
	waiting := 0
	greet := func(contacts []Contact) {
		for _, c := range contacts {
			if greeted[c.ID] || len(greeted) == maxGreetings {
				continue
			}
			greeted[c.ID] = true
			waiting++
			go func() {
				rep, err := o.ask(o.ctx, c, request{Greeting: true})
				answers <- greeting{c.ID, rep, err}
			}()
		}
	}

	var failures []error // of the first contacts
	var waitedEnough <-chan time.Time
	answered := false // by any first contact
	greet(slices.Concat(first, neighbourhood(o.self.Point, known.contacts)))
	for waiting > 0 {
		select {
		case <-waitedEnough:
			fillTable()
			usable()
		case g := <-answers:
			waiting--
			if g.err == nil {
				known.add(g.reply.Contacts)
			} else {
				known.remove(g.to)
			}
			if includes(first, g.to) {
				if g.err == nil {
					answered = true
				} else {
					failures = append(failures, g.err)
				}
			}
			greet(neighbourhood(o.self.Point, known.contacts))
			if answered {
				waitedEnough = time.After(silentPilotWait)
			}
		}
	}
	fillTable()
	if answered || len(first) == 0 {
		return nil
	}
	return fmt.Errorf("no contact answered (%d tried): %w", len(first), errors.Join(failures[:min(len(failures), 3)]...))
}

// neighbourhood returns the bucketSize pilots closest to self, and any others
// that may keep a record together with it: those in the smallest subtree around
// it that holds Replicas others, and those in a bucket too small to keep the
// records of its own part of the key space.
func neighbourhood(self Point, known []Contact) []Contact {
	sorted := Closest(self, known, len(known))
	if len(sorted) <= bucketSize {
		return sorted
	}
	bucket := func(c Contact) int { return bits.Len64(uint64(c.Point ^ self)) }
	var sizes [65]int
	for _, c := range sorted {
		sizes[bucket(c)]++
	}
	subtree := bucket(sorted[Replicas-1])
	// DeleteFunc works in place, so the others that stay follow the closest in sorted.
	others := slices.DeleteFunc(sorted[bucketSize:], func(c Contact) bool {
		return bucket(c) > subtree && sizes[bucket(c)] >= Replicas
	})
	return sorted[:min(bucketSize+len(others), maxGreetings/2)]
}
