package taskqueue

import (
	"encoding/hex"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

func (s *server) whoami(c *call) error { return reply(c, c.grant) }

// nameReplicas tells a client who the members are. Only the leader does, because
// a follower's list may be out of date.
func (s *server) nameReplicas(header http.Header) {
	var addresses []string
	for _, member := range s.replica.Members() {
		addresses = append(addresses, member.Address)
	}
	header.Set("Gaggle-Replicas", strings.Join(addresses, ","))
}

func (s *server) showQueue(c *call) error {
	s.nameReplicas(c.writer.Header()) // again, since this request may have changed them
	raft := s.replica.Status()
	status := api.QueueStatus{Leader: s.replica.Self(), Requests: s.requests.Load()}
	s.machine.read(func(st *state.State) { status.Paused = st.Pauses() })
	for _, member := range raft.Members {
		status.Replicas = append(status.Replicas, api.ReplicaStatus{
			Address: member.Address, Voter: member.Voter, Leader: member.Address == status.Leader, Reachable: member.Reachable,
		})
	}
	s.addBuilds(c.ctx, &status)
	return reply(c, status)
}

func (s *server) addReplica(c *call) error {
	if err := s.checkNewReplica(c.ctx, c.request.PathValue("address")); err != nil {
		return err
	}
	if err := s.replica.Add(c.ctx, c.request.PathValue("address"), s.files.CatchUp); err != nil {
		return err
	}
	return s.showQueue(c)
}

func (s *server) removeReplica(c *call) error {
	address := c.request.PathValue("address")
	// The replicas that stay fetch what they lack first, so that a majority still has every file.
	for _, member := range s.replica.Status().Members {
		if member.Address != address && member.Voter && member.Reachable {
			if err := s.files.CatchUp(c.ctx, member.Address); err != nil {
				return err
			}
		}
	}
	if err := s.replica.Remove(c.ctx, address); err != nil {
		return err
	}
	return s.showQueue(c)
}

func (s *server) steer(c *call) error {
	steer, err := parse[api.Steer](c, maxSmallBody)
	if err != nil {
		return err
	}
	return c.change(state.Command{Steer: &steer})
}

func (s *server) showStorage(c *call) error {
	return show(c, func(st *state.State) api.StorageList {
		list, _ := st.StorageList()
		return append(api.StorageList{}, list.Redacted()...)
	})
}

func (s *server) setStorage(c *call) error {
	list, err := parse[api.StorageList](c, maxSmallBody)
	if err != nil {
		return err
	}
	if err := list.Check(); err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	return c.change(state.Command{Storage: new(append(api.StorageList{}, list...))})
}

func checkGrant(g api.Grant) error {
	switch g.Role {
	case api.RoleAdmin, api.RoleUser:
		if g.Site != "" {
			return errors.New("only a pilot token can be bound to a site")
		}
		return api.CheckName("user", g.User)
	case api.RolePilot:
		if g.User != "" {
			return errors.New("a pilot token has no user")
		}
		if g.Site != "" {
			return api.CheckName("site", g.Site)
		}
		return nil
	}
	return errors.New("the role must be admin, user or pilot")
}

func (s *server) createToken(c *call) error {
	request, err := parse[api.NewGrant](c, maxSmallBody)
	if err != nil {
		return err
	}
	hash, err := hex.DecodeString(request.SecretSHA256)
	if err != nil || len(hash) != len(state.TokenHash{}) {
		return refuse(http.StatusBadRequest, "secret_sha256 must be 64 hexadecimal digits")
	}
	if err := checkGrant(request.Grant); err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	result, err := c.propose(state.Command{AddToken: &state.AddToken{Hash: state.TokenHash(hash), Grant: request.Grant}})
	if err != nil {
		return err
	}
	return show(c, func(st *state.State) api.Grant {
		grants := st.Tokens()
		if i := slices.IndexFunc(grants, func(g api.Grant) bool { return g.Name == result.Name }); i >= 0 {
			return grants[i]
		}
		return api.Grant{Name: result.Name} // revoked already
	})
}

func (s *server) listTokens(c *call) error { return show(c, (*state.State).Tokens) }

func (s *server) revokeToken(c *call) error {
	return c.change(state.Command{RevokeToken: new(c.request.PathValue("name"))})
}
