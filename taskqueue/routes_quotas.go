package taskqueue

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

func (s *server) listQuotas(c *call) error {
	users := []string{c.grant.User}
	if c.grant.Role == api.RoleAdmin {
		s.machine.read(func(st *state.State) { users = append([]string{api.DefaultQuota}, st.Users()...) })
	}
	var quotas []api.Quota
	for _, account := range c.scheduler.accounts(c.ctx, users) {
		quotas = append(quotas, account.Quota)
	}
	return reply(c, quotas)
}

func (s *server) setQuota(c *call) error {
	change, err := parse[api.QuotaChange](c, maxSmallBody)
	if err != nil {
		return err
	}
	if err := api.CheckName("user", change.User); err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	if slices.ContainsFunc([]*int64{change.Tasks, change.Bytes}, func(n *int64) bool { return n != nil && *n < api.NoQuota }) {
		return refuse(http.StatusBadRequest, "a quota is 0 or more, or -1 for no bound")
	}
	result, err := c.propose(state.Command{Quota: new(state.QuotaChange(change))})
	if err != nil {
		return err
	}
	c.scheduler.restrain(c.ctx)
	return reply(c, api.Changed{Count: result.Count})
}

// brokenUploadTime is how long an upload that its sender has given up may take to end.
const brokenUploadTime = 5 * time.Second

func (s *server) discardFiles(c *call) error {
	owner, err := c.fileOwner()
	if err != nil {
		return err
	}
	cids, err := parse[[]string](c, maxSmallBody)
	if err != nil {
		return err
	}
	// A file that is stored after the discard would be spared.
	patience, cancel := context.WithTimeout(c.ctx, brokenUploadTime)
	defer cancel()
	for _, u := range s.uploads.ofFiles(owner, cids) {
		select {
		case <-u.ended:
		case <-patience.Done():
		}
	}
	if err := s.discard(c.ctx, owner, cids); err != nil {
		return err
	}
	return reply(c, api.Changed{Count: len(cids)})
}
