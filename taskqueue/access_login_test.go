package taskqueue

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/gaggle-sched/gaggle/internal/openid"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const testAudience = "https://pool.example"

// standInIssuer publishes a key as OpenID Connect Discovery 1.0, section 4, says, and signs
// whatever a test wants. e2e/login_test.go has a real issuer.
type standInIssuer struct {
	*httptest.Server
	t          *testing.T
	key        atomic.Pointer[jose.JSONWebKey]
	keyFetches atomic.Int64
	requests   atomic.Int64
}

func newKey(t *testing.T, id string) *jose.JSONWebKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	return &jose.JSONWebKey{Key: key, KeyID: id}
}

func newStandInIssuer(t *testing.T) *standInIssuer {
	i := &standInIssuer{t: t}
	i.key.Store(newKey(t, "first"))
	i.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		i.requests.Add(1)
		if request.URL.Path == "/keys" {
			i.keyFetches.Add(1)
			_ = json.NewEncoder(w).Encode(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{i.key.Load().Public()}})
			return
		}
		fmt.Fprintf(w, `{"issuer": "http://%s", "jwks_uri": "http://%[1]s/keys"}`, request.Host)
	}))
	t.Cleanup(i.Close)
	return i
}

func (p *testPool) addIssuer(t *testing.T, settings api.Issuer) *standInIssuer {
	issuer := newStandInIssuer(t)
	settings.URL = issuer.URL
	settings.Audience = testAudience
	_, err := p.admin.AddIssuer(t.Context(), settings)
	check(t, err)
	return issuer
}

// claims change those of a good token. A nil value removes one.
type claims map[string]any

func (i *standInIssuer) token(changes claims) string { return i.sign(i.key.Load(), changes) }

func (i *standInIssuer) sign(key *jose.JSONWebKey, changes claims) string {
	all := claims{"iss": i.URL, "sub": "ann", "aud": testAudience, "exp": time.Now().Add(time.Hour).Unix(), "scope": strings.Join(openid.ComputeScopes, " ")}
	maps.Copy(all, changes)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	payload, err := json.Marshal(all)
	check(i.t, err)
	algorithm := jose.ES256
	if _, isSecret := key.Key.([]byte); isSecret {
		algorithm = jose.HS256
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: key}, nil)
	check(i.t, err)
	signed, err := signer.Sign(payload)
	check(i.t, err)
	text, err := signed.CompactSerialize()
	check(i.t, err)
	return text
}

func (p *testPool) wantAnswer(t *testing.T, token, line, body string, status int, says string) {
	t.Helper()
	method, path, _ := strings.Cut(line, " ")
	if got, answer := p.send(t, token, method, path, []byte(body)); got != status || !strings.Contains(answer, says) {
		t.Errorf("%s: %d %s, want %d and %q", line, got, answer, status, says)
	}
}

