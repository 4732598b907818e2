package uplink

import (
	"reflect"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

var start = time.Unix(1_800_000_000, 0)

// begin makes a request for a site whose only member is a.
func begin(u *Uplink, resign *api.Resign) *api.SyncRequest {
	request := &api.SyncRequest{}
	u.Begin(start, request, Site{
		Member: func(id api.PilotID) (*api.Pilot, bool) { return &api.Pilot{ID: id}, id == "a" },
		IsLive: func(api.LeaseID) bool { return true },
		Resign: resign,
	})
	return request
}

func TestTheNewsOfAFailedSyncGoesInTheNext(t *testing.T) {
	u := New(start)
	u.MemberChanged("a")
	u.MemberChanged("b")
	u.AddStart(api.Start{Lease: 1, Pilot: "a"})
	u.AddCheckpoint(api.Checkpoint{Lease: 1, Serial: 1})
	u.AddOutcome(api.Outcome{Lease: 2})
	begin(u, nil)
	u.AddCheckpoint(api.Checkpoint{Lease: 1, Serial: 2})
	u.AddOutcome(api.Outcome{Lease: 3})
	u.Fail(start)

	if at := u.NextSync(start, false); !at.Equal(start.Add(retryDelay)) {
		t.Errorf("the next sync is due after %v, want %v", at.Sub(start), retryDelay)
	}
	want := api.Report{
		Joined:   []api.Pilot{{ID: "a"}},
		Left:     []api.PilotID{"b"},
		Started:  []api.Start{{Lease: 1, Pilot: "a"}},
		Saved:    []api.Checkpoint{{Lease: 1, Serial: 2}},
		Outcomes: []api.Outcome{{Lease: 2}, {Lease: 3}},
	}
	if got := begin(u, nil).Report; !reflect.DeepEqual(got, want) {
		t.Errorf("the next report is\n%+v, want\n%+v", got, want)
	}
}

func TestAMasterResignsOnlyWithItsLastOutcome(t *testing.T) {
	u := New(start)
	for i := range maxReportOutcomes + 1 {
		u.AddOutcome(api.Outcome{Lease: api.LeaseID(i)})
	}
	resign := &api.Resign{Successor: "b"}
	first := begin(u, resign).Report
	if len(first.Outcomes) != maxReportOutcomes || first.Resign != nil {
		t.Fatalf("the first report has %d outcomes and the resignation %v", len(first.Outcomes), first.Resign)
	}
	u.Succeed(start, &api.SyncResponse{})
	if at := u.NextSync(start, false); !at.Equal(start) {
		t.Fatalf("the second sync is due at %v, want at once", at)
	}
	second := begin(u, resign).Report
	if len(second.Outcomes) != 1 || second.Resign != resign {
		t.Fatalf("the second report has %d outcomes and the resignation %v", len(second.Outcomes), second.Resign)
	}
}
