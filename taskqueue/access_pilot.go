package taskqueue

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// This file limits a pilot token to what the tasks that are leased to its site need.
// A token that is bound to no site may join any, so every site's leases count for it.

// catchUpTimeout bounds a replica's wait to hear of a lease. After that the pilot tries another.
const catchUpTimeout = 2 * time.Second

// leasedInputs makes a state.LeasedInputs safe for concurrent use.
type leasedInputs struct {
	mu    sync.Mutex
	index state.LeasedInputs
}

func (s *server) readLeased(look func(*state.LeasedInputs, *state.State)) {
	s.leased.mu.Lock()
	defer s.leased.mu.Unlock()
	s.machine.read(func(st *state.State) { look(&s.leased.index, st) })
}

// mayReadFile checks that a pilot has a use for a file of the queue's own store.
func (c *call) mayReadFile(owner, cid string) error {
	if c.grant.Role != api.RolePilot {
		return nil
	}
	isLeased := func() (leased bool) {
		c.server.readLeased(func(x *state.LeasedInputs, st *state.State) { leased = x.ReadsFile(st, c.grant.Site, owner, cid) })
		return leased
	}
	if isLeased() {
		return nil
	}
	// This replica may not have heard of the lease yet.
	ctx, cancel := context.WithTimeout(c.ctx, catchUpTimeout)
	defer cancel()
	if c.server.replica.WaitCurrent(ctx) != nil {
		return errNoLeader
	}
	if isLeased() {
		return nil
	}
	// A pilot asks in good faith when its lease has just ended, and would leave for good if it got 403.
	return refuse(http.StatusNotFound, "%s", api.NotLeased)
}

// mayLookForFiles says whether the caller may learn which files an owner has. A pilot
// that may not is told that all are missing, which at worst costs it an upload.
func (c *call) mayLookForFiles(owner string) (may bool) {
	if c.grant.Role != api.RolePilot {
		return true
	}
	c.server.machine.read(func(st *state.State) { may = st.HasLeaseOf(c.grant.Site, owner) })
	return may
}

// withholdSecrets takes from an answer to a join the storage secrets that no task of the site needs.
func (c *call) withholdSecrets(request *api.JoinRequest, response *api.JoinResponse) error {
	for i := range response.Storage {
		entry := &response.Storage[i]
		if entry.Token+entry.AccessKey+entry.SecretKey == "" && len(entry.Env) == 0 {
			continue
		}
		used := false
		c.server.readLeased(func(x *state.LeasedInputs, st *state.State) { used = x.UsesStorage(st, request.Site, entry.Name) })
		if !used {
			entry.Token = ""
			entry.AccessKey = ""
			entry.SecretKey = ""
			entry.Env = nil
			response.Withheld = append(response.Withheld, entry.Name)
		}
	}
	if len(response.Withheld) == 0 {
		return nil
	}
	if request.Level < 2 {
		// Such a pilot asks again for a task that uses storage only if its list seems out of date.
		response.StorageVersion--
	}
	// A deposed leader would not know of the latest leases.
	return c.server.replica.VerifyLeader(c.ctx)
}

// recheckToken is for a request that has waited for its answer. A token that was revoked
// meanwhile must not get the overlay key that took the place of its own, or further leases.
func (c *call) recheckToken() error {
	return c.server.authenticate(c, strings.TrimPrefix(c.request.Header.Get("Authorization"), "Bearer "))
}
