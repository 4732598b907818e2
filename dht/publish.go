package dht

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"
	"unicode/utf8"
)

const (
	// publishEvery spaces batches, so that a busy pilot's files share requests.
	publishEvery = 25 * time.Millisecond
	// publishLaterDelay is how long a statement may wait for others when nobody waits for it.
	publishLaterDelay = 3 * time.Second
	renewEvery        = ClaimLease / 4
)

// publisher sends this pilot's statements to their record servers. A statement
// says that the pilot holds a file, claims to fetch it, or does so no longer.
type publisher struct {
	overlay *Overlay

	wake  chan struct{}
	later *time.Timer // signals wake

	mu           sync.Mutex
	version      uint64 // of the latest statement
	laterRunning bool
	stated       map[string]operation // the puts that stand, by key
	pending      map[string]operation // what is yet to be sent: the latest operation on each key
	claims       map[string]bool      // the keys of the statements that need renewing
}

func (o *Overlay) startPublisher() {
	p := &o.publisher
	p.overlay = o
	p.wake = make(chan struct{}, 1)
	p.stated = map[string]operation{}
	p.pending = map[string]operation{}
	p.claims = map[string]bool{}
	p.later = time.AfterFunc(publishLaterDelay, func() { signal(p.wake) })
	p.later.Stop()
	o.spawn(p.run)
}

func checkKey(key string) error {
	if len(key) > MaxKey || !utf8.ValidString(key) {
		return fmt.Errorf("the record key %.40q is not text of at most %d bytes", key, MaxKey)
	}
	return nil
}

// Publish states, in the background, that this pilot holds a key's file. The cid
// may be empty if the key is the CID. It ends the pilot's claim on the key.
func (o *Overlay) Publish(key, cid string) { o.put(key, cid, true) }

// PublishLater is Publish within a few seconds, by when many statements can share
// their requests. It suits a file whose first readers are told where it is.
func (o *Overlay) PublishLater(key, cid string) { o.put(key, cid, false) }

// Hurry sends what PublishLater has delayed.
func (o *Overlay) Hurry() { signal(o.publisher.wake) }

func (o *Overlay) put(key, cid string, urgent bool) {
	err := checkKey(key)
	if err == nil {
		err = checkKey(cid)
	}
	if err != nil {
		o.log.Error("cannot publish a record", "cause", err)
		return
	}
	o.publisher.enqueue(operation{Verb: verbPut, Key: key, CID: cid, Version: o.publisher.nextVersion()}, urgent)
}

// Withdraw takes back, in the background, what Publish or Claim stated.
func (o *Overlay) Withdraw(key string) {
	if checkKey(key) == nil {
		o.publisher.enqueue(operation{Verb: verbWithdraw, Key: key, Version: o.publisher.nextVersion()}, true)
	}
}

// Find returns the other pilots that have or are fetching a key's file. A
// record may outlive its file or its pilot, so each holder is only likely.
func (o *Overlay) Find(ctx context.Context, key string) ([]Holder, error) {
	l, err := o.find(ctx, key)
	return l.found, err
}

func (o *Overlay) find(ctx context.Context, key string) (lookup, error) {
	if err := checkKey(key); err != nil {
		return lookup{}, err
	}
	l := o.walk(ctx, []operation{{Verb: verbFind, Key: key}})[0]
	l.found = slices.DeleteFunc(l.found, func(h Holder) bool { return h.ID == o.self.ID })
	return l, ctx.Err()
}

