package state

import (
	"cmp"
	"maps"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// LeasedInputs says what the tasks that are leased to a site read, which is all that its pilots may read.
//
// It is no part of the state. It expands a lease's task when a question first needs that, and
// checks each answer against the state that it is given, so it is never out of date.
// Its zero value is ready, and it is not safe for concurrent use.
type LeasedInputs struct {
	// readers lists the expanded leases that read each input. Some may have ended.
	readers map[leasedInput][]api.LeaseID
	// expanded holds the leases that readers may list.
	expanded map[api.LeaseID]bool
	// storageVersion is that of the list by which URLs were given to storage entries.
	storageVersion int64
}

// leasedInput is a file of the queue's own store, or else a storage entry.
type leasedInput struct{ owner, cid, store string }

// ReadsFile says whether a task that is leased to a site reads a file of the queue's own store. An empty site stands for any.
func (x *LeasedInputs) ReadsFile(s *State, site, owner, cid string) bool {
	return x.reads(s, site, leasedInput{owner: owner, cid: cid})
}

// UsesStorage says whether a task that is leased to a site reads from a storage entry, or may write to it.
func (x *LeasedInputs) UsesStorage(s *State, site, name string) bool {
	if slices.Contains(s.Storage.UsedBy(&api.Task{}, site), name) {
		for _, l := range s.leases.byID {
			if l.Site == site {
				return true
			}
		}
	}
	return x.reads(s, site, leasedInput{store: name})
}

// HasLeaseOf says whether any task of an owner is leased to a site. An empty site stands for any.
func (s *State) HasLeaseOf(site, owner string) bool {
	for _, l := range s.leases.byID {
		if j, _ := l.taskAt(s, site); j != nil && j.Owner == owner {
			return true
		}
	}
	return false
}

// taskAt returns a lease's task if the lease is a site's. A dormant or revoked lease counts, since its pilot may still be at work.
func (l *lease) taskAt(s *State, site string) (*job, int32) {
	if l == nil || (site != "" && l.Site != site) {
		return nil, 0
	}
	j := cmp.Or(l.job, s.leases.stoppedJob(l))
	if j == nil || !j.hasTask(l.Task) {
		return nil, 0
	}
	return j, l.Task
}

func (x *LeasedInputs) reads(s *State, site string, input leasedInput) bool {
	if x.readers == nil || x.storageVersion != s.StorageVersion {
		*x = LeasedInputs{readers: map[leasedInput][]api.LeaseID{}, expanded: map[api.LeaseID]bool{}, storageVersion: s.StorageVersion}
	}
	if x.hasReader(s, site, input) {
		return true
	}
	x.dropEnded(s)
	for id, l := range s.leases.byID {
		j, task := l.taskAt(s, site)
		if j == nil || x.expanded[id] {
			continue
		}
		if input.store != "" || j.Owner == input.owner {
			x.expand(s, l, j, task)
		}
	}
	return x.hasReader(s, site, input)
}

func (x *LeasedInputs) hasReader(s *State, site string, input leasedInput) bool {
	// The latest are the likeliest to be there still.
	for _, id := range slices.Backward(x.readers[input]) {
		if j, _ := s.leases.byID[id].taskAt(s, site); j != nil {
			return true
		}
	}
	return false
}

func (x *LeasedInputs) expand(s *State, l *lease, j *job, index int32) {
	task, err := j.expand(index)
	x.expanded[l.ID] = true
	if err != nil {
		return // no pilot is given such a task
	}
	add := func(input leasedInput) { x.readers[input] = append(x.readers[input], l.ID) }
	if task.Environment != nil {
		add(leasedInput{owner: j.Owner, cid: task.Environment.CID})
	}
	for _, input := range task.Inputs {
		if input.CID != "" && input.Store == "" {
			add(leasedInput{owner: j.Owner, cid: input.CID})
		}
	}
	for _, name := range s.Storage.UsedBy(&task, l.Site) {
		add(leasedInput{store: name})
	}
}

// dropEnded forgets the leases that have ended, once they are at least half of those that it holds.
func (x *LeasedInputs) dropEnded(s *State) {
	if len(x.expanded) < 2*len(s.leases.byID) {
		return
	}
	hasEnded := func(id api.LeaseID) bool { return s.leases.byID[id] == nil }
	maps.DeleteFunc(x.expanded, func(id api.LeaseID, _ bool) bool { return hasEnded(id) })
	readers := map[leasedInput][]api.LeaseID{}
	for input, ids := range x.readers {
		if left := slices.DeleteFunc(ids, hasEnded); len(left) > 0 {
			readers[input] = left
		}
	}
	x.readers = readers
}
