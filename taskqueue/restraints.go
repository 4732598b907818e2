package taskqueue

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/admission"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// This file has the leader watch what the replicas have, and what the users' running jobs take of it.

const (
	restrainEvery = time.Second
	askRoomEvery  = 5 * time.Second
	// firstAnswerTime is the longest that a new leader keeps a job waiting for the other replicas' answers.
	firstAnswerTime = 200 * time.Millisecond
)

// rooms holds what the other replicas last said that they have.
type rooms struct {
	// asked is closed once they have had time to answer.
	asked chan struct{}

	mu        sync.Mutex
	byAddress map[string]admission.Room
}

// room returns the memory of the smallest replica, since each holds every job, and the disk that a majority has.
func (s *scheduler) room(ctx context.Context) admission.Room {
	select {
	case <-s.rooms.asked:
	case <-s.ended:
	case <-ctx.Done():
	}
	room := s.server.ownRoom()
	disks := []int64{room.DiskBytes}
	members := s.server.replica.Members()
	s.rooms.mu.Lock()
	defer s.rooms.mu.Unlock()
	for _, member := range members {
		if other, known := s.rooms.byAddress[member.Address]; known {
			room.MemoryBytes = min(room.MemoryBytes, other.MemoryBytes)
			disks = append(disks, other.DiskBytes)
		}
	}
	slices.Sort(disks)
	room.DiskBytes = disks[(len(disks)-1)/2]
	return room
}

// askRooms runs while this replica leads.
func (s *scheduler) askRooms(ctx context.Context) {
	asked := sync.OnceFunc(func() { close(s.rooms.asked) })
	defer time.AfterFunc(firstAnswerTime, asked).Stop()
	for {
		var questions sync.WaitGroup
		for _, member := range s.server.replica.Members() {
			if member.Address != s.server.replica.Self() {
				questions.Go(func() { s.askRoom(ctx, member.Address) })
			}
		}
		questions.Wait()
		asked()
		if backoff.Sleep(ctx, askRoomEvery) != nil {
			return
		}
	}
}

func (s *scheduler) askRoom(ctx context.Context, address string) {
	if room := s.server.buildOf(ctx, address).Room; room.MemoryBytes > 0 {
		s.rooms.mu.Lock()
		defer s.rooms.mu.Unlock()
		s.rooms.byAddress[address] = room
	}
}

// accounts returns those of some users, or of all who have jobs if users is nil.
func (s *scheduler) accounts(ctx context.Context, users []string) (accounts []admission.Account) {
	room := s.room(ctx)
	s.ledger.Read(func(byOwner map[string]state.Holding, all state.Holding) {
		if users == nil {
			users = slices.Collect(maps.Keys(byOwner))
		}
		s.server.machine.read(func(st *state.State) {
			for _, user := range users {
				accounts = append(accounts, s.server.account(st, user, byOwner[user], all, room))
			}
		})
	})
	return accounts
}

// keepRestraints runs while this replica leads.
func (s *scheduler) keepRestraints(ctx context.Context) {
	for backoff.Sleep(ctx, restrainEvery) == nil {
		s.restrain(ctx)
	}
}

// restrain logs which users' tasks must wait, if that has changed.
func (s *scheduler) restrain(ctx context.Context) {
	s.restraining.Lock()
	defer s.restraining.Unlock()
	due := map[string]state.Restraint{}
	for _, account := range s.accounts(ctx, nil) {
		if restraint, restrained := account.Restraint(); restrained {
			due[account.User] = restraint
		}
	}
	var changed bool
	s.server.machine.read(func(st *state.State) { changed = st.Level > 1 && !maps.Equal(due, st.Restraints) })
	if changed {
		_, _ = s.server.propose(ctx, &state.Command{Restrain: &state.Restrain{ByUser: due}}) // the next round tries again
	}
}
