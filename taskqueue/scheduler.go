package taskqueue

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/admission"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// maxWaitingCalls bounds the pilots' requests that wait to be looked at.
const maxWaitingCalls = 4096

// scheduler is the shell around a state.Leader. One goroutine owns it, so the
// requests that gather during one write to the log share the next.
type scheduler struct {
	server *server
	calls  chan *pilotCall
	ended  <-chan struct{}
	// factories lasts for one term, so that a replica that leads again does not take old reports for the latest.
	factories factories

	ledger admission.Ledger
	rooms  rooms
	// restraining is held from deciding on the restraints until they are in the log.
	restraining sync.Mutex
}

// pilotCall is one request to the scheduler. Exactly one of join, sync and do is set.
// do runs on the scheduler's goroutine, and its reply is empty.
type pilotCall struct {
	join  *api.JoinRequest
	sync  *api.SyncRequest
	do    func(*state.Leader)
	reply chan pilotReply
}

type pilotReply struct {
	state.Reply
	err error
}

func newScheduler(s *server, ended <-chan struct{}) *scheduler {
	count := func() (holdings map[string]state.Holding) {
		s.machine.read(func(st *state.State) { holdings = st.Holdings() })
		return holdings
	}
	return &scheduler{
		server: s, calls: make(chan *pilotCall, maxWaitingCalls), ended: ended,
		ledger: admission.Ledger{Count: count}, rooms: rooms{asked: make(chan struct{}), byAddress: map[string]admission.Room{}},
	}
}

// ask hands in a request and waits for its reply. The request counts even if its
// sender has gone: a master's last report may be its most important.
func (s *scheduler) ask(ctx context.Context, call *pilotCall) (state.Reply, error) {
	call.reply = make(chan pilotReply, 1)
	select {
	case s.calls <- call:
	default:
		return state.Reply{}, errBusy
	}
	select {
	case reply := <-call.reply:
		return reply.Reply, reply.err
	case <-s.ended:
		return state.Reply{}, cluster.ErrNotLeader
	case <-ctx.Done():
		return state.Reply{}, ctx.Err()
	}
}

func (s *scheduler) run(ctx context.Context) {
	var lastComplaint time.Time
	for ctx.Err() == nil {
		err := s.lead(ctx)
		if ctx.Err() == nil && !errors.Is(err, cluster.ErrNotLeader) && time.Since(lastComplaint) > time.Minute {
			s.server.log.Error("cannot write to the log, so no task is handed out or committed", "cause", err)
			lastComplaint = time.Now()
		}
		if backoff.Sleep(ctx, state.TickEvery) != nil {
			return
		}
	}
}

// lead runs one state.Leader until a write to the log fails.
func (s *scheduler) lead(ctx context.Context) (err error) {
	var leader *state.Leader
	var ticket state.Ticket
	open := map[state.Ticket]*pilotCall{}
	defer func() {
		for _, call := range open {
			call.reply <- pilotReply{err: err}
		}
	}()
	defer pages.Catch(&err)
	take := func(call *pilotCall) {
		if call.do != nil {
			call.do(leader)
			call.reply <- pilotReply{}
			return
		}
		ticket++
		open[ticket] = call
		if call.join != nil {
			leader.Join(ticket, call.join)
		} else {
			leader.Sync(time.Now(), ticket, call.sync)
		}
	}
	ticker := time.NewTicker(state.TickEvery)
	defer ticker.Stop()
	var first *pilotCall // the call that ended the last wait, if one did
	for {
		var replies []state.Reply
		var command *state.Command
		changed := s.server.machine.read(func(st *state.State) {
			if leader == nil {
				leader = state.NewLeader(st, time.Now())
			}
			if first != nil {
				take(first)
			}
			for range len(s.calls) {
				take(<-s.calls)
			}
			replies, command = leader.Next(time.Now())
		})
		first = nil
		for _, reply := range replies {
			open[reply.Ticket].reply <- pilotReply{Reply: reply}
			delete(open, reply.Ticket)
		}
		if command != nil {
			if _, err := s.server.propose(ctx, command); err != nil {
				return err
			}
			continue
		}
		select {
		case first = <-s.calls:
		case <-changed:
		case <-ticker.C:
		case <-ctx.Done():
			return cluster.ErrNotLeader
		}
	}
}
