package taskqueue

import (
	"bytes"
	"encoding/json"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// documentedRoles reads the manual's table of routes, so that what is tested is what was promised.
func documentedRoles(t *testing.T) map[string][]string {
	manual, err := os.ReadFile("../docs/security.md")
	check(t, err)
	roles := map[string][]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `([A-Z]+ /[^`]*)` \\| ([a-z, ]+) \\|").FindAllStringSubmatch(string(manual), -1) {
		roles[row[1]] = strings.Split(row[2], ", ")
	}
	return roles
}

func TestEveryRouteAdmitsItsDocumentedRolesAndNobodyElse(t *testing.T) {
	p, documented := newTestPool(t), documentedRoles(t)
	strangers := map[string]string{
		"no token": "", "an unknown token": "unknown",
		"an expired token": p.newSecret(t, api.Grant{Role: api.RoleAdmin, User: "old", Expires: time.Now().Add(-time.Second)}),
		"a revoked token":  p.newSecret(t, api.Grant{Role: api.RoleAdmin, User: "gone"}),
	}
	check(t, p.admin.RevokeToken(t.Context(), "gone"))
	if len(documented) != len(routes) {
		t.Errorf("docs/security.md lists %d routes, and there are %d", len(documented), len(routes))
	}
	for _, r := range routes {
		if documented[r.pattern] == nil {
			t.Errorf("docs/security.md does not list %s", r.pattern)
			continue
		}
		method, path, _ := strings.Cut(strings.ReplaceAll(r.pattern, "{owner}", "ann"), " ")
		path = regexp.MustCompile(`\{[^}]*\}`).ReplaceAllString(path, "999")
		for who, secret := range strangers {
			if status, answer := p.send(t, secret, method, path, nil); status != http.StatusUnauthorized {
				t.Errorf("%s with %s: %d %.200s", r.pattern, who, status, answer)
			}
		}
		for role, secret := range p.secrets {
			status, answer := p.send(t, secret, method, path, nil)
			if allowed := slices.Contains(documented[r.pattern], string(role)); allowed == (status == http.StatusForbidden) || status == http.StatusUnauthorized || status >= 500 {
				t.Errorf("%s as %s: %d %.200s", r.pattern, role, status, answer)
			}
		}
	}
}

func TestWhatLiesOutsideTheTableGivesNothingAway(t *testing.T) {
	p := newTestPool(t)
	for _, c := range []struct {
		secret, path string
		want         int
	}{
		{"", "/healthz", http.StatusOK},
		{"", "/readyz", http.StatusOK},
		{"", "/debug/pprof/", http.StatusUnauthorized},
		{"", "/peer/files/v1/list", http.StatusForbidden},
		{p.secrets[api.RoleAdmin], "/peer/files/v1/list", http.StatusForbidden},
		{p.secrets[api.RoleAdmin], "/v2/jobs", http.StatusNotFound},
	} {
		if status, answer := p.send(t, c.secret, http.MethodGet, c.path, nil); status != c.want || (status == http.StatusOK && answer != "") {
			t.Errorf("%s: %d %q, want %d", c.path, status, answer, c.want)
		}
	}
}

func TestRequestsPastALimitAreRefusedWithIt(t *testing.T) {
	p := newTestPool(t)
	job := func(change func(*api.Step)) []byte {
		step := api.Step{Name: "main", Shell: "true"}
		change(&step)
		data, err := json.Marshal(api.Submission{Job: api.Job{Steps: []api.Step{step}}})
		check(t, err)
		return data
	}
	huge := make([]byte, api.MaxJobBytes+1)
	for _, c := range []struct {
		role   api.Role
		path   string
		body   []byte
		status int
		says   string
	}{
		{api.RoleUser, "/v1/jobs", huge, 413, "limit of 64 MiB"},
		{api.RoleUser, "/v1/control", huge[:1<<20+1], 413, "limit of 1 MiB"},
		{api.RolePilot, "/v1/pilot/join?protocol=1", huge[:1<<20+1], 413, "limit of 1 MiB"},
		{api.RolePilot, "/v1/pilot/sync?protocol=1", huge, 413, "limit of 64 MiB"},
		{api.RolePilot, "/v1/pilot/sync?protocol=1", bytes.Repeat([]byte{0x81}, 10_000), 400, "nested"},
		{api.RolePilot, "/v1/pilot/join?protocol=0", nil, 426, "upgrade the queue first"},
		{api.RoleUser, "/v1/jobs", []byte(`{"job":{"stepz":[]}}`), 400, "stepz"},
		{api.RoleUser, "/v1/jobs", job(func(s *api.Step) {
			s.For = []api.Axis{{Vars: []string{"i"}, Range: &api.Range{Last: api.MaxTasksPerJob}}}
		}), 400, "10000000"},
		{api.RoleUser, "/v1/jobs", job(func(s *api.Step) { s.Rank = strings.Repeat("(", 101) + "1" + strings.Repeat(")", 101) }), 400, "100 deep"},
		{api.RoleUser, "/v1/jobs", job(func(s *api.Step) { s.Outputs = []api.Output{{Name: "a", As: "../a"}} }), 400, "../a"},
		{api.RoleUser, "/v1/jobs", job(func(s *api.Step) { s.Name = "../up" }), 400, "../up"},
	} {
		status, answer := p.send(t, p.secrets[c.role], http.MethodPost, c.path, c.body)
		if status != c.status || !strings.Contains(strings.ReplaceAll(answer, ",", ""), c.says) {
			t.Errorf("%s with %.60q: %d %s, want %d and %q", c.path, c.body, status, answer, c.status, c.says)
		}
	}
	if jobs, err := p.admin.Jobs(t.Context()); err != nil || len(jobs) > 0 {
		t.Errorf("the jobs are %v, %v; want none", jobs, err)
	}
}
