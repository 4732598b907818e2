package dht

import (
	"context"
	"slices"
	"sync"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	maxRounds   = 24
	maxParallel = 32
)

// view is the pilots that one walk or join has heard of and not found dead.
type view struct {
	routes   *routes
	contacts []Contact
	seen     map[api.PilotID]bool
}

func (o *Overlay) newView() *view {
	v := &view{routes: &o.routes, contacts: slices.Clone(o.contacts()), seen: map[api.PilotID]bool{}}
	for _, c := range v.contacts {
		v.seen[c.ID] = true
	}
	if o.leaving.Load() {
		v.remove(o.self.ID)
	}
	return v
}

func (v *view) add(peers []Peer) {
	for _, p := range peers {
		if v.seen[p.ID] {
			continue
		}
		v.seen[p.ID] = true
		if _, lost := v.routes.lossOf(p.ID); !lost {
			v.contacts = append(v.contacts, NewContact(p))
		}
	}
}

func (v *view) remove(id api.PilotID) {
	v.seen[id] = true
	v.contacts = slices.DeleteFunc(v.contacts, func(c Contact) bool { return c.ID == id })
}

// errand is an operation on its way to the keepers of its key.
type errand struct {
	operation
	point    Point
	declined map[api.PilotID]bool // has an entry for each pilot that answered
	width    int                  // how many of the closest must answer
	keepers  []Contact            // set once they have
	found    []Holder
}

// next returns the pilots to ask now, and whether to insist.
func (e *errand) next(known []Contact) (targets []Contact, insist bool) {
	closest := Closest(e.point, known, e.width)
	var unasked, reluctant []Contact
	for _, c := range closest {
		if declined, asked := e.declined[c.ID]; !asked {
			unasked = append(unasked, c)
		} else if declined {
			reluctant = append(reluctant, c)
		}
	}
	if len(unasked) > 0 {
		return unasked, false
	}
	if len(reluctant) == 0 {
		e.keepers = closest[:min(len(closest), Replicas)]
	}
	return reluctant, true
}

func (e *errand) note(from api.PilotID, r result, newcomer bool) {
	e.declined[from] = r.Declined
	for _, h := range r.Holders {
		if i := slices.IndexFunc(e.found, func(f Holder) bool { return f.ID == h.ID }); i < 0 {
			e.found = append(e.found, h)
		} else if e.found[i].Version < h.Version {
			e.found[i] = h
		}
	}
	// The record may not have reached a newcomer yet, so look past it.
	if newcomer && e.Verb == verbFind && len(e.found) == 0 {
		e.width = min(e.width+1, bucketSize)
	}
}

// walk carries up to maxOperations operations to the keepers of their keys. It
// is Kademlia's lookup, made for all the keys at once and with the operations
// riding along: each round sends one request to each pilot that is among the
// closest known to some key, and the replies name any that are closer. Where
// the routing table already holds the keepers, one round is all.
func (o *Overlay) walk(ctx context.Context, operations []operation) []errand {
	errands := make([]errand, len(operations))
	for i, op := range operations {
		errands[i] = errand{operation: op, point: KeyPoint(op.Key), declined: map[api.PilotID]bool{}, width: Replicas}
	}
	type visit struct {
		to      Contact
		request request
		errands []*errand
		reply   reply
		err     error
	}
	known := o.newView()
	for range maxRounds {
		visits := map[api.PilotID]*visit{}
		for i := range errands {
			e := &errands[i]
			if e.keepers != nil {
				continue
			}
			var targets []Contact
			targets, e.Insist = e.next(known.contacts)
			for _, c := range targets {
				if visits[c.ID] == nil {
					visits[c.ID] = &visit{to: c}
				}
				v := visits[c.ID]
				v.request.Operations = append(v.request.Operations, e.operation)
				v.errands = append(v.errands, e)
			}
		}
		if len(visits) == 0 {
			break
		}
		var calls sync.WaitGroup
		room := make(chan struct{}, maxParallel)
		for _, v := range visits {
			room <- struct{}{}
			calls.Go(func() {
				v.reply, v.err = o.ask(ctx, v.to, v.request)
				<-room
			})
		}
		calls.Wait()
		if ctx.Err() != nil || o.ctx.Err() != nil {
			break
		}
		for id, v := range visits {
			if v.err != nil {
				known.remove(id)
				continue
			}
			known.add(v.reply.Contacts)
			for i, e := range v.errands {
				e.note(id, v.reply.Results[i], v.reply.Newcomer)
			}
		}
	}
	return errands
}
