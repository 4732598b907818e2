package cluster

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

// relay stands at a replica's address and can hold back what passes through it.
type relay struct {
	requests sync.RWMutex
	answers  sync.RWMutex
	// heldAnswers counts the answers that have had to wait.
	heldAnswers atomic.Int32
}

// behindRelay starts a member on another port, with a relay at its own address.
func behindRelay(t *testing.T, m *member) *relay {
	front := must(net.Listen("tcp", must(readFolder(m.path)).Address))
	t.Cleanup(func() { front.Close() })
	m.options.Listen = freeAddress()
	m.start()
	r := &relay{}
	go func() {
		for {
			caller, err := front.Accept()
			if err != nil {
				return
			}
			callee, err := net.Dial("tcp", m.options.Listen)
			if err != nil {
				caller.Close()
				continue
			}
			go pass(callee, caller, &r.requests, new(atomic.Int32))
			go pass(caller, callee, &r.answers, &r.heldAnswers)
		}
	}()
	return r
}

func pass(to io.WriteCloser, from io.Reader, gate *sync.RWMutex, held *atomic.Int32) {
	defer to.Close()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		if !gate.TryRLock() {
			held.Add(1)
			gate.RLock()
		}
		gate.RUnlock()
		_, writeErr := to.Write(buffer[:n])
		if err != nil || writeErr != nil {
			return
		}
	}
}

// An answer that was on its way before the call says nothing of who leads now.
func TestAnEarlierHeartbeatDoesNotVerifyALeader(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(Init(dir, []string{freeAddress(), freeAddress()}, seed))
	p := pool{{t: t, path: replicaPath(dir, 0)}, {t: t, path: replicaPath(dir, 1)}}
	relays := map[*member]*relay{p[0]: behindRelay(t, p[0]), p[1]: behindRelay(t, p[1])}
	for range 3 {
		leader := p.leader()
		follower := relays[p.without(leader)[0]]
		follower.heldAnswers.Store(0)
		follower.answers.Lock()
		// One is the heartbeat's, and one that of the idle replication.
		eventually(t, "answers are on their way", func() bool { return follower.heldAnswers.Load() >= 2 })
		follower.requests.Lock()
		verified := make(chan error, 1)
		go func() { verified <- leader.VerifyLeader(t.Context()) }()
		eventually(t, "the call has reached Raft", func() bool { return len(leader.inFlight) > 0 || len(verified) > 0 })
		time.Sleep(5 * pollInterval) // a shorter wait could only hide the fault
		follower.answers.Unlock()
		err := <-verified
		follower.requests.Unlock()
		expectError(t, err, ErrNotLeader)
	}
}

func TestReadsWriteNothingWhileAReplicaHasNoVote(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, logLimits{})
	leader := p.leader()
	second := p.newcomer()
	err := leader.Add(t.Context(), second.Self(), func(context.Context, string) error { return io.ErrClosedPipe })
	expectError(t, err, io.ErrClosedPipe)
	before := leader.raft.LastIndex()
	check(t, leader.VerifyLeader(t.Context()))
	check(t, second.WaitCurrent(t.Context()))
	if after := leader.raft.LastIndex(); after != before {
		t.Fatalf("reads took the log from entry %d to %d", before, after)
	}
}

// sendAsLeader gives a replica a request as if a leader had sent it.
func sendAsLeader(from *member, target raft.Server, request raft.AppendEntriesRequest) (accepted bool) {
	request.RPCHeader = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(from.folder.ID), Addr: []byte(from.folder.server().Address)}
	var response raft.AppendEntriesResponse
	err := from.transport.NetworkTransport.AppendEntries(target.ID, target.Address, &request, &response)
	return err == nil && response.Success
}

// Such messages come from a deposed leader, or have waited in a socket.
func TestOldMessagesDoNotMakeAFollowerCurrent(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, logLimits{})
	p.agree()
	behind := p.without(p.leader())[0]
	old := raft.AppendEntriesRequest{Term: 1, LeaderCommitIndex: 1}
	crash(behind.Replica)
	lines := p.applyMany(1, 100)
	// At another port it reaches the others, but hears nothing from the leader.
	behind.options.Listen = freeAddress()
	behind.start()
	sender := p.newcomer()
	moved := manifest{ID: behind.folder.ID, Address: behind.options.Listen}.server()

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	current := make(chan error, 1)
	go func() { current <- behind.WaitCurrent(ctx) }()
	for range 20 {
		sendAsLeader(sender, moved, old)
		time.Sleep(pollInterval)
	}
	cancel()
	if err := <-current; !errors.Is(err, context.Canceled) {
		t.Fatalf("WaitCurrent gave %v with %q, which lacks %q", err, behind.journal.read(), lines)
	}
}