func TestAnAccessTokenIsJudgedByItsClaims(t *testing.T) {
	p := newTestPool(t)
	open := p.addIssuer(t, api.Issuer{})
	cms := p.addIssuer(t, api.Issuer{Groups: []string{"/cms"}, AdminGroups: []string{"/cms/ops"}})
	stranger := newStandInIssuer(t)
	const anyAudience, user, admin = "https://wlcg.cern.ch/jwt/v1/any", `"role":"user"`, `"role":"admin"`
	ops := []string{"/cms/ops"}
	unsigned := base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + strings.Split(open.token(nil), ".")[1] + "."
	for name, c := range map[string]struct {
		token  string
		status int
		says   string
	}{
		"good":                      {open.token(nil), 200, user},
		"one of several audiences":  {open.token(claims{"aud": []string{"other", testAudience}}), 200, user},
		"any audience":              {open.token(claims{"aud": anyAudience}), 200, user},
		"a clock slightly ahead":    {open.token(claims{"nbf": time.Now().Unix() + 30}), 200, user},
		"scopes in scp":             {open.token(claims{"scope": nil, "scp": []string{"compute.read:/"}}), 200, user},
		"expired":                   {open.token(claims{"exp": time.Now().Unix() - 1}), 401, "expired at"},
		"no expiry":                 {open.token(claims{"exp": nil}), 401, "no expiry"},
		"not yet valid":             {open.token(claims{"nbf": time.Now().Unix() + 280}), 401, "not valid before"},
		"another audience":          {open.token(claims{"aud": testAudience + ".evil"}), 401, "is for the audience"},
		"no audience":               {open.token(claims{"aud": nil}), 401, "is for the audience"},
		"no subject":                {open.token(claims{"sub": nil, "SUB": "ann"}), 401, "subject"},
		"a subject that is no text": {open.token(claims{"sub": json.RawMessage(`"\ud800"`)}), 401, "subject"},
		"a later profile":           {open.token(claims{"wlcg.ver": "2.0"}), 401, "version"},
		"unsigned":                  {unsigned, 401, "unsigned"},
		"a shared secret":           {open.sign(&jose.JSONWebKey{Key: make([]byte, 32)}, nil), 401, "HS256"},
		"malformed":                 {"a.b.c", 401, "malformed"},
		"an issuer not added":       {stranger.token(nil), 401, "does not accept"},
		"another issuer's key":      {open.sign(cms.key.Load(), nil), 401, "signature"},
		"no scope":                  {open.token(claims{"scope": "openid", "groups": ops}), 403, "no scope"},
		"a scope with a path":       {open.token(claims{"scope": "compute.read:/other"}), 403, "no scope"},
		"a member with no scope":    {cms.token(claims{"scope": nil, "wlcg.groups": []string{"/cms"}}), 200, user},
		"one plain group":           {cms.token(claims{"groups": "/cms"}), 200, user},
		"a member's storage token":  {cms.token(claims{"scope": "storage.read:/", "wlcg.groups": ops}), 403, "no scope"},
		"no group":                  {cms.token(nil), 403, "only members of /cms"},
		"only a child group":        {cms.token(claims{"wlcg.groups": []string{"/cms/uscms"}}), 403, "only members of /cms"},
		"an admin":                  {cms.token(claims{"wlcg.groups": ops}), 200, admin},
		"an admin with no scope":    {cms.token(claims{"wlcg.groups": ops, "scope": nil}), 200, admin},
		"an admin's narrow token":   {cms.token(claims{"wlcg.groups": ops, "scope": "compute.read"}), 200, user},
		"an admin's token for all":  {cms.token(claims{"wlcg.groups": ops, "aud": anyAudience}), 200, user},
		"another issuer's admin":    {open.token(claims{"wlcg.groups": ops}), 200, user},
	} {
		t.Run(name, func(t *testing.T) { p.wantAnswer(t, c.token, "GET /v1/whoami", "", c.status, c.says) })
	}
	if n := stranger.requests.Load(); n > 0 {
		t.Errorf("an issuer that nobody added got %d requests", n)
	}
}

// documentedScopes reads the manual's table of the routes that each scope opens.
func documentedScopes(t *testing.T) map[string][]string {
	manual, err := os.ReadFile("../docs/login.md")
	check(t, err)
	scopes := map[string][]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `(compute\\.[a-z]+)` \\|.*").FindAllStringSubmatch(string(manual), -1) {
		for _, pattern := range regexp.MustCompile("`([A-Z]+ /[^`]*)`").FindAllStringSubmatch(row[0], -1) {
			scopes[pattern[1]] = append(scopes[pattern[1]], row[1])
		}
	}
	return scopes
}

func TestEveryRouteTakesItsDocumentedScopeAndNoOther(t *testing.T) {
	p := newTestPool(t)
	issuer := p.addIssuer(t, api.Issuer{AdminGroups: []string{"ops"}})
	documented := documentedScopes(t)
	for _, r := range routes {
		method, path, _ := strings.Cut(strings.ReplaceAll(r.pattern, "{owner}", api.Own), " ")
		path = regexp.MustCompile(`\{[^}]*\}`).ReplaceAllString(path, "999")
		wanted := documented[r.pattern]
		switch {
		case !slices.Contains(r.roles, api.RoleUser):
		case routeScopes[r.pattern] == nil:
			t.Errorf("users may call %s, so list it in routeScopes, and in docs/login.md unless it only reads", r.pattern)
		case r.pattern == "GET /v1/whoami":
			wanted = openid.ComputeScopes
		case method == http.MethodGet:
			wanted = []string{openid.ScopeRead}
		}
		for _, scope := range openid.ComputeScopes {
			// Not even an admin's group adds to a scope.
			status, answer := p.send(t, issuer.token(claims{"scope": scope, "groups": "ops"}), method, path, nil)
			if slices.Contains(wanted, scope) == (status == http.StatusForbidden) || status == http.StatusUnauthorized || status >= 500 {
				t.Errorf("%s with %s: %d %.200s", r.pattern, scope, status, answer)
			}
		}
		status, answer := p.send(t, issuer.token(claims{"groups": "ops"}), method, path, nil)
		if slices.Contains(r.roles, api.RoleAdmin) == (status == http.StatusForbidden) {
			t.Errorf("%s as an admin: %d %.200s", r.pattern, status, answer)
		}
	}

	p.wantAnswer(t, issuer.token(nil), "POST /v1/jobs", `{"job": {"steps": [{"name": "a", "shell": "true"}]}}`, 200, "")
	mayModify := issuer.token(claims{"scope": openid.ScopeModify})
	mayCancel := issuer.token(claims{"scope": openid.ScopeCancel})
	p.wantAnswer(t, mayCancel, "POST /v1/control", `{"action": "hold", "job": 1}`, 403, "the scope compute.modify")
	p.wantAnswer(t, mayModify, "POST /v1/control", `{"action": "hold", "job": 1}`, 200, "")
	p.wantAnswer(t, mayModify, "POST /v1/control", `{"action": "cancel", "job": 1}`, 403, "the scope compute.cancel")
	p.wantAnswer(t, mayCancel, "POST /v1/control", `{"action": "cancel", "job": 1}`, 200, "")
}

