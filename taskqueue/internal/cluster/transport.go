package cluster

import (
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

const (
	rpcTimeout   = 10 * time.Second
	maxIdleConns = 3 // to each peer
	// Raft bounds a batch by count only. This much passes a slow link in time.
	maxAppendBytes = 4 << 20
	pollInterval   = 10 * time.Millisecond
)

// progress is what a leader knows of a follower.
type progress struct {
	contact  time.Time
	term     uint64 // in which matched was learnt
	matched  uint64
	snapshot uint64 // the index of the last snapshot that it answered
	// It took this replica for the leader of followedTerm when it answered a
	// request that was sent in followedRound.
	followedTerm  uint64
	followedRound uint64
}

// transport is Raft's TCP transport, watched to learn what Raft keeps to
// itself: how far each follower is, and how far the leader.
type transport struct {
	*raft.NetworkTransport
	ctx   context.Context
	raft  atomic.Pointer[raft.Raft]
	inbox chan raft.RPC
	// stuck signals that a follower needs a later snapshot than the one we have.
	stuck chan struct{}
	// round rises whenever a read begins. A request that was sent in a read's
	// round, or in a later one, was sent after that read began.
	round atomic.Uint64
	logs  *logStore

	mu           sync.Mutex
	followers    map[raft.ServerID]progress
	leaderCommit uint64
	probes       map[raft.ServerID]probe
	answered     chan struct{} // closed at a follower's next answer; nil if nobody waits
}

func (t *transport) Consumer() <-chan raft.RPC { return t.inbox }

// receive passes requests on to Raft until the transport's context ends.
func (t *transport) receive() {
	for {
		select {
		case rpc := <-t.NetworkTransport.Consumer():
			if request, ok := rpc.Command.(*raft.AppendEntriesRequest); ok && request.LeaderCommitIndex > 0 {
				t.mu.Lock()
				t.leaderCommit = request.LeaderCommitIndex
				t.mu.Unlock()
			}
			t.deliver(rpc)
		case <-t.ctx.Done():
			return
		}
	}
}

// deliver refuses a request while Raft waits for disk space. Its sender would
// otherwise repeat it, and the repeats would pile up here.
func (t *transport) deliver(rpc raft.RPC) {
	for {
		select {
		case t.inbox <- rpc:
			return
		case <-t.ctx.Done():
			return
		case <-time.After(fullDiskRetry):
		}
		if t.logs.full.Load() {
			if rpc.Reader != nil {
				_, _ = io.Copy(io.Discard, rpc.Reader) // a broken connection needs no answer
			}
			rpc.Respond(nil, t.logs.errFull())
			return
		}
	}
}

// nextAnswer returns a channel that closes when a follower next answers.
func (t *transport) nextAnswer() <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.answered == nil {
		t.answered = make(chan struct{})
	}
	return t.answered
}

func (t *transport) heardCommit() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.leaderCommit
}

func (t *transport) progress(id raft.ServerID) progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.followers[id]
}

func (t *transport) record(id raft.ServerID, change func(*progress)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.followers[id]
	p.contact = time.Now()
	change(&p)
	t.followers[id] = p
	if t.answered != nil {
		close(t.answered)
		t.answered = nil
	}
}

func (t *transport) AppendEntries(id raft.ServerID, target raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	heartbeat := request.PrevLogEntry == 0 && len(request.Entries) == 0
	round := t.round.Load()
	err := t.appendInParts(id, target, *request, response)
	if err != nil {
		if !heartbeat {
			t.awaitReturn(id, request.Term)
		}
		return err
	}
	t.record(id, func(p *progress) {
		if response.Success && round >= p.followedRound {
			p.followedTerm = request.Term
			p.followedRound = round
		}
		if response.Success && !heartbeat {
			p.term = request.Term
			p.matched = request.PrevLogEntry + uint64(len(request.Entries))
		}
	})
	return nil
}

func (t *transport) appendInParts(id raft.ServerID, target raft.ServerAddress, rest raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	for {
		count := 0
		size := 0
		for ; count < len(rest.Entries) && size < maxAppendBytes; count++ {
			size += len(rest.Entries[count].Data)
		}
		if count == len(rest.Entries) {
			return t.NetworkTransport.AppendEntries(id, target, &rest, response)
		}
		// The follower may hold stale entries past this part, and would commit them.
		part := rest
		part.Entries = rest.Entries[:count]
		part.LeaderCommitIndex = 0
		if err := t.NetworkTransport.AppendEntries(id, target, &part, response); err != nil || !response.Success {
			return err
		}
		last := part.Entries[count-1]
		rest.Entries = rest.Entries[count:]
		rest.PrevLogEntry = last.Index
		rest.PrevLogTerm = last.Term
	}
}

// awaitReturn delays a failure until a heartbeat reaches the follower again.
// Otherwise Raft backs off for up to ten seconds, during which a restarted
// replica would look healthy but receive nothing.
func (t *transport) awaitReturn(id raft.ServerID, term uint64) {
	failed := time.Now()
	for t.progress(id).contact.Before(failed) {
		if backoff.Sleep(t.ctx, 5*pollInterval) != nil {
			return
		}
		r := t.raft.Load()
		if r == nil || r.State() != raft.Leader || r.CurrentTerm() != term {
			return
		}
		if _, member := findServer(r, func(s raft.Server) bool { return s.ID == id }); !member {
			return
		}
	}
}

func (t *transport) RequestPreVote(id raft.ServerID, target raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse) error {
	return retryDeadConnections(func() error { return t.NetworkTransport.RequestPreVote(id, target, request, response) })
}

func (t *transport) RequestVote(id raft.ServerID, target raft.ServerAddress, request *raft.RequestVoteRequest, response *raft.RequestVoteResponse) error {
	return retryDeadConnections(func() error { return t.NetworkTransport.RequestVote(id, target, request, response) })
}

// retryDeadConnections repeats a call that fails at once. Each idle connection to
// a peer that has since restarted would otherwise cost a whole election.
func retryDeadConnections(call func() error) error {
	began := time.Now()
	err := call()
	for range maxIdleConns {
		if err == nil || time.Since(began) >= electionTimeout {
			break
		}
		err = call()
	}
	return err
}

func (t *transport) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, request *raft.InstallSnapshotRequest, response *raft.InstallSnapshotResponse, data io.Reader) error {
	err := t.NetworkTransport.InstallSnapshot(id, target, request, response, data)
	if answered := response.Term != 0; answered {
		t.record(id, func(p *progress) {
			if p.snapshot == request.LastLogIndex {
				notify(t.stuck)
			}
			p.snapshot = request.LastLogIndex
		})
	}
	return err
}

// notify leaves a signal in a channel of capacity one, unless one is waiting there.
func notify(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
