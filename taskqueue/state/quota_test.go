package state

import (
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
)

func (d *driver) restrainAnn(scope RestraintScope) {
	d.apply(Command{Restrain: &Restrain{ByUser: map[string]Restraint{"ann": {Scope: scope, Reason: "too much"}}}})
}

func growingSteps(producers int) []api.Step {
	return []api.Step{simpleStep("make", producers, "part-$i"), {Name: "use", Shell: "true", Each: &api.Each{Var: "f", Glob: "part-*"}}}
}

func TestARestraintStopsOnlyItsUserAndLosesNoResult(t *testing.T) {
	d := newDriver(t)
	m := d.master("a", 1)
	d.submit("ann", simpleStep("a", 3, "out-$i"))
	started := m.take(1)[0]
	d.restrainAnn(AllTasks)
	d.failOver()
	d.submit("bo", simpleStep("a", 1, ""))
	wantJobs(t, m.offer(m.ending(started, api.Succeeded)), 2)
	d.wantStates("1", "done ready ready")
	d.wantWhy("1", api.CauseQuota, "too much")
	d.apply(Command{Restrain: &Restrain{}})
	wantJobs(t, m.offer(api.Report{}), 1, 1)
}

func TestAJobOverItsQuotaGrowsOnlyAsFastAsItEnds(t *testing.T) {
	d := newDriver(t)
	m := d.master("a", 1)
	d.submit("ann", growingSteps(3)...)
	d.restrainAnn(GrowthAhead)
	m.end(m.take(1)[0], 0, api.Succeeded)
	next := m.take(5)
	if len(next) != 1 || next[0].Task.ID.Step != "use" {
		t.Fatalf("the leases are %+v", next)
	}
	d.wantWhy("1/make", api.CauseQuota, "too much")
	m.end(next[0], 0, api.Succeeded)
	d.restrainAnn(Growth)
	wantJobs(t, m.take(5))
	d.restrainAnn(GrowthAhead)
	wantJobs(t, m.take(5), 1, 1)
}

func TestAJobGrowsNoFurtherThanThereWasMemoryFor(t *testing.T) {
	d := newDriver(t)
	m := d.master("a", 1)
	submit := &Submit{Owner: "ann", Job: api.Job{Steps: growingSteps(3)}}
	if err := submit.Check(); err != nil {
		t.Fatal(err)
	}
	submit.LimitGrowth(2 * graph.BytesPerGrownTask)
	d.apply(Command{Submit: submit})
	d.failOver()
	for _, l := range m.take(3) {
		m.end(l, 0, api.Succeeded)
	}
	d.wantStates("1/make", "done done done")
	if failures := d.job(1).Steps[1].Failures; len(failures) != 1 || !strings.Contains(failures[0].Reason, "memory") {
		t.Errorf("the step's failures are %+v", failures)
	}
	if h := d.state.Holdings()["ann"]; h.MemoryBytes != submit.Holding().MemoryBytes+2*graph.BytesPerGrownTask {
		t.Errorf("the job holds %+v, and held %+v at first", h, submit.Holding())
	}
}

func TestALostSiteDoesNotKeepARestrainedUserFromFreeingFiles(t *testing.T) {
	d := newDriver(t)
	m := d.master("a", 1)
	d.submit("ann", simpleStep("a", 1, ""))
	m.take(1)
	ended := d.submit("ann", simpleStep("a", 1, ""))
	d.control(api.Cancel, "2")
	d.restrainAnn(AllTasks)
	d.pass(time.Minute)
	d.wantStates("1", "ready")
	if len(d.state.Pending()) != 1 {
		t.Fatal("the lost site's result is not welcome")
	}
	d.apply(Command{Purge: &ended})
	if pending := d.state.Pending(); len(pending) != 0 {
		t.Errorf("the purged job's files wait for %v", pending)
	}
	d.wantStates("1", "ready")
}

func TestArchivedJobsCountUntilTheyArePurged(t *testing.T) {
	archiveAtOnce(t)
	d := newDriver(t)
	want := func(jobs int64) {
		t.Helper()
		if got := d.state.Holdings()["ann"].MemoryBytes / bytesPerArchivedJob; got != jobs {
			t.Fatalf("%d jobs count, want %d", got, jobs)
		}
	}
	first := d.submit("ann", simpleStep("a", 1, ""))
	second := d.submit("ann", simpleStep("a", 1, ""))
	d.control(api.Cancel, "1")
	d.control(api.Cancel, "2")
	want(2)
	d.control(api.Retry, "1")
	d.control(api.Cancel, "1")
	want(2)
	d.failOver()
	want(2)
	d.apply(Command{Purge: &first})
	want(1)
	d.apply(Command{Purge: &second})
	if holdings := d.state.Holdings(); len(holdings) != 0 {
		t.Errorf("no jobs hold %v", holdings)
	}
}
