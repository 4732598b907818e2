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

// lookup is one operation on its way to the record servers of its key.
type lookup struct {
	operation
	point    Point
	declined map[api.PilotID]bool // has an entry for each pilot that answered
	width    int                  // how many of the closest must answer
	servers  []Contact            // set once they have
	found    []Holder             // by any pilot that answered, each at its latest version
}

// next returns the pilots to ask now: those of the closest that were not asked yet, or
// else those that declined, on which it then insists. If there are neither, the lookup is done.
func (l *lookup) next(known []Contact) (targets []Contact, insist bool) {
	closest := Closest(l.point, known, l.width)
	var unasked, decliners []Contact
	for _, c := range closest {
		if declined, asked := l.declined[c.ID]; !asked {
			unasked = append(unasked, c)
		} else if declined {
			decliners = append(decliners, c)
		}
	}
	if len(unasked) > 0 {
		return unasked, false
	}
	if len(decliners) == 0 {
		l.servers = closest[:min(len(closest), Replicas)]
	}
	return decliners, true
}

func (l *lookup) note(from api.PilotID, r result, newcomer bool) {
	l.declined[from] = r.Declined
	for _, h := range r.Holders {
		if i := slices.IndexFunc(l.found, func(f Holder) bool { return f.ID == h.ID }); i < 0 {
			l.found = append(l.found, h)
		} else if l.found[i].Version < h.Version {
			l.found[i] = h
		}
	}
	// The record may not have reached a newcomer yet, so look past it.
	if newcomer && l.Verb == verbFind && len(l.found) == 0 {
		l.width = min(l.width+1, bucketSize)
	}
}

// walk carries up to maxOperations operations to the record servers of their keys. It
// is Kademlia's lookup, made for all the keys at once and with the operations
// in its requests: each round sends one request to each pilot that is among the
// closest known to some key, and the replies name any that are closer. Where
// the routing table already holds the record servers, one round is all.
func (o *Overlay) walk(ctx context.Context, operations []operation) []lookup {
	lookups := make([]lookup, len(operations))
	for i, op := range operations {
		lookups[i] = lookup{operation: op, point: KeyPoint(op.Key), declined: map[api.PilotID]bool{}, width: Replicas}
	}
	type visit struct {
		to      Contact
		request request
		lookups []*lookup
		reply   reply
		err     error
	}
	known := o.newView()
	for range maxRounds {
		visits := map[api.PilotID]*visit{}
		for i := range lookups {
			l := &lookups[i]
			if l.servers != nil {
				continue
			}
			var targets []Contact
			targets, l.Insist = l.next(known.contacts)
			for _, c := range targets {
				if visits[c.ID] == nil {
					visits[c.ID] = &visit{to: c}
				}
				v := visits[c.ID]
				v.request.Operations = append(v.request.Operations, l.operation)
				v.lookups = append(v.lookups, l)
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
			for i, l := range v.lookups {
				l.note(id, v.reply.Results[i], v.reply.Newcomer)
			}
		}
	}
	return lookups
}
