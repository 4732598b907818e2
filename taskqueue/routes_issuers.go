package taskqueue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/gaggle-sched/gaggle/internal/openid"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/accesstoken"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const (
	defaultClientID = "gaggle"
	maxIssuers      = 100
	maxGroups       = 1000
	maxSettingBytes = 512
)

// issuers returns a list that nobody changes.
func (s *server) issuers() (issuers []state.Issuer) {
	s.machine.read(func(st *state.State) { issuers = st.Issuers })
	return issuers
}

func checkIssuer(issuer api.Issuer) error {
	if err := openid.CheckURL(issuer.URL); err != nil {
		return err
	}
	if issuer.Audience == "" {
		return errors.New("an issuer needs an audience: the `aud` that its tokens have for this pool")
	}
	groups := slices.Concat(issuer.Groups, issuer.AdminGroups)
	if len(groups) > maxGroups {
		return fmt.Errorf("an issuer has at most %d groups", maxGroups)
	}
	for _, text := range append(groups, issuer.Audience, issuer.ClientID) {
		isTidy := text == strings.TrimSpace(text) && !strings.ContainsFunc(text, unicode.IsControl)
		if text == "" || len(text) > maxSettingBytes || !isTidy {
			return fmt.Errorf("%.80q cannot be a group, audience or client id: give 1 to %d bytes, with no control character, and no space at either end", text, maxSettingBytes)
		}
	}
	if issuer.Name != "" {
		return accesstoken.CheckIssuerName(issuer.Name)
	}
	return nil
}

func (s *server) addIssuer(c *call) error {
	settings, err := parse[api.Issuer](c, maxSmallBody)
	if err != nil {
		return err
	}
	settings.ClientID = cmp.Or(settings.ClientID, defaultClientID)
	if err := checkIssuer(settings); err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	ctx, cancel := context.WithTimeout(c.ctx, fetchTimeout)
	defer cancel()
	issuer, fetchErr := accesstoken.FetchKeys(ctx, settings.URL)

	s.naming.Lock()
	defer s.naming.Unlock()
	issuers := s.issuers()
	former, known := findIssuer(issuers, settings.URL)
	switch {
	case !known && len(issuers) >= maxIssuers:
		return refuse(http.StatusConflict, "the pool has %d issuers, which is the limit: remove some", len(issuers))
	case !known && fetchErr != nil:
		return refuse(http.StatusBadRequest, "%v", fetchErr)
	case fetchErr != nil:
		// An admin must be able to take a group away while the issuer is down.
		issuer = former
	case known && issuer.URL != former.URL:
		return refuse(http.StatusConflict, "the pool has this issuer as %s, and it now calls itself %s: remove it first", former.URL, issuer.URL)
	}
	settings.URL = issuer.URL
	settings.Name = cmp.Or(settings.Name, former.Name, accesstoken.IssuerName(settings.URL, func(name string) bool {
		_, taken := findIssuer(issuers, name)
		return taken
	}))
	issuer.Issuer = settings
	if _, err := c.propose(state.Command{Login: &state.Login{PutIssuer: &issuer}}); err != nil {
		return err
	}
	s.keys.noteOutcome(issuer.URL, fetchErr)
	return reply(c, settings)
}

func findIssuer(issuers []state.Issuer, nameOrURL string) (state.Issuer, bool) {
	for _, issuer := range issuers {
		if issuer.Name == nameOrURL || openid.SameURL(issuer.URL, nameOrURL) {
			return issuer, true
		}
	}
	return state.Issuer{}, false
}

func (s *server) removeIssuer(c *call) error {
	named := c.request.URL.Query().Get("issuer")
	issuer, _ := findIssuer(s.issuers(), named)
	// An unknown issuer is logged too, because only the log knows whether this repeats a removal that worked.
	err := c.change(state.Command{Login: &state.Login{RemoveIssuer: cmp.Or(issuer.URL, named)}})
	if err == nil {
		s.keys.forget(issuer.URL)
	}
	return err
}

func (s *server) listIssuers(c *call) error {
	list := []api.IssuerStatus{}
	for _, issuer := range s.issuers() {
		list = append(list, api.IssuerStatus{Issuer: issuer.Issuer, KeysFetched: time.Unix(0, issuer.KeysFetched).UTC(), Problem: s.keys.problem(issuer.URL)})
	}
	return reply(c, list)
}

func (s *server) listIdentities(c *call) error {
	return show(c, func(st *state.State) []api.Identity { return append([]api.Identity{}, st.Identities...) })
}

// serveLogin tells a client that has no token yet where to get one.
func (s *server) serveLogin(w http.ResponseWriter, request *http.Request) {
	c := &call{server: s, writer: w, request: request, ctx: request.Context()}
	if s.scheduler.Load() == nil {
		c.fail(cluster.ErrNotLeader)
		return
	}
	s.nameReplicas(w.Header())
	list := []api.Issuer{}
	for _, issuer := range s.issuers() {
		list = append(list, api.Issuer{URL: issuer.URL, Name: issuer.Name, Audience: issuer.Audience, ClientID: issuer.ClientID})
	}
	_ = reply(c, list) // it returns nil
}
