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
	overlay *Overlay

	mu    sync.Mutex
	table *Table
	// Before newcomerUntil, its replies warn that records may still be on their way to it.
	newcomerUntil time.Time
}

func (o *Overlay) startRecordServer() {
	o.server.overlay = o
	o.server.table = NewTable(maxRecords)
	o.Handle(recordProtocol, func(from api.PilotID, s Stream) error {
		_ = s.SetDeadline(time.Now().Add(openTimeout))
		req, err := readWire[request](s)
		if err != nil {
			return err
		}
		sender := Peer{ID: from, Addrs: req.Addrs}
		if req.Leaving {
			o.server.takeGoodbye(from)
		} else {
			o.heardFrom(sender)
		}
		rep := o.server.answer(sender, req)
		// Checked last, so that whatever is acknowledged is also handed over.
		if o.leaving.Load() {
			return errLeaving
		}
		return writeWire(s, rep)
	})
	o.spawn(o.server.followRoutes)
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
func (rs *recordServer) takeGoodbye(pilot api.PilotID) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if left, _ := rs.overlay.routes.lossOf(pilot); !left {
		rs.overlay.markLost(pilot, true)
		rs.table.Forget(pilot)
	}
}

// answer carries out a request, and names the pilots closest to its keys.
func (rs *recordServer) answer(from Peer, req request) reply {
	o := rs.overlay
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
func (rs *recordServer) followRoutes() {
	o := rs.overlay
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
		rs.mu.Lock()
		start := time.Now()
		after := o.contacts()
		moves := rs.table.HandOver(o.self.ID, before, after, start)
		rs.mu.Unlock()
		planning := time.Since(start)
		before = after
		rs.moveRecords(o.ctx, moves)
		// However large the table and lively the site, planning gets a tenth of the time at most.
		if !o.sleep(5*time.Millisecond + 9*planning) {
			return
		}
	}
}

func (rs *recordServer) handOverAll(ctx context.Context) {
	o := rs.overlay
	rs.mu.Lock()
	rs.table.Forget(o.self.ID)
	moves := rs.table.HandOver(o.self.ID, o.contacts(), o.others(), time.Now())
	rs.mu.Unlock()
	rs.moveRecords(ctx, moves)
}

// moveRecords walks records to their record servers, which may be closer still than those planned.
func (rs *recordServer) moveRecords(ctx context.Context, moves []Move) {
	for batch := range slices.Chunk(moves, maxOperations) {
		if ctx.Err() != nil {
			return
		}
		operations := make([]operation, len(batch))
		for i, move := range batch {
			operations[i] = operation{Verb: verbPut, Key: move.Key, Holders: move.Holders}
		}
		lookups := rs.overlay.walk(ctx, operations)
		rs.mu.Lock()
		for i, l := range lookups {
			if !batch[i].Drop || len(l.servers) == 0 || includes(l.servers, rs.overlay.self.ID) {
				continue
			}
			// Only what was moved: more may have been put here since.
			for _, h := range l.Holders {
				rs.table.Withdraw(l.Key, h.ID, h.Version)
			}
		}
		rs.mu.Unlock()
	}
}
