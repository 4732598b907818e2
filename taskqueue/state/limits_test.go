package state

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func (d *driver) changeLimit(change api.LimitChange) {
	d.t.Helper()
	command, err := d.state.LimitCommand(change)
	if err != nil {
		d.t.Fatalf("%v", err)
	}
	d.apply(command)
}

func (d *driver) limit(name string, limit int) {
	d.changeLimit(api.LimitChange{Name: name, Limit: limit})
}

func (d *driver) wantUsed(want string) {
	d.t.Helper()
	var used []string
	for _, limit := range d.state.Limits() {
		used = append(used, fmt.Sprint(limit.Name, "=", limit.Used))
	}
	if got := strings.Join(used, ","); got != want {
		d.t.Fatalf("in use: %s, want %s", got, want)
	}
}

// wantWhy checks the cause and the detail for the last of the selected tasks.
func (d *driver) wantWhy(id string, cause api.Cause, says string) {
	d.t.Helper()
	waits, err := d.state.Why(d.selection(id), d.now)
	if err != nil {
		d.t.Fatalf("%v", err)
	}
	wait := waits[len(waits)-1]
	if wait.Behind != nil {
		wait.Cause = wait.Behind.Cause
		wait.Detail = wait.Behind.Detail
	}
	if wait.Cause != cause || !strings.Contains(wait.Detail, says) {
		d.t.Fatalf("%s waits for %s: %s; want %s: %s", id, wait.Cause, wait.Detail, cause, says)
	}
}

func stepUsing(tasks int, uses api.Amounts) api.Step {
	step := simpleStep("a", tasks, "")
	step.Needs.Uses = uses
	return step
}

// newMaster starts a site of one pilot that speaks this build's level.
func (d *driver) newMaster(site string) *fakeMaster {
	m := d.master(site, 1)
	pilot := api.Pilot{ID: m.pilots[0], Site: site, Cpus: 1, Session: 1, Attributes: map[string]string{"GaggleLevel": "2"}}
	m.sync(api.Report{Joined: []api.Pilot{pilot}}, 0)
	return m
}

// offer asks for more than any limit here allows, and returns the new leases.
func (m *fakeMaster) offer(report api.Report) []api.Lease {
	news := slices.Concat(m.sync(report, 50), m.sync(api.Report{}, 50), m.sync(api.Report{}, 50))
	return slices.DeleteFunc(news, func(l api.Lease) bool { return l.Revoked || l.Recalled || l.Pilot != "" })
}

func (m *fakeMaster) ending(l api.Lease, end api.End) api.Report {
	return api.Report{Outcomes: []api.Outcome{m.outcome(l, 0, end)}}
}

func wantJobs(t *testing.T, leases []api.Lease, want ...int64) {
	t.Helper()
	var jobs []int64
	for _, l := range leases {
		jobs = append(jobs, l.Task.ID.Job)
	}
	slices.Sort(jobs)
	if !slices.Equal(jobs, want) {
		t.Fatalf("the leases are of the jobs %v, want %v", jobs, want)
	}
}

func TestALimitHoldsAcrossUsersSitesAndLeaders(t *testing.T) {
	d := newDriver(t)
	d.limit("Solver", 4)
	a := d.newMaster("a")
	b := d.newMaster("b")
	d.submit("ann", stepUsing(20, "solver=1"))
	d.submit("bo", stepUsing(20, "solver=1"))
	leases := a.offer(api.Report{})
	wantJobs(t, leases, 1, 1, 2, 2)
	d.failOver()
	wantJobs(t, b.offer(api.Report{}))
	d.wantWhy("2/a/19", api.CauseLimit, "hold 4 of the pool's 4")
	if demand := d.state.Demand(d.now); demand[0].Ready+demand[1].Ready != 4 {
		t.Errorf("a factory is asked for more than the limit allows: %+v", demand)
	}

	// A cancelled task holds its licence until its master has stopped it.
	a.start(leases[0], 0)
	d.control(api.Cancel, leases[0].Task.ID.String())
	d.failOver()
	wantJobs(t, b.offer(api.Report{}))
	a.end(leases[0], 0, api.Evicted)
	b.offer(api.Report{})
	d.wantUsed("solver=4")
}

