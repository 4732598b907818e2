package site

import (
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAPilotDeclinesAMissingFolderForAWhile(t *testing.T) {
	p := &Pilot{now: time.Unix(1_800_000_000, 0)}
	w := &worker{pilot: p, bidder: matcher.Bidder{Resources: matcher.Resources{Cpus: 1}, Ad: new(classad.Ad)}}
	missing := &workerClass{Class: matcher.Compile(api.Class{Dir: "/missing"})}
	other := &workerClass{Class: matcher.Compile(api.Class{Dir: "/other"})}
	giveBack := func(job int64) time.Duration {
		outcome := api.Outcome{NoFolder: new(api.NoFolder)}
		w.noteFolder(&run{folder: missing.folder(), task: &api.Task{ID: api.TaskID{Job: job}}}, &outcome)
		return outcome.NoFolder.For
	}
	var total time.Duration
	for _, pause := range []time.Duration{time.Second, 2 * time.Second, 4 * time.Second} {
		if got := giveBack(1); got != total {
			t.Errorf("the folder has been missing for %v, want %v", got, total)
		}
		for _, want := range []matcher.Verdict{matcher.Declines, matcher.Accepts} {
			p.now = p.now.Add(pause / 2)
			w.retryFolders()
			if w.bid(missing, 0).Verdict != want || w.bid(other, 0).Verdict != matcher.Accepts {
				t.Fatalf("in a pause of %v, the bid is not %d", pause, want)
			}
		}
		total += pause
	}
	if got := giveBack(2); got != 0 {
		t.Errorf("a new job starts with %v against it", got)
	}
}
