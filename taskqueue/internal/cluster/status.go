package cluster

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// Status is a replica's view of itself, for status and metrics routes.
type Status struct {
	Role          string // leader, follower, candidate or shutdown
	Leader        string // HOST:PORT, or ""
	Term          uint64
	LastIndex     uint64
	CommitIndex   uint64
	AppliedIndex  uint64
	SnapshotIndex uint64
	SnapshotBytes int64
	LogEntries    int
	LogBytes      int64
	DiskFull      bool
	Members       []MemberStatus
}

// MemberStatus adds to a member what only the leader knows.
type MemberStatus struct {
	Member
	Reachable bool   // it answered within the last two seconds
	Behind    uint64 // log entries that it is not known to have
}

// Status never waits for Raft or the disk.
func (r *Replica) Status() Status {
	snapshot := r.snapshots.latest()
	sizes := r.logs.sizesAfter(0)
	role := r.raft.State()
	status := Status{
		Role:          strings.ToLower(role.String()),
		Leader:        r.Leader(),
		Term:          r.raft.CurrentTerm(),
		LastIndex:     r.raft.LastIndex(),
		CommitIndex:   r.raft.CommitIndex(),
		AppliedIndex:  r.raft.AppliedIndex(),
		SnapshotIndex: snapshot.Index,
		SnapshotBytes: snapshot.Size,
		LogEntries:    len(sizes),
		LogBytes:      sum(sizes),
		DiskFull:      r.logs.full.Load(),
	}
	for _, server := range servers(r.raft) {
		member := MemberStatus{Member: r.member(server), Reachable: r.isSelf(server)}
		if role == raft.Leader && !r.isSelf(server) {
			member.Reachable = r.reachable(server)
			member.Behind = status.LastIndex - min(r.transport.progress(server.ID).matched, status.LastIndex)
		}
		status.Members = append(status.Members, member)
	}
	return status
}

// Ready returns nil if the replica leads, or follows a leader closely; else it
// says why not. A rolling restart waits for it before stopping the next replica.
func (r *Replica) Ready() error {
	commit := r.transport.heardCommit()
	_, member := findServer(r.raft, r.isSelf)
	leaderSilent := r.raft.State() == raft.Follower && time.Since(r.raft.LastContact()) > 2*electionTimeout
	switch {
	case r.ctx.Err() != nil:
		return errors.New("the replica has stopped")
	case r.logs.full.Load():
		return r.logs.errFull()
	case r.leading():
		return nil
	case !member:
		return fmt.Errorf("the replica is not a member of the pool; run `gaggle queue add %s`", r.self)
	case r.Leader() == "" || leaderSilent:
		return errors.New("the replica knows no leader")
	case r.raft.State() == raft.Leader || commit == 0 || r.raft.AppliedIndex()+2*maxInFlight < commit:
		return errors.New("the replica is catching up with the log")
	}
	return nil
}
