package taskqueue

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// route is one line of the table that says who may call what.
type route struct {
	pattern string
	roles   []api.Role
	where   where
	serve   func(*server, *call) error
}

// where says which replicas serve a route.
type where uint8

const (
	leaderOnly where = iota
	anyReplica
)

var (
	admins       = []api.Role{api.RoleAdmin}
	people       = []api.Role{api.RoleAdmin, api.RoleUser}
	pilots       = []api.Role{api.RolePilot}
	provisioners = []api.Role{api.RoleAdmin, api.RolePilot}
	everyone     = []api.Role{api.RoleAdmin, api.RoleUser, api.RolePilot}
)

// routes says who may call what. In addition, a user reaches only their own jobs and files
// (call.job, call.fileOwner), and a pilot token only its own site (call.site). An access token
// also needs a scope (routeScopes).
var routes = []route{
	{"POST /v1/jobs", people, leaderOnly, (*server).submit},
	{"GET /v1/jobs", people, leaderOnly, (*server).listJobs},
	{"GET /v1/jobs/{job}", people, leaderOnly, (*server).showJob},
	{"DELETE /v1/jobs/{job}", people, leaderOnly, (*server).purge},
	{"GET /v1/jobs/{job}/definition", people, leaderOnly, (*server).showDefinition},
	{"GET /v1/jobs/{job}/timeline", people, leaderOnly, (*server).jobTimeline},
	{"GET /v1/pilots/{pilot}/timeline", people, leaderOnly, (*server).pilotTimeline},
	{"GET /v1/tasks", people, leaderOnly, (*server).listTasks},
	{"POST /v1/control", people, leaderOnly, (*server).control},
	{"GET /v1/why", people, leaderOnly, (*server).why},
	{"GET /v1/tail", people, leaderOnly, (*server).tail},
	{"GET /v1/shares", people, leaderOnly, (*server).shares},
	{"GET /v1/usage", people, leaderOnly, (*server).usage},
	{"GET /v1/limits", people, leaderOnly, (*server).listLimits},
	{"GET /v1/quotas", people, leaderOnly, (*server).listQuotas},

	{"PUT /v1/files/{owner}/{cid}", everyone, anyReplica, (*server).putFile},
	{"GET /v1/files/{owner}/{cid}", everyone, anyReplica, (*server).getFile},
	{"POST /v1/files/{owner}/missing", everyone, anyReplica, (*server).missingFiles},
	{"POST /v1/files/{owner}/discard", people, leaderOnly, (*server).discardFiles},

	{"GET /v1/whoami", everyone, anyReplica, (*server).whoami},
	{"GET /v1/pilots", everyone, leaderOnly, (*server).listPilots},
	{"GET /v1/sites", everyone, leaderOnly, (*server).listSites},
	{"POST /v1/sites/report", provisioners, leaderOnly, (*server).noteFactory},
	{"GET /v1/demand", provisioners, leaderOnly, (*server).demand},
	{"POST /v1/demand/unserved", provisioners, leaderOnly, (*server).noteUnserved},
	{"GET /v1/queue", people, leaderOnly, (*server).showQueue},
	{"GET /v1/queue/retention", people, leaderOnly, (*server).showRetention},
	{"GET /metrics", people, anyReplica, (*server).metrics},

	{"PUT /v1/queue/replicas/{address}", admins, leaderOnly, (*server).addReplica},
	{"DELETE /v1/queue/replicas/{address}", admins, leaderOnly, (*server).removeReplica},
	{"GET /v1/queue/backup", admins, leaderOnly, (*server).backup},
	{"POST /v1/queue/retention", admins, leaderOnly, (*server).setRetention},
	{"POST /v1/steer", admins, leaderOnly, (*server).steer},
	{"POST /v1/limits", admins, leaderOnly, (*server).setLimit},
	{"POST /v1/quotas", admins, leaderOnly, (*server).setQuota},
	{"GET /v1/storage", admins, leaderOnly, (*server).showStorage},
	{"POST /v1/storage", admins, leaderOnly, (*server).setStorage},
	{"POST /v1/tokens", admins, leaderOnly, (*server).createToken},
	{"GET /v1/tokens", admins, leaderOnly, (*server).listTokens},
	{"DELETE /v1/tokens/{name}", admins, leaderOnly, (*server).revokeToken},
	{"POST /v1/issuers", admins, leaderOnly, (*server).addIssuer},
	{"GET /v1/issuers", admins, leaderOnly, (*server).listIssuers},
	{"DELETE /v1/issuers", admins, leaderOnly, (*server).removeIssuer},
	{"GET /v1/identities", admins, leaderOnly, (*server).listIdentities},

	{"POST /v1/pilot/join", pilots, leaderOnly, (*server).join},
	{"POST /v1/pilot/sync", pilots, leaderOnly, (*server).sync},
	{"POST /v1/pilot/tail", pilots, leaderOnly, (*server).answerTail},
	{"POST /v1/pilot/needed", pilots, leaderOnly, (*server).needed},
}