// Claim is Find, less the holders that the caller has visited in vain (the last
// MaxVisited count). If it returns none and no error, the caller has the claim:
// it is the one to fetch the file, and others are sent to it. The claim is
// renewed until Publish or Withdraw. A pilot must not claim one key twice at once.
//
// A claim needs the consent of each record server that answers, asked in order of
// distance. So two pilots whose record servers overlap at all cannot both win, and
// cannot block each other.
func (o *Overlay) Claim(ctx context.Context, key string, visited []Holder) (rivals []Holder, err error) {
	visited = visited[max(0, len(visited)-MaxVisited):]
	l, err := o.find(ctx, key)
	if err != nil {
		return nil, err
	}
	rivals = Unvisited(l.found, visited)
	if len(rivals) > 0 {
		return rivals, nil
	}
	claim := operation{Verb: verbClaim, Key: key, Version: o.publisher.nextVersion(), Holders: visited}
	for i, server := range l.servers {
		if rep, err := o.ask(ctx, server, request{Operations: []operation{claim}}); err == nil {
			rivals = rep.Results[0].Holders
		}
		if len(rivals) > 0 && i == 0 {
			return rivals, nil
		}
		if len(rivals) > 0 || ctx.Err() != nil {
			o.publisher.enqueue(operation{Verb: verbWithdraw, Key: key, Version: claim.Version}, true)
			return rivals, ctx.Err()
		}
	}
	o.publisher.enqueue(operation{Verb: verbPut, Key: key, Version: claim.Version, Lease: ClaimLease}, true)
	return nil, nil
}

func (p *publisher) nextVersion() uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.version++
	return p.version
}

// enqueue makes a put or a withdrawal the pilot's statement on its key, unless there is a later one.
func (p *publisher) enqueue(op operation, urgent bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if op.Version < max(p.stated[op.Key].Version, p.pending[op.Key].Version) {
		return
	}
	delete(p.stated, op.Key)
	delete(p.claims, op.Key)
	if op.Verb == verbPut {
		p.stated[op.Key] = op
	}
	switch {
	case op.Lease > 0:
		// The record servers have it already.
		delete(p.pending, op.Key)
		p.claims[op.Key] = true
	case op.Verb == verbPut || len(p.pending) < maxRecords:
		p.pending[op.Key] = op
	default:
		// A stale record costs only a wasted visit.
		delete(p.pending, op.Key)
	}
	if urgent {
		signal(p.wake)
	} else if !p.laterRunning {
		p.laterRunning = true
		p.later.Reset(publishLaterDelay)
	}
}

// repeat sends every statement again, which mends records whose record servers all died at once.
func (p *publisher) repeat() {
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.Copy(p.pending, p.stated)
	signal(p.wake)
}

// take returns the next batch, led by the claims if they are to be renewed, and
// whether more is pending and any claim stands.
func (p *publisher) take(renew bool) (batch []operation, more, claiming bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.laterRunning = false
	if renew {
		for key := range p.claims {
			batch = append(batch, p.stated[key])
		}
	}
	for key, op := range p.pending {
		if len(batch) >= maxOperations {
			break
		}
		batch = append(batch, op)
		delete(p.pending, key)
	}
	return batch, len(p.pending) > 0, len(p.claims) > 0
}

// run sends the pending statements in batches, and renews the claims, until the pilot leaves.
func (p *publisher) run() {
	o := p.overlay
	var renewal <-chan time.Time // nil while no claim stands, so that an idle pilot sleeps
	for !o.leaving.Load() {
		renew := false
		select {
		case <-p.wake:
		case <-renewal:
			renew = true
			renewal = nil
		case <-o.ctx.Done():
			return
		}
		if o.leaving.Load() {
			return
		}
		batch, more, claiming := p.take(renew)
		if claiming && renewal == nil {
			renewal = time.After(renewEvery)
		}
		p.deliver(o.ctx, batch)
		if more {
			signal(p.wake)
		} else if len(batch) > 0 {
			o.sleep(publishEvery)
		}
	}
}

func (p *publisher) deliver(ctx context.Context, operations []operation) {
	for batch := range slices.Chunk(operations, maxOperations) {
		if ctx.Err() == nil {
			p.overlay.walk(ctx, batch)
		}
	}
}

func (p *publisher) withdrawAll(ctx context.Context) {
	var operations []operation
	p.mu.Lock()
	maps.Copy(p.pending, p.stated)
	for key := range p.pending {
		operations = append(operations, operation{Verb: verbWithdraw, Key: key, Version: p.version})
	}
	p.mu.Unlock()
	p.deliver(ctx, operations)
}
