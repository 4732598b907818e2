package dht

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	maxRecords = 1 << 18
	// settleTime is how long after joining a pilot may still lack records that are its to keep.
	settleTime = 3 * time.Second
)

// keeper holds the records whose keys are close to this pilot.
type keeper struct {
	mu      sync.Mutex
	table   *Table
	settled time.Time
}

func (o *Overlay) startKeeper() {
	o.keeper.table = NewTable(maxRecords)
	o.Handle(recordProtocol, func(from api.PilotID, s Stream) error {
		_ = s.SetDeadline(time.Now().Add(openTimeout))
		req, err := readWire[request](s)
		if err != nil {
			return err
		}
		sender := Peer{ID: from, Addrs: req.Addrs}
		if req.Leaving {
			o.seeOff(from)
		} else {
			o.heardFrom(sender)
		}
		rep := o.answer(sender, req)
		// Checked last, so that whatever is acknowledged is also handed over.
		if o.leaving.Load() {
			return errLeaving
		}
		return writeWire(s, rep)
	})
	o.spawn(o.followRoutes)
}

func (k *keeper) arrive() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.settled = time.Now().Add(settleTime)
}

func (k *keeper) empty() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.table.Len() == 0
}

func (o *Overlay) seeOff(pilot api.PilotID) {
	o.keeper.mu.Lock()
	defer o.keeper.mu.Unlock()
	if left, _ := o.routes.lossOf(pilot); !left {
		o.lose(pilot, true)
		o.keeper.table.Forget(pilot)
	}
}

func (o *Overlay) answer(from Peer, req request) reply {
	k := &o.keeper
	k.mu.Lock()
	defer k.mu.Unlock()
	// Read under the lock: a pilot that joins from here on is seen by a later hand-over.
	contacts := o.contacts()
	now := time.Now()
	rep := reply{Results: make([]result, len(req.Operations)), Newcomer: now.Before(k.settled)}
	named := map[api.PilotID]bool{o.self.ID: true, from.ID: true}
	name := func(contacts []Contact) {
		for _, c := range contacts {
			if !named[c.ID] && len(rep.Contacts) < maxContacts {
				named[c.ID] = true
				rep.Contacts = append(rep.Contacts, c.Peer)
			}
		}
	}
	if req.Greeting {
		name(contacts)
	}
	for i, op := range req.Operations {
		closest := Closest(KeyPoint(op.Key), contacts, bucketSize)
		if op.Verb != verbClaim {
			name(closest)
		}
		sender := Holder{Peer: from, CID: op.CID, Version: op.Version, Lease: op.Lease}
		switch op.Verb {
		case verbPut:
			if !op.Insist && !includes(closest[:min(len(closest), Replicas)], o.self.ID) {
				rep.Results[i].Declined = true
				continue
			}
			holders := op.Holders
			if op.Version != 0 {
				holders = []Holder{sender}
			}
			for _, h := range holders {
				if left, _ := o.routes.lossOf(h.ID); !left {
					k.table.Put(op.Key, h, now)
				}
			}
		case verbWithdraw:
			k.table.Withdraw(op.Key, from.ID, op.Version)
		case verbFind:
			rep.Results[i].Holders = k.table.Holders(op.Key, now)
		case verbClaim:
			rep.Results[i].Holders = k.table.Claim(op.Key, sender, op.Holders, now)
		}
	}
	return rep
}

// followRoutes moves records whenever pilots join or go, so that each stays on
// the closest.
func (o *Overlay) followRoutes() {
	before := []Contact{o.self}
	for {
		select {
		case <-o.routes.changed:
		case <-o.ctx.Done():
			return
		}
		if o.leaving.Load() {
			return
		}
		// A pilot may have come, been given records and died since the last plan.
		before = slices.Concat(before, o.routes.takeDeparted())
		o.keeper.mu.Lock()
		start := time.Now()
		after := o.contacts()
		moves := o.keeper.table.HandOver(o.self.ID, before, after, start)
		o.keeper.mu.Unlock()
		planning := time.Since(start)
		before = after
		o.carry(o.ctx, moves)
		// However large the table and lively the site, planning gets a tenth of the time at most.
		if !o.rest(5*time.Millisecond + 9*planning) {
			return
		}
	}
}

func (o *Overlay) handOverAll(ctx context.Context) {
	o.keeper.mu.Lock()
	o.keeper.table.Forget(o.self.ID)
	moves := o.keeper.table.HandOver(o.self.ID, o.contacts(), o.others(), time.Now())
	o.keeper.mu.Unlock()
	o.carry(ctx, moves)
}

// carry walks records to their keepers, who may be closer still than those planned.
func (o *Overlay) carry(ctx context.Context, moves []Move) {
	for batch := range slices.Chunk(moves, maxOperations) {
		if ctx.Err() != nil {
			return
		}
		operations := make([]operation, len(batch))
		for i, move := range batch {
			operations[i] = operation{Verb: verbPut, Key: move.Key, Holders: move.Holders}
		}
		errands := o.walk(ctx, operations)
		o.keeper.mu.Lock()
		for i, e := range errands {
			if !batch[i].Drop || len(e.keepers) == 0 || includes(e.keepers, o.self.ID) {
				continue
			}
			// Only what was carried: more may have been put here since.
			for _, h := range e.Holders {
				o.keeper.table.Withdraw(e.Key, h.ID, h.Version)
			}
		}
		o.keeper.mu.Unlock()
	}
}
