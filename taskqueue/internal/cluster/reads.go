package cluster

import (
	"context"
	"time"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// This file decides when a read of the machine is current. Both checks count
// only answers to requests that were sent after the check began, and neither
// writes to a disk.

// probeInterval is the least time between two questions for one replica's last index.
const probeInterval = 5 * pollInterval

// VerifyLeader asks a majority whether this replica still leads. If so, a read
// of the machine that follows sees every acknowledged command.
func (r *Replica) VerifyLeader(ctx context.Context) error {
	term := r.raft.CurrentTerm()
	if !r.leadingIn(term) {
		return ErrNotLeader
	}
	round := r.transport.round.Add(1)
	// Raft's own check sends heartbeats at once. Its verdict is not enough,
	// because it counts non-voters, and heartbeats that were already on their way.
	if err := r.confirm(ctx, r.raft.VerifyLeader); err != nil {
		return err
	}
	follows := func(server raft.Server) bool {
		p := r.transport.progress(server.ID)
		return r.isSelf(server) || (p.followedTerm == term && p.followedRound >= round)
	}
	for {
		answered := r.transport.nextAnswer()
		confirmed := isMajority(servers(r.raft), follows)
		if !r.leadingIn(term) {
			return ErrNotLeader
		}
		if confirmed {
			return nil
		}
		select {
		case <-answered:
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (r *Replica) leadingIn(term uint64) bool { return r.leading() && r.raft.CurrentTerm() == term }

// isMajority reports whether more than half of the voters pass a test.
func isMajority(members []raft.Server, passes func(raft.Server) bool) bool {
	var voters, passed int
	for _, server := range members {
		if server.Suffrage != raft.Voter {
			continue
		}
		voters++
		if passes(server) {
			passed++
		}
	}
	return passed > voters/2
}

// WaitCurrent waits, on any replica, until the machine has seen every command
// that was acknowledged before the call. A replica must do so before it deletes
// anything because its machine does not mention it.
//
// A committed entry is in the log of at least one voter of any majority. So a
// follower is current once it has applied all that a majority had in their logs.
func (r *Replica) WaitCurrent(ctx context.Context) error {
	round := r.transport.round.Add(1)
	// A log may end in entries that are never committed, so each voter's lowest answer is kept.
	lastIndex := map[raft.ServerID]uint64{}
	for {
		if r.leading() && r.VerifyLeader(ctx) == nil {
			return nil
		}
		applied := map[raft.ServerID]bool{}
		for _, server := range servers(r.raft) {
			index, answered := r.lastIndexOf(server, round)
			if !answered {
				continue
			}
			earlier, known := lastIndex[server.ID]
			if known {
				index = min(index, earlier)
			}
			lastIndex[server.ID] = index
			applied[server.ID] = r.hasApplied(index)
		}
		// The members are read again, because the applied entries may have changed them.
		if isMajority(servers(r.raft), func(server raft.Server) bool { return applied[server.ID] }) {
			return nil
		}
		if err := r.poll(ctx); err != nil {
			return err
		}
	}
}

// lastIndexOf returns where a member's log ended at some time since a round began.
// It does not wait: it asks the member, and a later call finds the answer.
func (r *Replica) lastIndexOf(server raft.Server, round uint64) (index uint64, answered bool) {
	if r.isSelf(server) {
		return r.raft.LastIndex(), true
	}
	latest := r.transport.probe(server)
	return latest.lastIndex, latest.round >= round
}

// probe is a replica's latest answer to the question for its last index.
type probe struct {
	lastIndex uint64
	round     uint64 // in which the question was sent
	asking    bool   // a further question is under way
}

// probe returns a member's latest answer, and asks again. All callers share one
// question at a time.
func (t *transport) probe(server raft.Server) probe {
	t.mu.Lock()
	defer t.mu.Unlock()
	latest := t.probes[server.ID]
	if !latest.asking {
		latest.asking = true
		t.probes[server.ID] = latest
		go t.askLastIndex(server) // it ends when the transport is closed
	}
	return latest
}

func (t *transport) askLastIndex(server raft.Server) {
	round := t.round.Load()
	// Raft refuses a request of term 0 without any effect, and its refusal names
	// its last index. So replicas of every release answer.
	request := raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}}
	var response raft.AppendEntriesResponse
	err := t.NetworkTransport.AppendEntries(server.ID, server.Address, &request, &response)
	if err == nil {
		t.mu.Lock()
		t.probes[server.ID] = probe{lastIndex: response.LastLog, round: round, asking: true}
		t.mu.Unlock()
	}
	_ = backoff.Sleep(t.ctx, probeInterval) // a closed transport need not wait
	t.mu.Lock()
	defer t.mu.Unlock()
	latest := t.probes[server.ID]
	latest.asking = false
	t.probes[server.ID] = latest
}

// hasApplied looks past Raft's applied index, which only says what is queued
// for the machine.
func (r *Replica) hasApplied(index uint64) bool {
	queued := r.raft.AppliedIndex()
	if queued < index {
		return false
	}
	seen := r.fsm.applied.Load()
	// A snapshot from the leader is stored before the machine loads it.
	snapshot := r.snapshots.latest().Index
	if snapshot <= queued {
		seen = max(seen, snapshot)
	}
	for ; index > seen; index-- {
		var entry raft.Log
		if r.logs.GetLog(index, &entry) != nil || entry.Type == raft.LogCommand {
			return false
		}
	}
	return r.halt.cause() == nil
}