func TestTasksThatUseLittleDoNotStarveOneThatUsesMuch(t *testing.T) {
	d := newDriver(t)
	d.limit("db", 3)
	d.limit("solver", 3)
	m := d.newMaster("a")
	d.submit("ann", stepUsing(100, "solver=1"))
	small := m.offer(api.Report{})
	d.submit("bo", stepUsing(1, "db=1,solver=3"))
	d.submit("cy", stepUsing(100, "db=1"))
	wantJobs(t, m.offer(api.Report{}), 3, 3)
	wantJobs(t, m.offer(m.ending(small[0], api.Succeeded)))
	d.wantWhy("1/a/99", api.CauseLimit, "saved for 2/a")
	wantJobs(t, m.offer(m.ending(small[1], api.Succeeded)))
	wantJobs(t, m.offer(m.ending(small[2], api.Succeeded)), 2)
}

func TestNothingIsSavedForATaskThatCannotRun(t *testing.T) {
	d := newDriver(t)
	d.limit("solver", 2)
	m := d.newMaster("a")
	elsewhere := stepUsing(1, "solver=2")
	elsewhere.Sites = []string{"b"}
	d.submit("ann", stepUsing(1, "solver=3"))
	d.submit("ann", elsewhere)
	d.submit("bo", stepUsing(5, "solver=1"))
	wantJobs(t, m.offer(api.Report{}), 3, 3)
	d.wantWhy("1", api.CauseResources, "the pool's limit is 2")
}

func TestALimitThatComesChangesOrGoesReachesWaitingJobs(t *testing.T) {
	d := newDriver(t)
	m := d.newMaster("a")
	d.submit("ann", stepUsing(9, "solver=1"))
	limitsOfClass := func() []string { return d.state.Demand(d.now)[0].Class.Limits }
	if limitsOfClass() != nil {
		t.Fatal("pilots are told that the pool counts a name which it does not")
	}
	d.limit("solver", 3)
	leases := m.offer(api.Report{})
	wantJobs(t, leases, 1, 1, 1)
	m.start(leases[0], 0)

	d.limit("solver", 1)
	for _, l := range m.sync(api.Report{}, 50) {
		if !l.Recalled || l.ID == leases[0].ID {
			t.Fatalf("after the limit was lowered: %+v", l)
		}
		wantJobs(t, m.offer(m.ending(l, api.Returned)))
	}
	d.wantUsed("solver=1")
	d.failOver()
	d.changeLimit(api.LimitChange{Name: "solver", Remove: true})
	if limitsOfClass() != nil {
		t.Fatal("a name that is no limit any more is unlimited")
	}
	d.failOver()
}

func TestASiteThatComesBackStopsTasksWhoseLicencesHaveGoneToOthers(t *testing.T) {
	d := newDriver(t)
	d.limit("solver", 1)
	a := d.newMaster("a")
	d.submit("ann", stepUsing(1, "solver=1"))
	lost := a.offer(api.Report{})[0]
	a.start(lost, 0)
	d.pass(masterTimeout + 2*maxSyncWait)
	d.wantUsed("solver=0")

	d.submit("bo", stepUsing(1, "solver=1"))
	wantJobs(t, d.newMaster("b").offer(api.Report{}), 2)
	a = d.newMaster("a")
	a.start(lost, 0)
	if !slices.Contains(a.last.Refused, lost.ID) {
		t.Errorf("the answer is %+v", a.last)
	}
	d.wantUsed("solver=1")
}

func TestALeaseThatFindsNoPilotGivesWay(t *testing.T) {
	d := newDriver(t)
	d.limit("solver", 1)
	m := d.newMaster("a")
	d.submit("ann", stepUsing(1, "solver=1"))
	waiting := m.offer(api.Report{})[0]
	d.submit("bo", stepUsing(1, "solver=1"))
	wantJobs(t, m.offer(api.Report{}))
	d.pass(firstPatience + time.Second)
	if lease := d.state.leases.byID[waiting.ID]; !lease.Recalled {
		t.Fatal("the lease keeps its licence")
	}
	wantJobs(t, m.offer(m.ending(waiting, api.Returned)), 2)
}
