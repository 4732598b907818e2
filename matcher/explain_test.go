package matcher

import (
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestExplainNamesWhatTheClosestPilotLacks(t *testing.T) {
	now := time.Unix(1e9, 0)
	pilot := func(host string, cpus int) api.PilotStatus {
		return api.PilotStatus{Pilot: api.Pilot{
			ID: api.PilotID(host), Host: host, Site: "here", Cpus: cpus, MemoryBytes: 1 << 30, DiskBytes: 1 << 30, Ends: now.Add(time.Hour),
			Attributes: map[string]string{"Kind": `"` + host + `"`},
		}}
	}
	pilots := []api.PilotStatus{pilot("small", 2), pilot("large", 8), pilot("medium", 4)}
	pilots[1].AsideUntil, pilots[2].Draining = now.Add(time.Minute), true
	for _, c := range []struct {
		class api.Class
		cause api.Cause
		says  string
	}{
		{api.Class{Needs: api.Needs{Cpus: 16}}, api.CauseResources, "cpus: 16, and the closest pilot, on large at here, offers 8"},
		{api.Class{Needs: api.Needs{Cpus: 8, DiskBytes: 2 << 30}}, api.CauseResources, "disk: 2.0 GiB, and the closest pilot, on large"},
		{api.Class{Needs: api.Needs{Time: 2 * time.Hour}}, api.CauseResources, "time: 2h0m0s"},
		{api.Class{Container: true}, api.CauseResources, "neither Apptainer nor Podman"},
		{api.Class{Requirements: `Kind == "medium" && HasMatlab`}, api.CauseRequirements, "on medium at here, fails HasMatlab, having none"},
		{api.Class{Needs: api.Needs{Cpus: 8}}, api.CauseBan, "large is set aside until"},
		{api.Class{Requirements: `Kind == "medium"`}, api.CauseBan, "medium is draining"},
		{api.Class{}, api.CauseBusy, "busy"},
	} {
		if got := Explain(api.Wait{Cause: api.CausePilot, Class: &c.class}, pilots, nil, now); got.Cause != c.cause || !strings.Contains(got.Detail, c.says) {
			t.Errorf("%+v: got %s, %q; want %s, %q", c.class, got.Cause, got.Detail, c.cause, c.says)
		}
	}
}

func TestExplainSaysWhatTheFactoriesDo(t *testing.T) {
	now := time.Unix(1e9, 0)
	sites := []api.SiteStatus{
		{Name: "idle", Reported: now},
		{Name: "slow", Reported: now, QueuedPilots: 3, Limit: "max_pilots is 3", Queued: []api.QueuedPilot{
			{BatchJob: "7", Reason: "PENDING (Resources)"}, {BatchJob: "8", Reason: "PENDING (Priority)"}, {BatchJob: "9", Reason: "PENDING (Priority)"},
		}},
		{Name: "wrong", Reported: now, Problem: "no such partition"},
	}
	for only, says := range map[string]string{
		"moon": "and no factory has reported",
		"idle": "the factory is running, and has yet to submit one",
		"slow": "at slow, 3 pilots are queued: batch job 7 is PENDING (Resources), batch jobs 8, 9 are PENDING (Priority); no more pilots are submitted now: max_pilots is 3",
		"":     "the pool has no pilots; at wrong, no such partition; at slow, ",
	} {
		got := Explain(api.Wait{Cause: api.CausePilot, Class: &api.Class{}, Sites: strings.Fields(only)}, nil, sites, now)
		if got.Cause != api.CauseNoPilots || !strings.Contains(got.Detail, says) || (got.Problem != "") != (only == "") {
			t.Errorf("at %q: got %+v, want %q", only, got, says)
		}
	}

	small := []api.PilotStatus{{Pilot: api.Pilot{Site: "slow", Cpus: 1}}}
	wide := api.Wait{Cause: api.CausePilot, Class: &api.Class{Needs: api.Needs{Cpus: 9}}, Unserved: "too wide"}
	if got := Explain(wide, small, sites, now); !strings.HasSuffix(got.Detail, "offers 1; the factory submits no pilot for it: too wide") {
		t.Errorf("got %q", got.Detail)
	}
}
