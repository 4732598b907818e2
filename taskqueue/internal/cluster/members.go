package cluster

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// Member is one replica of the pool.
type Member struct {
	Address string // HOST:PORT
	Voter   bool
}

// Members lists the pool as this replica knows it. The list is empty on a new
// replica that has not been added yet.
func (r *Replica) Members() []Member {
	var members []Member
	for _, server := range servers(r.raft) {
		members = append(members, r.member(server))
	}
	return members
}

func (r *Replica) member(server raft.Server) Member {
	return Member{Address: r.hostPort(server.Address), Voter: server.Suffrage == raft.Voter}
}

func servers(r *raft.Raft) []raft.Server {
	return slices.Clone(r.GetConfiguration().Configuration().Servers)
}

func findServer(r *raft.Raft, match func(raft.Server) bool) (raft.Server, bool) {
	for _, server := range servers(r) {
		if match(server) {
			return server, true
		}
	}
	return raft.Server{}, false
}

func (r *Replica) serverAt(address string) (raft.Server, bool) {
	return findServer(r.raft, func(s raft.Server) bool { return r.hostPort(s.Address) == address })
}

func (r *Replica) hostPort(server raft.ServerAddress) string {
	id, address := splitServerAddress(server)
	if id == r.folder.ID {
		return r.self
	}
	return address
}

func (r *Replica) isSelf(server raft.Server) bool { return string(server.ID) == r.folder.ID }

// alone reports whether this replica is the only voter.
func (r *Replica) alone() bool {
	_, others := findServer(r.raft, func(s raft.Server) bool { return s.Suffrage == raft.Voter && !r.isSelf(s) })
	_, member := findServer(r.raft, r.isSelf)
	return member && !others
}

// reachable has meaning on the leader only.
func (r *Replica) reachable(server raft.Server) bool {
	return r.isSelf(server) || time.Since(r.transport.progress(server.ID).contact) < 2*electionTimeout
}

// beginChange admits one change of members at a time, on the leader.
func (r *Replica) beginChange(ctx context.Context) (end func(), err error) {
	select {
	case r.changing <- struct{}{}:
	default:
		return nil, fmt.Errorf("%w: another one is being added or removed; try again when that has ended", ErrMembership)
	}
	end = func() {
		r.saveRoster()
		<-r.changing
	}
	if err := r.barrier(ctx); err != nil {
		end()
		return nil, err
	}
	return end, nil
}

// Add brings in the replica that is being served at address, from a folder that
// NewFolder or Rebuild made. It takes the place of any former member there.
//
// It joins without a vote. It gets one when it has caught up with the log and
// prepare, which may be nil, has returned: that is the time to copy stored
// files. An Add that was interrupted can be repeated.
func (r *Replica) Add(ctx context.Context, address string, prepare func(ctx context.Context, address string) error) error {
	if err := checkAddress(address); err != nil {
		return fmt.Errorf("%w: %w", ErrMembership, err)
	}
	end, err := r.beginChange(ctx)
	if err != nil {
		return err
	}
	defer end()
	server, err := r.enrol(ctx, address)
	if err != nil || server.Suffrage == raft.Voter {
		return err
	}
	if err := r.awaitCaughtUp(ctx, server); err != nil {
		return err
	}
	if prepare != nil {
		if err := prepare(ctx, address); err != nil {
			return fmt.Errorf("%s has joined, but has no vote yet: %w", address, err)
		}
		if err := r.awaitCaughtUp(ctx, server); err != nil {
			return err
		}
	}
	return r.await(ctx, func() raft.Future { return r.raft.AddVoter(server.ID, server.Address, 0, rpcTimeout) })
}

// enrol makes the replica at address a member, if it is none yet.
func (r *Replica) enrol(ctx context.Context, address string) (raft.Server, error) {
	conn, id, err := r.stream.dial(ctx, address)
	if err != nil {
		return raft.Server{}, fmt.Errorf("%w: no replica of this pool answers at %s (%w); make its folder from a member's, and serve it first", ErrMembership, address, err)
	}
	conn.Close()
	server := manifest{ID: id, Address: address}.server()
	if known, ok := findServer(r.raft, func(s raft.Server) bool { return s.ID == server.ID }); ok {
		if at := r.hostPort(known.Address); at != address {
			return server, fmt.Errorf("%w: the replica at %s is already a member as %s; never copy a replica's folder, but make a new one", ErrMembership, address, at)
		}
		return known, nil
	}
	if former, ok := r.serverAt(address); ok {
		if err := r.remove(ctx, former); err != nil {
			return server, err
		}
	}
	if len(servers(r.raft)) >= MaxReplicas {
		return server, fmt.Errorf("%w: a pool has at most %d; remove one first", ErrMembership, MaxReplicas)
	}
	server.Suffrage = raft.Nonvoter
	return server, r.await(ctx, func() raft.Future { return r.raft.AddNonvoter(server.ID, server.Address, 0, rpcTimeout) })
}

// awaitCaughtUp waits until the server has an entry that was the last a moment
// ago, so that commits will not have to wait for it.
func (r *Replica) awaitCaughtUp(ctx context.Context, server raft.Server) error {
	const patience = 30 * time.Second
	term := r.raft.CurrentTerm()
	began := time.Now()
	target := r.raft.LastIndex()
	chosen := began
	for r.raft.State() == raft.Leader && r.raft.CurrentTerm() == term {
		p := r.transport.progress(server.ID)
		if p.term == term && p.matched >= target {
			if time.Since(chosen) < electionTimeout && r.reachable(server) {
				return nil
			}
			target = r.raft.LastIndex()
			chosen = time.Now()
		}
		if time.Since(began) > patience && time.Since(p.contact) > patience {
			return fmt.Errorf("%w: %s has stopped answering, and has no vote yet; add it again or remove it", ErrMembership, r.hostPort(server.Address))
		}
		if err := r.poll(ctx); err != nil {
			return err
		}
	}
	return ErrNotLeader
}

// Remove takes the replica at address out of the pool, unless that would leave
// no live majority. Asked to remove itself, the leader hands over and returns
// ErrNotLeader, so that the caller asks its successor.
func (r *Replica) Remove(ctx context.Context, address string) error {
	end, err := r.beginChange(ctx)
	if err != nil {
		return err
	}
	defer end()
	server, ok := r.serverAt(address)
	if !ok {
		return fmt.Errorf("%w: %.300q is not one of them; `gaggle queue status` lists them", ErrMembership, address)
	}
	return r.remove(ctx, server)
}

func (r *Replica) remove(ctx context.Context, server raft.Server) error {
	voters := 0
	live := 0
	for _, other := range servers(r.raft) {
		if other.Suffrage == raft.Voter && other.ID != server.ID {
			voters++
			if r.reachable(other) {
				live++
			}
		}
	}
	if live <= voters/2 {
		return fmt.Errorf("%w: without %s, %d of %d voters would be up, which is no majority; remove those that are down, or add another first",
			ErrMembership, r.hostPort(server.Address), live, voters)
	}
	if r.isSelf(server) {
		if err := r.HandOver(ctx); err != nil {
			return err
		}
		return ErrNotLeader
	}
	return r.await(ctx, func() raft.Future { return r.raft.RemoveServer(server.ID, 0, rpcTimeout) })
}
