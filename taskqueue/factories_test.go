package taskqueue

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAFactorysReportGoesStale(t *testing.T) {
	start := time.Unix(1e9, 0)
	var f factories
	report := func(id string, after time.Duration, stopped bool) {
		sites := []api.SiteReport{{Name: "campus", QueuedPilots: 2}}
		f.note(heardReport{api.FactoryReport{ID: id, Sites: sites, Stopped: stopped}, "pilot", start.Add(after)})
	}
	want := func(after time.Duration, queued int, problem string) {
		t.Helper()
		sites := f.addTo([]api.SiteStatus{{Name: "lab"}}, start.Add(after))
		got := sites[0]
		if len(sites) != 2 || got.Name != "campus" {
			t.Fatalf("after %v: got %+v", after, sites)
		}
		cause, _, _ := strings.Cut(got.Problem, ":")
		if got.QueuedPilots != queued || cause != problem {
			t.Errorf("after %v: got %+v, want %d queued and %q", after, got, queued, problem)
		}
	}
	report("a", 0, false)
	report("a", 0, false)
	want(time.Minute, 2, "")
	report("b", time.Second, false)
	want(time.Minute, 4, "")
	want(2*time.Minute, 0, "the factory has been silent for 1m59s")
	report("a", time.Hour, false)
	want(time.Hour, 2, "")
	report("a", time.Hour, true)
	want(time.Hour+time.Second, 0, "the factory was stopped 1s ago")
	if sites := f.addTo(nil, start.Add(26*time.Hour)); len(sites) > 0 {
		t.Errorf("after a day: got %+v", sites)
	}
}

func TestAPilotThatHasJoinedIsNoLongerQueued(t *testing.T) {
	queued := func(name string) api.SiteStatus {
		return api.SiteStatus{Name: name, QueuedPilots: 20, Queued: []api.QueuedPilot{{BatchJob: "7"}, {BatchJob: "8"}}}
	}
	sites := []api.SiteStatus{queued("a"), queued("b")}
	dropJoined(sites, []api.PilotStatus{{Pilot: api.Pilot{Site: "a", Attributes: map[string]string{api.BatchJobAttribute: `"7.head"`}}}})
	if sites[0].QueuedPilots != 19 || sites[0].Queued[0].BatchJob != "8" || sites[1].QueuedPilots != 20 {
		t.Errorf("got %+v", sites)
	}
}

func TestFactoriesReportsAreBounded(t *testing.T) {
	for size, want := range map[int]int{1: maxFactories, 1000: 2} {
		var f factories
		for i := range 2 * maxFactories {
			f.note(heardReport{FactoryReport: api.FactoryReport{ID: fmt.Sprint(i), Sites: make([]api.SiteReport, size)}})
		}
		if len(f.reports) != want {
			t.Errorf("%d reports of %d sites are kept, want %d", len(f.reports), size, want)
		}
	}
}

func TestBadFactoryReportsAreRefused(t *testing.T) {
	p := newTestPool(t)
	secret := p.newSecret(t, api.Grant{Role: api.RolePilot, Site: "own"})
	for site, want := range map[string]int{
		`"name": "own"`:                      http.StatusOK,
		`"name": "other"`:                    http.StatusForbidden,
		`"name": "a b"`:                      http.StatusBadRequest,
		`"name": "own", "queued_pilots": -1`: http.StatusBadRequest,
		`"name": "own", "problem": "` + strings.Repeat("x", api.MaxProblemBytes+1) + `"`:            http.StatusBadRequest,
		`"name": "own", "queued_pilots": 1, "queued": [{"submitted": "2030-01-01T00:00:00+24:00"}]`: http.StatusBadRequest,
	} {
		if status, answer := p.send(t, secret, http.MethodPost, "/v1/sites/report", []byte(`{"id": "f", "sites": [{`+site+`}]}`)); status != want {
			t.Errorf("%.80s: got %d %s, want %d", site, status, answer, want)
		}
	}
	if sites, err := p.admin.Sites(t.Context()); err != nil || len(sites) != 1 {
		t.Errorf("got %+v, %v", sites, err)
	}
}
