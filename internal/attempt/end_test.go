package attempt

import (
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestWhatFollowsAnExit(t *testing.T) {
	adapt := &api.Adapt{Checkpoint: []string{"state"}, CheckpointExit: 85, MaxMemoryBytes: 100}
	warned := time.Unix(1, 0)
	for _, c := range []struct {
		name              string
		exit              Exit
		end, wantEnd      api.End
		memory, newMemory int64
		next              Next
	}{
		{"success", Exit{}, api.Succeeded, api.Succeeded, 40, 0, Next{}},
		{"failure", Exit{Code: 1}, api.Failed, api.Failed, 40, 0, Next{}},
		{"checkpoint code", Exit{Code: 85}, api.Failed, api.Evicted, 40, 0, Next{Save: true, Restart: true}},
		{"checkpoint code after a time limit", Exit{Code: 85, Warned: warned}, api.Failed, api.Failed, 40, 0, Next{Save: true}},
		{"checkpoint code over memory", Exit{Code: 85, OverMemory: true}, api.Failed, api.Evicted, 40, 80, Next{}},
		{"memory up to the cap", Exit{Code: 143, OverMemory: true}, api.Failed, api.Evicted, 80, 100, Next{}},
		{"memory at the cap", Exit{Code: 143, OverMemory: true, Warned: warned}, api.Failed, api.Failed, 100, 0, Next{}},
		{"orderly end as the pilot is warned", Exit{PilotSignalled: true}, api.Lost, api.Lost, 40, 0, Next{Save: true}},
		{"killed by an eviction", Exit{Code: 143, Cancelled: true}, api.Evicted, api.Evicted, 40, 0, Next{}},
		{"caught an eviction", Exit{Cancelled: true, Warned: warned}, api.Evicted, api.Evicted, 40, 0, Next{Save: true}},
		{"caught it and died", Exit{Code: 143, Cancelled: true, Warned: warned}, api.Evicted, api.Evicted, 40, 0, Next{Save: true, NotBefore: warned}},
	} {
		outcome := api.Outcome{End: c.end}
		next := Conclude(adapt, api.Needs{MemoryBytes: c.memory}, c.exit, &outcome)
		var newMemory int64
		if outcome.Needs != nil {
			newMemory = outcome.Needs.MemoryBytes
		}
		if next != c.next || outcome.End != c.wantEnd || newMemory != c.newMemory {
			t.Errorf("%s: got %+v, %s and memory %d", c.name, next, outcome.End, newMemory)
		}
	}
}

func TestRestartsNeedANewCheckpointInTheEnd(t *testing.T) {
	saved := func(cid string) *api.Checkpoint {
		return &api.Checkpoint{Files: []api.File{{Name: "state", CID: cid}}}
	}
	for _, c := range []struct {
		name   string
		number int
		dir    string
		saved  *api.Checkpoint
		want   api.End
	}{
		{"before the limit", 99, "", nil, api.Evicted},
		{"nothing saved", 100, "", nil, api.Failed},
		{"the same saved", 100, "", saved("old"), api.Failed},
		{"something new saved", 100, "", saved("new"), api.Evicted},
		{"in a folder of its own", 100, "/work", nil, api.Evicted},
	} {
		task := &api.Task{Dir: c.dir, Adapt: api.Adapt{Checkpoint: []string{"state"}}}
		task.Inputs = []api.TaskInput{{File: api.File{Name: "state", CID: "old"}, Restored: true}}
		outcome := api.Outcome{End: api.Evicted}
		LimitRestarts(task, c.number, c.saved, &outcome)
		if outcome.End != c.want {
			t.Errorf("%s: it is %s, want %s", c.name, outcome.End, c.want)
		}
	}
}
