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
	// newcomerFor is how long after joining a pilot may still lack records that it should store.
	newcomerFor = 3 * time.Second
)

// recordServer holds the records whose keys are close to this pilot.
type recordServer struct {
	mu    sync.Mutex
	table *Table
	// Before newcomerUntil, its replies warn that records may still be on their way to it.
	newcomerUntil time.Time
}

func (o *Overlay) startRecordServer() {
	o.server.table = NewTable(maxRecords)
	o.Handle(recordProtocol, func(from api.PilotID, s Stream) error {
		_ = s.SetDeadline(time.Now().Add(openTimeout))
		req, err := readWire[request](s)
		if err != nil {
			return err
		}
		sender := Peer{ID: from, Addrs: req.Addrs}
		if req.Leaving {
			o.takeGoodbye(from)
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

func (rs *recordServer) markNewcomer() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.newcomerUntil = time.Now().Add(newcomerFor)
}

func (rs *recordServer) empty() bool {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.table.Len() == 0
}

// takeGoodbye forgets a pilot that says it is leaving, and all that it holds.
func (o *Overlay) takeGoodbye(pilot api.PilotID) {
	o.server.mu.Lock()
	defer o.server.mu.Unlock()
	if left, _ := o.routes.lossOf(pilot); !left {
		o.markLost(pilot, true)
		o.server.table.Forget(pilot)
	}
}

// answer carries out a request, and names the pilots closest to its keys.
func (o *Overlay) answer(from Peer, req request) reply {
	rs := &o.server
	rs.mu.Lock()
	defer rs.mu.Unlock()
	// Read under the lock: a pilot that joins from here on is seen by a later hand-over.
	contacts := o.contacts()
	now := time.Now()
	rep := reply{Results: make([]result, len(req.Operations)), Newcomer: now.Before(rs.newcomerUntil)}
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
					rs.table.Put(op.Key, h, now)
				}
			}
		case verbWithdraw:
			rs.table.Withdraw(op.Key, from.ID, op.Version)
		case verbFind:
			rep.Results[i].Holders = rs.table.Holders(op.Key, now)
		case verbClaim:
			rep.Results[i].Holders = rs.table.Claim(op.Key, sender, op.Holders, now)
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
		o.server.mu.Lock()
		start := time.Now()
		after := o.contacts()
		moves := o.server.table.HandOver(o.self.ID, before, after, start)
		o.server.mu.Unlock()
		planning := time.Since(start)
		before = after
		o.moveRecords(o.ctx, moves)
		// However large the table and lively the site, planning gets a tenth of the time at most.
		if !o.sleep(5*time.Millisecond + 9*planning) {
			return
		}
	}
}

func (o *Overlay) handOverAll(ctx context.Context) {
	o.server.mu.Lock()
	o.server.table.Forget(o.self.ID)
	moves := o.server.table.HandOver(o.self.ID, o.contacts(), o.others(), time.Now())
	o.server.mu.Unlock()
	o.moveRecords(ctx, moves)
}

// moveRecords walks records to their record servers, which may be closer still than those planned.
func (o *Overlay) moveRecords(ctx context.Context, moves []Move) {
	for batch := range slices.Chunk(moves, maxOperations) {
		if ctx.Err() != nil {
			return
		}
		operations := make([]operation, len(batch))
		for i, move := range batch {
			operations[i] = operation{Verb: verbPut, Key: move.Key, Holders: move.Holders}
		}
		lookups := o.walk(ctx, operations)
		o.server.mu.Lock()
		for i, l := range lookups {
			if !batch[i].Drop || len(l.servers) == 0 || includes(l.servers, o.self.ID) {
				continue
			}
			// Only what was moved: more may have been put here since.
			for _, h := range l.Holders {
				o.server.table.Withdraw(l.Key, h.ID, h.Version)
			}
		}
		o.server.mu.Unlock()
	}
}
