package taskqueue

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/openid"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/accesstoken"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// This file admits the bearers of issuers' access tokens.

const maxIdentities = 100_000

var (
	toRead   = []string{openid.ScopeRead}
	toCreate = []string{openid.ScopeCreate}
)

// routeScopes gives, for each route that a user may call, the scopes of which an access token needs one.
// A route that is not listed takes them all, which an admin always has.
var routeScopes = map[string][]string{
	"POST /v1/jobs":                   toCreate,
	"GET /v1/jobs":                    toRead,
	"GET /v1/jobs/{job}":              toRead,
	"DELETE /v1/jobs/{job}":           {openid.ScopeCancel},
	"GET /v1/jobs/{job}/definition":   toRead,
	"GET /v1/jobs/{job}/timeline":     toRead,
	"GET /v1/pilots/{pilot}/timeline": toRead,
	"GET /v1/tasks":                   toRead,
	"POST /v1/control":                {openid.ScopeModify, openid.ScopeCancel}, // call.mayControl says which
	"GET /v1/why":                     toRead,
	"GET /v1/tail":                    toRead,
	"GET /v1/shares":                  toRead,
	"GET /v1/limits":                  toRead,
	"GET /v1/quotas":                  toRead,
	"GET /v1/usage":                   toRead,
	"PUT /v1/files/{owner}/{cid}":     toCreate,
	"GET /v1/files/{owner}/{cid}":     toRead,
	"POST /v1/files/{owner}/missing":  toCreate,
	"POST /v1/files/{owner}/discard":  toCreate,
	"GET /v1/whoami":                  openid.ComputeScopes,
	"GET /v1/pilots":                  toRead,
	"GET /v1/sites":                   toRead,
	"GET /v1/queue":                   toRead,
	"GET /v1/queue/retention":         toRead,
	"GET /metrics":                    toRead,
	"/":                               openid.ComputeScopes,
}

// authenticate finds out who calls, from a token file's secret or an access token.
// It returns a refusal with status 401 if this replica's state does not know the bearer.
func (s *server) authenticate(c *call, secret string) (err error) {
	s.machine.read(func(st *state.State) { c.grant, err = st.Authenticate(sha256.Sum256([]byte(secret)), time.Now()) })
	if err == nil {
		return nil
	}
	if !openid.IsJWT(secret) {
		return refuse(http.StatusUnauthorized, "%v", err)
	}
	token, err := accesstoken.Parse(secret)
	if err != nil {
		return refuse(http.StatusUnauthorized, "%v", err)
	}
	issuer, err := s.verify(c, token)
	if err != nil {
		return err
	}
	rights, err := token.Rights(issuer)
	if err != nil {
		return refuse(http.StatusForbidden, "%v", err)
	}
	user, err := s.userOf(c, token, issuer)
	if err != nil {
		return err
	}
	// The name of a token file has no colon.
	c.grant = api.Grant{Name: "login:" + user, Role: rights.Role, User: user, Expires: token.Expiry.Time().UTC()}
	c.scopes = rights.Scopes
	return nil
}

// verify returns the issuer that made a token. If the keys in the log do not fit, the leader fetches them again.
func (s *server) verify(c *call, token *accesstoken.Token) (api.Issuer, error) {
	issuer, err := s.verifyWithLoggedKeys(c, token)
	var fetchProblem string
	if errors.Is(err, accesstoken.ErrNoKey) {
		if c.scheduler == nil {
			return issuer, cluster.ErrNotLeader
		}
		if err := s.keys.refresh(c.ctx, issuer.URL); err != nil {
			return issuer, err
		}
		issuer, err = s.verifyWithLoggedKeys(c, token)
		fetchProblem = s.keys.problem(issuer.URL)
	}
	if err != nil && fetchProblem != "" {
		return issuer, refuse(http.StatusUnauthorized, "%v; the queue cannot fetch the issuer's keys now, and `gaggle queue issuer list` tells an admin why", err)
	}
	if err != nil {
		return issuer, refuse(http.StatusUnauthorized, "%v", err)
	}
	return issuer, nil
}

func (s *server) verifyWithLoggedKeys(c *call, token *accesstoken.Token) (api.Issuer, error) {
	var issuer state.Issuer
	var known bool
	s.machine.read(func(st *state.State) { issuer, known = st.Issuer(token.Issuer) })
	if !known {
		return api.Issuer{}, refuse(http.StatusUnauthorized,
			"the access token is from the issuer %.200q, which this pool does not accept: an admin adds one with `gaggle queue issuer add`", token.Issuer)
	}
	return issuer.Issuer, token.Verify(c.ctx, issuer, time.Now())
}

// userOf returns the name of a verified token's bearer. The leader logs one at the bearer's first request.
func (s *server) userOf(c *call, token *accesstoken.Token, issuer api.Issuer) (user string, err error) {
	var known bool
	s.machine.read(func(st *state.State) { user, known = st.UserOf(issuer.URL, token.Subject) })
	if known {
		return user, nil
	}
	if c.scheduler == nil {
		return "", cluster.ErrNotLeader
	}
	s.naming.Lock()
	defer s.naming.Unlock()
	identity := api.Identity{Issuer: issuer.URL, Subject: token.Subject}
	var count int
	s.machine.read(func(st *state.State) {
		user, known = st.UserOf(issuer.URL, token.Subject)
		identity.User = token.UserName(issuer.Name, st.HasUser)
		count = len(st.Identities)
	})
	if known {
		return user, nil
	}
	if count >= maxIdentities {
		return "", refuse(http.StatusConflict, "%d identities have used this pool, which is the limit: ask an admin for a token file", count)
	}
	result, err := s.propose(c.ctx, &state.Command{Login: &state.Login{AddIdentity: &identity}})
	return result.Name, err
}

// mayCall checks an access token's scopes against a route.
func (c *call) mayCall(r route) error {
	if c.scopes == nil {
		return nil
	}
	if slices.Equal(r.roles, admins) && c.grant.Role != api.RoleAdmin {
		return refuse(http.StatusForbidden, "this takes an admin, and the access token makes %s a user: "+
			"an admin's names one of the issuer's admin groups, has this pool's own audience, and has all four compute scopes or none", c.grant.User)
	}
	if !slices.Contains(r.roles, c.grant.Role) {
		return nil // admit refuses the role
	}
	if wanted, listed := routeScopes[r.pattern]; listed {
		return c.needsOneOf(wanted...)
	}
	var err error
	for _, scope := range openid.ComputeScopes {
		err = cmp.Or(err, c.needsOneOf(scope))
	}
	return err
}

// mayControl checks an access token's scopes against an action.
func (c *call) mayControl(action api.Action) error {
	if action == api.Cancel {
		return c.needsOneOf(openid.ScopeCancel)
	}
	return c.needsOneOf(openid.ScopeModify)
}

func (c *call) needsOneOf(wanted ...string) error {
	if c.scopes == nil || slices.ContainsFunc(wanted, func(scope string) bool { return slices.Contains(c.scopes, scope) }) {
		return nil
	}
	return refuse(http.StatusForbidden, "this takes the scope %s, and the access token has only %s", strings.Join(wanted, " or "), strings.Join(c.scopes, ", "))
}
