package matcher

import (
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAPilotSavesItsDevicesForATaskThatUsesAll(t *testing.T) {
	const small, wide, plain = 1, 2, 3
	uses := map[api.ClassID]api.Amounts{small: "fpga=1", wide: "fpga=2,solver=1", plain: ""}
	b := NewBoard()
	b.AddPilot("p", Offered(&api.Pilot{Cpus: 4, Resources: "fpga=2"}))
	for id, amounts := range uses {
		b.AddClass(&api.Class{ID: id, Needs: api.Needs{Uses: amounts}})
		b.SetBid("p", id, Bid{Verdict: Accepts})
	}
	wantStart := func(want ...api.LeaseID) {
		t.Helper()
		b.SaveRoom()
		made := b.Assign()
		if len(made) != len(want) || (len(made) > 0 && made[0].Task != want[0]) {
			t.Fatalf("assigned %+v, want %v", made, want)
		}
	}
	b.Add(Task{ID: 1, Class: small})
	wantStart(1)
	b.Add(Task{ID: 2, Class: wide})
	b.Add(Task{ID: 3, Class: small})
	b.Add(Task{ID: 4, Class: plain})
	wantStart(4)
	b.Free("p", Taken(api.Needs{Uses: uses[small]}))
	wantStart(2)
	b.Free("p", Taken(api.Needs{Uses: uses[wide]}))
	wantStart(3)
}
