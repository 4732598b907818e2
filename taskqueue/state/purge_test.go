package state

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAnArchivedJobLooksAndActsTheSame(t *testing.T) {
	d := newDriver(t)
	m := d.master("east", 1)
	first := &Submit{Owner: "ada", Key: "k", Job: api.Job{Name: "first", Steps: []api.Step{simpleStep("a", 2, "out$i"), simpleStep("b", 2, "", "out$i")}}}
	first.Job.Files = []api.File{{Name: "in", CID: api.CID([32]byte{1})}}
	d.apply(Command{Submit: first})
	m.endAll(func(id api.TaskID, o *api.Outcome) {
		if id.Index == 1 {
			*o = api.Outcome{Lease: o.Lease, Pilot: o.Pilot, End: api.Failed, Reason: "no"}
		}
	})
	look := func() string {
		files := map[api.File]bool{}
		d.state.Files(1).Each(func(_ string, file api.File) { files[file] = true })
		why, _ := d.state.Why(api.Selection{Job: 1}, d.now)
		definition, _ := d.state.Definition("ada", 1)
		text, _ := json.Marshal([]any{
			d.job(1), d.tasks("1"), d.state.Jobs("ada"), d.state.Usage("ada"), why, definition,
			d.state.PilotTimeline("ada", m.pilots[0]), fmt.Sprint(files),
		})
		return string(text)
	}
	want := look()
	for range maxUnarchived {
		d.submit("bo", simpleStep("main", 1, ""))
	}
	m.endAll(nil)
	if d.state.archive.jobs.Len() != 1 {
		t.Fatalf("%d jobs are archived, want the oldest", d.state.archive.jobs.Len())
	}
	for _, change := range []func(){func() {}, func() { finishSave(t, d.state.Save(), new(countingStore)) }, d.failOver} {
		change()
		if got := look(); got != want {
			t.Fatalf("archived, the job is\n%s\nwant\n%s", got, want)
		}
	}
	if result := d.apply(Command{Submit: first}); result.Job != 1 || !result.Repeat {
		t.Errorf("its key gives %+v", result)
	}
	d.control(api.Retry, "1")
	d.wantStates("1", "done ready done waiting")
	m.endAll(nil)
	if got := d.apply(Command{Purge: new(int64(1))}).Count; got != 4 || !d.state.Purged(1) || d.state.counts[done] != maxUnarchived {
		t.Errorf("its purge counts %d tasks, and leaves %v", got, d.state.counts)
	}
}

func TestRetentionPurgesOnlyWhatEndedLongEnoughAgo(t *testing.T) {
	archiveAtOnce(t)
	d := newDriver(t)
	m := d.master("east", 1)
	step := simpleStep("main", 1, "")
	d.submit("ada", step)
	d.submit("ada", step)
	d.apply(Command{Submit: &Submit{Owner: "ada", Review: true, Job: api.Job{Steps: []api.Step{step}}}})
	m.endAll(nil)
	d.submit("ada", step) // it stays active
	later := d.now.Add(time.Hour)
	if d.state.NextExpiry(later, 0) != nil {
		t.Fatal("jobs expire by default")
	}
	d.apply(Command{Retention: new(time.Hour)})
	d.failOver()
	if d.state.NextExpiry(later.Add(-time.Second), 0) != nil {
		t.Fatal("jobs expire early")
	}
	command := d.state.NextExpiry(later, 0)
	if got := command.Purges(); !slices.Equal(got, []int64{1, 2}) {
		t.Fatalf("jobs %v expire", got)
	}

	// These commands reach the log before the leader's does.
	d.apply(Command{Retention: new(time.Duration(0))})
	if d.try(*command).Refusal == nil {
		t.Error("jobs expire after retention was switched off")
	}
	d.apply(Command{Retention: new(time.Hour)})
	d.now = d.now.Add(time.Second)
	d.control(api.Retry, "2/main/0")
	d.control(api.Cancel, "2")
	if got := d.apply(*command).Count; got != 1 || !d.state.Purged(1) || d.state.Purged(2) {
		t.Errorf("%d jobs are purged, and these are left: %+v", got, d.state.Jobs(""))
	}
}