func TestAnIdentityNeverGetsAnotherUsersName(t *testing.T) {
	p := newTestPool(t)
	cms := p.addIssuer(t, api.Issuer{Name: "cms"})
	nameOf := func(issuer *standInIssuer, changes claims) string {
		var grant api.Grant
		_, answer := p.send(t, issuer.token(changes), http.MethodGet, "/v1/whoami", nil)
		check(t, json.Unmarshal([]byte(answer), &grant))
		if err := api.CheckName("user", grant.User); err != nil {
			t.Errorf("%v: %s: %v", changes, answer, err)
		}
		return grant.User
	}
	const job = `{"job": {"steps": [{"name": "a", "shell": "true"}]}}`
	p.newSecret(t, api.Grant{Role: api.RoleUser, User: "local@cms"})
	p.wantAnswer(t, p.newSecret(t, api.Grant{Role: api.RoleUser, User: "gone@cms"}), "POST /v1/jobs", job, 200, "")
	check(t, p.admin.RevokeToken(t.Context(), "gone@cms"))
	long := strings.Repeat("x", 200)
	for _, c := range []struct{ subject, username, want string }{
		{"ann", "", "ann@cms"},
		{"Ann", "", "ann-2@cms"},
		{"ann-2", "", "ann-2-2@cms"},
		{"8f3a", "ann@example.org", "ann-3@cms"},
		{"8f3a", "renamed", "ann-3@cms"},
		{"local", "", "local-2@cms"},
		{"gone", "", "gone-2@cms"},
		{"1", "José Núñez", "jose-nunez@cms"},
		{"../\x1b[2J<b>", "", "2j-b@cms"},
		{"李", "", "user@cms"},
		{long + "1", "", long[:60] + "@cms"},
		{long + "2", "", long[:58] + "-2@cms"},
	} {
		if got := nameOf(cms, claims{"sub": c.subject, "preferred_username": c.username}); got != c.want {
			t.Errorf("the subject %q is called %q, want %q", c.subject, got, c.want)
		}
	}
	if _, _, err := p.admin.CreateToken(t.Context(), api.Grant{Role: api.RoleUser, User: "ann@cms"}); err == nil {
		t.Error("a token file got an identity's name")
	}

	// Another issuer takes over the name of the first, which then comes back.
	p.wantAnswer(t, cms.token(nil), "POST /v1/jobs", job, 200, `"id":2`)
	check(t, p.admin.RemoveIssuer(t.Context(), "cms"))
	p.wantAnswer(t, cms.token(nil), "GET /v1/jobs/2", "", 401, "does not accept")
	other := p.addIssuer(t, api.Issuer{Name: "cms"})
	p.wantAnswer(t, other.token(nil), "GET /v1/jobs/2", "", 403, "another user")
	_, err := p.admin.AddIssuer(t.Context(), api.Issuer{URL: cms.URL, Audience: testAudience})
	check(t, err)
	p.wantAnswer(t, cms.token(nil), "GET /v1/jobs/2", "", 200, `"owner":"ann@cms"`)

	var firstRequests sync.WaitGroup
	names := make([]string, 12)
	for i := range names {
		firstRequests.Go(func() { names[i] = nameOf(other, claims{"sub": fmt.Sprint(i / 2), "preferred_username": "bo"}) })
	}
	firstRequests.Wait()
	if distinct := slices.Compact(slices.Sorted(slices.Values(names))); len(distinct) != 6 || len(slices.Compact(slices.Clone(names))) != 6 {
		t.Errorf("six subjects that each came twice at once are called %q", names)
	}
}

