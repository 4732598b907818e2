package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// Leadership alternates between true and false, starting with true. True comes
// once this replica leads and its machine has seen every committed command. A
// slow reader may miss a whole term, but never the false between two terms.
// The channel is closed when the replica stops.
func (r *Replica) Leadership() <-chan bool { return r.leadership }

func (r *Replica) watchLeadership(changes chan<- struct{}) {
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-r.raft.LeaderCh():
		}
		if r.leadingTerm.Swap(0) != 0 {
			r.log.Info("no longer the leader")
			poke(changes)
		}
		for r.raft.State() == raft.Leader && r.ctx.Err() == nil {
			// News from before this point is no news after the barrier.
			select {
			case <-r.raft.LeaderCh():
			default:
			}
			term := r.raft.CurrentTerm()
			if r.barrier(r.ctx) == nil && r.raft.CurrentTerm() == term {
				r.log.Info("leading", "term", term)
				r.leadingTerm.Store(term)
				poke(changes)
				break
			}
			pause(r.ctx, pollInterval)
		}
	}
}

func (r *Replica) announceLeadership(changes <-chan struct{}) {
	defer close(r.leadership)
	var announced uint64
	for {
		term := r.leadingTerm.Load()
		out := r.leadership
		if term == announced {
			out = nil
		} else if announced != 0 {
			term = 0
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
	if !pause(ctx, pollInterval) {
		return ctx.Err()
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
	heirs := slices.DeleteFunc(servers(r.raft), func(s raft.Server) bool {
		return s.Suffrage != raft.Voter || r.isSelf(s) || !r.reachable(s)
	})
	slices.SortFunc(heirs, func(a, b raft.Server) int {
		first := r.transport.progress(a.ID)
		second := r.transport.progress(b.ID)
		return cmp.Or(cmp.Compare(second.matched, first.matched), second.contact.Compare(first.contact))
	})
	err := errors.New("no other voter answers")
	for _, heir := range heirs {
		err = r.confirm(ctx, func() raft.Future { return r.raft.LeadershipTransferToServer(heir.ID, heir.Address) })
		if r.raft.State() != raft.Leader {
			// The heir may need our vote.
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
