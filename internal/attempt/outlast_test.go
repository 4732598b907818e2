package attempt

import (
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestWhichEvictionsShowThatATaskOutlastsItsPilots(t *testing.T) {
	saved := func(cid string) *api.Checkpoint {
		return &api.Checkpoint{Files: []api.File{{Name: "state", CID: cid}}}
	}
	for _, c := range []struct {
		name           string
		ran, pilotTime time.Duration
		dir            string
		saved          *api.Checkpoint
		want           bool
	}{
		{"the whole pilot", 59 * time.Minute, time.Hour, "", nil, true},
		{"a late start", 40 * time.Minute, time.Hour, "", nil, false},
		{"no wall time", 100 * time.Hour, 0, "", nil, false},
		{"a new checkpoint", time.Hour, time.Hour, "", saved("new"), false},
		{"the same checkpoint", time.Hour, time.Hour, "", saved("old"), true},
		{"a checkpoint in its own folder", time.Hour, time.Hour, "/work", nil, false},
	} {
		task := &api.Task{Dir: c.dir, Adapt: api.Adapt{Checkpoint: []string{"state"}}}
		task.Inputs = []api.TaskInput{{File: api.File{Name: "state", CID: "old"}, Restored: true}}
		if got := OutlastedPilot(task, c.saved, c.ran, c.pilotTime); got != c.want {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}