func TestKeysFollowARotationAndOutlastAnOutage(t *testing.T) {
	p := newTestPool(t)
	issuer := p.addIssuer(t, api.Issuer{})
	old := issuer.token(nil)
	for _, id := range []string{"second", "second"} {
		issuer.key.Store(newKey(t, id))
		p.wantAnswer(t, issuer.token(nil), "GET /v1/jobs", "", 200, "")
	}
	issuer.Close()
	p.wantAnswer(t, old, "GET /v1/jobs", "", 401, "cannot fetch the issuer's keys")
	p.wantAnswer(t, issuer.token(claims{"sub": "newcomer"}), "GET /v1/jobs", "", 200, "")

	_, err := p.admin.AddIssuer(t.Context(), api.Issuer{URL: issuer.URL, Audience: testAudience, Groups: []string{"/cms"}})
	check(t, err)
	p.wantAnswer(t, issuer.token(nil), "GET /v1/jobs", "", 403, "only members")
	p.wantAnswer(t, p.secrets[api.RoleAdmin], "GET /v1/issuers", "", 200, "connection refused")
}

func TestTheLeaderFetchesOnlyKeysThatHaveGrownOld(t *testing.T) {
	s := &server{log: slog.New(slog.DiscardHandler), machine: newMachine()}
	fetcher := &keyFetcher{server: s, sources: map[string]*keySource{}}
	ages := map[string]time.Duration{"http://127.0.0.1:1/old": keysRefreshEvery, "http://127.0.0.1:1/fresh": 0}
	for url, age := range ages {
		issuer := state.Issuer{Issuer: api.Issuer{URL: url, Name: url}, KeysFetched: time.Now().Add(-age).UnixNano()}
		s.machine.state.Apply(&state.Command{Login: &state.Login{PutIssuer: &issuer}})
	}
	// With a context that has ended it makes one round, and each fetch fails before it dials.
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	fetcher.run(ended)
	for url, age := range ages {
		if tried := fetcher.problem(url) != ""; tried != (age > 0) {
			t.Errorf("keys of age %v were fetched: %v", age, tried)
		}
	}
}

func TestUnknownKeysDoNotFloodTheIssuer(t *testing.T) {
	p := newTestPool(t)
	issuer := p.addIssuer(t, api.Issuer{})
	began := time.Now()
	for i := range 100 {
		p.wantAnswer(t, issuer.sign(newKey(t, fmt.Sprint(i)), nil), "GET /v1/jobs", "", 401, "knows no key")
	}
	if got, most := issuer.keyFetches.Load(), 1+fetchBurst+int64(time.Since(began)/fetchEvery); got > most {
		t.Errorf("the keys were fetched %d times, want at most %d", got, most)
	}
	p.wantAnswer(t, issuer.token(nil), "GET /v1/jobs", "", 200, "")
}

func TestABadIssuerIsRefusedWithTheCause(t *testing.T) {
	p := newTestPool(t)
	issuer := p.addIssuer(t, api.Issuer{Name: "cms", Groups: []string{"/secret"}})
	second := newStandInIssuer(t)
	for says, settings := range map[string]api.Issuer{
		"not an issuer's URL":   {URL: "iam.example.org", Audience: "a"},
		"is not https":          {URL: "ftp://127.0.0.1", Audience: "a"},
		"no user, query":        {URL: issuer.URL + "?x", Audience: "a"},
		"needs an audience":     {URL: issuer.URL},
		"cannot be a group":     {URL: issuer.URL, Audience: "a", Groups: []string{""}},
		"cannot name an issuer": {URL: issuer.URL, Audience: "a", Name: "a@b"},
		"calls itself":          {URL: second.URL + "/realm", Audience: "a"},
		"has the name":          {URL: second.URL, Audience: "a", Name: "cms"},
	} {
		if _, err := p.admin.AddIssuer(t.Context(), settings); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%+v: %v, want %q", settings, err, says)
		}
	}
	p.wantAnswer(t, p.secrets[api.RoleAdmin], "DELETE /v1/issuers?issuer=%ff", "", 404, "has no issuer")
	want := fmt.Sprintf(`[{"url":%q,"name":"cms","audience":%q,"client_id":"gaggle"}]`, issuer.URL, testAudience)
	p.wantAnswer(t, "", "GET /v1/login", "", 200, want)
}