func (s *server) handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/peer/", s.files.Handler())
	mux.HandleFunc("GET "+buildPath, s.serveBuild)
	mux.HandleFunc("GET /v1/login", s.serveLogin)
	// These two say yes or no and nothing else, so they need no token.
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusOK) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if s.replica.Ready() != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	unknown := route{"/", everyone, anyReplica, func(_ *server, c *call) error {
		return refuse(http.StatusNotFound, "this queue has no route %s %.200q: is it older than the client?", c.request.Method, c.request.URL.Path)
	}}
	for _, r := range append(slices.Clip(routes), unknown) {
		mux.HandleFunc(r.pattern, func(w http.ResponseWriter, request *http.Request) {
			c := &call{server: s, writer: w, request: request, ctx: request.Context()}
			defer c.end()
			if err := s.admit(c, r); err != nil {
				c.fail(err)
				return
			}
			if c.scheduler != nil {
				s.nameReplicas(w.Header())
			}
			if err := c.serve(r); err != nil {
				c.fail(err)
			}
		})
	}
	return mux
}

func (s *server) admit(c *call, r route) error {
	secret, ok := strings.CutPrefix(c.request.Header.Get("Authorization"), "Bearer ")
	if !ok || secret == "" {
		return refuse(http.StatusUnauthorized, "no token: send a token file's secret, or an issuer's access token, as Authorization: Bearer SECRET")
	}
	c.scheduler = s.scheduler.Load()
	err := s.authenticate(c, secret)
	if err != nil && c.scheduler == nil {
		// This replica may not have heard of the token yet.
		ctx, cancel := context.WithTimeout(c.ctx, time.Second)
		defer cancel()
		if s.replica.WaitCurrent(ctx) != nil {
			return errNoLeader
		}
		err = s.authenticate(c, secret)
	}
	if err == nil {
		err = c.throttled()
	}
	if err == nil {
		err = c.mayCall(r)
	}
	switch {
	case err != nil:
		return err
	case !slices.Contains(r.roles, c.grant.Role):
		return refuse(http.StatusForbidden, "token %q has the role %s, and this takes one of %v", c.grant.Name, c.grant.Role, r.roles)
	case r.where == leaderOnly && c.scheduler == nil:
		return cluster.ErrNotLeader
	case r.where == leaderOnly && c.request.Method == http.MethodGet:
		// A deposed leader must not show a past in which an acknowledged change is missing.
		return s.replica.VerifyLeader(c.ctx)
	case c.scheduler == nil && c.request.URL.Path != "/metrics" && s.replica.Leader() == "":
		return errNoLeader // a replica that is cut off would not hear that a token was revoked
	}
	return nil
}

// visibleOwner is the owner whose jobs the caller may see, or "" for all.
func (c *call) visibleOwner() string {
	if c.grant.Role == api.RoleAdmin {
		return ""
	}
	return c.grant.User
}

// job checks that the caller may see and change a job.
func (c *call) job(id int64) (err error) {
	var job api.JobStatus
	c.server.machine.read(func(st *state.State) { job, err = st.Summary(id) })
	if owner := c.visibleOwner(); err == nil && owner != "" && job.Owner != owner {
		return refuse(http.StatusForbidden, "job %d belongs to another user", id)
	}
	return err
}

// fileOwner returns the owner named in the path, if the caller may use that owner's files.
func (c *call) fileOwner() (string, error) {
	owner := c.request.PathValue("owner")
	if owner == api.Own {
		owner = c.grant.User
	}
	if c.grant.Role == api.RoleUser && owner != c.grant.User {
		return "", refuse(http.StatusForbidden, "those files belong to another user")
	}
	return owner, nil
}

// site checks that the caller may serve a site.
func (c *call) site(name string) error {
	if err := api.CheckName("site", name); err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	if c.grant.Site != "" && c.grant.Site != name {
		return refuse(http.StatusForbidden, "token %q serves site %q only, not %q", c.grant.Name, c.grant.Site, name)
	}
	return nil
}
