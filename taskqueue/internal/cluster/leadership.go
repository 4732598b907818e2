package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// Leadership alternates between true and false, starting with true. True comes
// once this replica leads and its machine has seen every committed command. A
// slow reader may miss a whole term, but never the false between two terms.
// The channel is closed when the replica stops.
func (r *Replica) Leadership() <-chan bool { return r.leadership }

// watchLeadership keeps leadingTerm current, and signals each change of it.
func (r *Replica) watchLeadership(changes chan<- struct{}) {
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-r.raft.LeaderCh():
		}
		if r.leadingTerm.Swap(0) != 0 {
			r.log.Info("no longer the leader")
			notify(changes)
		}
		for r.raft.State() == raft.Leader && r.ctx.Err() == nil {
			// The barrier below covers any change of leader so far, so its signal is dropped.
			select {
			case <-r.raft.LeaderCh():
			default:
			}
			term := r.raft.CurrentTerm()
			if r.barrier(r.ctx) == nil && r.raft.CurrentTerm() == term {
				r.log.Info("leading", "term", term)
				r.leadingTerm.Store(term)
				notify(changes)
				break
			}
			if backoff.Sleep(r.ctx, pollInterval) != nil {
				return
			}
		}
	}
}

// announceLeadership turns the changes of leadingTerm into the values that Leadership promises.
func (r *Replica) announceLeadership(changes <-chan struct{}) {
	defer close(r.leadership)
	var announced uint64
	for {
		term := r.leadingTerm.Load()
		out := r.leadership
		if term == announced {
			out = nil // there is nothing to send
		} else if announced != 0 {
			term = 0 // the end of the announced term comes before the next one
		}
		select {
		case out <- term != 0:
			announced = term
		case <-changes:
		case <-r.ctx.Done():
			return
		}
	}
}

func (r *Replica) leading() bool {
	return r.ctx.Err() == nil && r.raft.State() == raft.Leader && r.leadingTerm.Load() == r.raft.CurrentTerm()
}

// Leader is the HOST:PORT of the leader as far as this replica knows, or "".
func (r *Replica) Leader() string {
	server, _ := r.raft.LeaderWithID()
	if r.ctx.Err() != nil {
		return ""
	}
	return r.hostPort(server)
}

func (r *Replica) poll(ctx context.Context) error {
	if err := backoff.Sleep(ctx, pollInterval); err != nil {
		return err
	}
	if r.ctx.Err() != nil {
		return ErrNotLeader
	}
	return nil
}

// HandOver passes leadership to the live voter that is furthest along, and waits
// for it to take over. It does nothing on a follower or in a pool of one.
func (r *Replica) HandOver(ctx context.Context) error {
	if r.ctx.Err() != nil || r.raft.State() != raft.Leader || r.alone() {
		return nil
	}
	successors := slices.DeleteFunc(servers(r.raft), func(s raft.Server) bool {
		return s.Suffrage != raft.Voter || r.isSelf(s) || !r.reachable(s)
	})
	slices.SortFunc(successors, func(a, b raft.Server) int {
		first := r.transport.progress(a.ID)
		second := r.transport.progress(b.ID)
		return cmp.Or(cmp.Compare(second.matched, first.matched), second.contact.Compare(first.contact))
	})
	err := errors.New("no other voter answers")
	for _, successor := range successors {
		err = r.confirm(ctx, func() raft.Future { return r.raft.LeadershipTransferToServer(successor.ID, successor.Address) })
		if r.raft.State() != raft.Leader {
			// The successor may need our vote.
			for deadline := time.Now().Add(electionTimeout); r.Leader() == "" && time.Now().Before(deadline); {
				if err := r.poll(ctx); err != nil {
					return err
				}
			}
			return nil
		}
	}
	return err
}
