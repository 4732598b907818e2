package state

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestATaskWaitsOnlyForTheFilesThatItReads(t *testing.T) {
	d := newDriver(t)
	last := simpleStep("last", 1, "")
	last.After = []string{"use"}
	d.submit("ada", simpleStep("make", 2, "m$i"), simpleStep("use", 2, "u$i", "m$i"), last)
	m := d.master("here", 1)
	made := m.take(9)
	d.wantStates("1", "ready ready waiting waiting waiting")
	m.end(made[1], 0, api.Succeeded)
	d.wantStates("1", "ready done waiting ready waiting")
	used := m.take(9)
	if in := used[0].Task.Inputs; len(in) != 1 || in[0].Name != "m1" || in[0].Producer != m.pilots[0] {
		t.Errorf("the inputs are %+v, want m1 from its pilot", in)
	}
	m.end(used[0], 0, api.Succeeded)
	m.end(made[0], 0, api.Succeeded)
	m.end(m.take(9)[0], 0, api.Succeeded)
	d.wantStates("1", "done done done done ready")
}

func TestOnlyATasksOwnFailuresSpendItsRetries(t *testing.T) {
	d := newDriver(t)
	flaky := simpleStep("make", 1, "m")
	flaky.Retries = 1
	d.submit("ada", flaky, simpleStep("use", 1, "", "m"))
	m := d.master("here", 1)
	for i, end := range []api.End{api.Lost, api.Evicted, api.Failed, api.Failed} {
		l := m.take(1)[0]
		if l.Attempt != i+1 {
			t.Errorf("attempt %d has the number %d", i+1, l.Attempt)
		}
		m.end(l, 0, end)
	}
	d.wantStates("1", "failed cancelled")
	if job, reason := d.job(1), d.tasks("1/use")[0].Reason; job.State != api.JobFailed || reason != "it needs 1/make/0, which failed" {
		t.Errorf("the job is %s, and its second task says %q", job.State, reason)
	}
	if n := d.control(api.Retry, "1"); n != 1 {
		t.Errorf("retry names %d tasks, want the one that failed", n)
	}
	d.wantStates("1", "ready waiting")
}

func TestAStaleLeaseOrEpochCommitsNothing(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("main", 1, "out"))
	silent := d.master("a", 1)
	first := silent.take(1)[0]
	silent.start(first, 0)
	d.pass(masterTimeout + maxSyncWait)
	other := d.master("b", 1)
	second := other.take(1)[0]

	if silent.end(first, 0, api.Succeeded); !silent.last.Deposed {
		t.Error("a master whose term had ended was not told so")
	}
	// Nor does it help to come back in a new tenure, or to go round the leader.
	back := d.master("a", 1)
	back.end(first, 0, api.Succeeded)
	d.decide(&Schedule{Reports: []report{{Epoch: silent.epoch, Serial: 99, Report: api.Report{Outcomes: []api.Outcome{silent.outcome(second, 0, api.Succeeded)}}}}})
	d.wantStates("1", "ready")

	other.end(second, 0, api.Succeeded)
	other.end(second, 0, api.Failed)
	if task := d.tasks("1")[0]; task.State != api.TaskDone || task.Site != "b" || task.Attempts != 2 {
		t.Errorf("the task is %+v, want it done by attempt 2 at b", task)
	}
}

func TestWorkOfASilentSiteCountsIfNobodyHasTakenItOver(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("main", 1, "out"))
	m := d.master("a", 1)
	l := m.take(1)[0]
	m.start(l, 0)
	d.pass(masterTimeout + maxSyncWait)
	d.wantStates("1", "ready")
	d.failOver()
	d.master("a", 1).end(l, 0, api.Succeeded)
	if task := d.tasks("1")[0]; task.State != api.TaskDone || task.Attempts != 1 || len(task.Earlier) != 0 {
		t.Errorf("the task is %+v, want it done by its only attempt", task)
	}
}

func TestALostAnswerIsGivenAgain(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("main", 10, ""))
	m := d.master("a", 1)
	seen := m.seen
	first := m.sync(api.Report{}, 3)
	m.seen = seen
	d.failOver()
	if again := m.sync(api.Report{}, 3); len(first) != 3 || fmt.Sprint(again) != fmt.Sprint(first) {
		t.Errorf("got %v, then %v", first, again)
	}
}

func TestARepeatedRequestMakesOneJob(t *testing.T) {
	d := newDriver(t)
	submit := Command{Request: "r", Submit: &Submit{Owner: "ada", Job: api.Job{Steps: []api.Step{simpleStep("main", 1, "")}}}}
	first := d.apply(submit)
	d.failOver()
	if again := d.apply(submit); again != first || len(d.state.Jobs("")) != 1 {
		t.Errorf("got %+v, then %+v, and %d jobs", first, again, len(d.state.Jobs("")))
	}
}

func TestTheLowestCandidateSucceedsASilentMasterOnly(t *testing.T) {
	for _, alive := range []bool{true, false} {
		d := newDriver(t)
		m := d.master("a", 4)
		for _, i := range []int{3, 1, 2} {
			d.ticket++
			d.leader.Join(d.ticket, &api.JoinRequest{Site: "a", Pilot: &api.Pilot{ID: m.pilots[i], Site: "a", Cpus: 1}, Unreachable: []api.Epoch{m.epoch}})
		}
		asked, want := d.ticket, m.pilots[1]
		if d.pump(); alive {
			m.sync(api.Report{}, 0)
			want = m.pilots[0]
		}
		d.pass(challengeTime + time.Second)
		if masters := d.replies[asked].Join.Masters; len(masters) != 1 || masters[0].ID != want {
			t.Errorf("with the master alive: %v, the masters are %v, want %s", alive, masters, want)
		}
	}
}

func TestAnIdleSiteGetsWhatAnotherLeavesWaiting(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("main", 3, ""))
	a := d.master("a", 2)
	leases := a.take(3)
	a.start(leases[0], 1)
	b := d.master("b", 1)
	b.sync(api.Report{}, 1)
	recalled := a.sync(api.Report{}, 0)
	if len(recalled) != 1 || !recalled[0].Recalled || recalled[0].ID != leases[2].ID {
		t.Fatalf("a hears %+v, want its newest lease recalled", recalled)
	}
	a.end(recalled[0], 0, api.Returned)
	if got := b.take(1); len(got) != 1 || got[0].Task.ID.Index != 2 || got[0].Attempt != 1 {
		t.Errorf("b gets %+v, want the first attempt of task 2", got)
	}
}

func TestUrgentWorkIsLeasedFirst(t *testing.T) {
	d := newDriver(t)
	urgent := simpleStep("urgent", 1, "")
	urgent.Priority = 5
	d.submit("ada", simpleStep("old", 2, ""))
	d.submit("ada", urgent)
	var got []string
	for _, l := range d.master("a", 1).take(2) {
		got = append(got, l.Task.ID.String())
	}
	if want := []string{"2/urgent/0", "1/old/0"}; !slices.Equal(got, want) {
		t.Errorf("leased %v, want %v", got, want)
	}
}

func TestPilotsThatCanRunNothingCostATaskNothing(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("main", 3, ""))
	m := d.master("a", 2)
	for _, l := range m.take(2) {
		m.end(l, 0, api.Succeeded)
	}
	for range 2 * maxLosses {
		m.end(m.take(1)[0], 1, api.Lost)
	}
	d.wantStates("1", "done done ready")
	// The pilot that has shown that it works is believed.
	for range maxLosses {
		m.end(m.take(1)[0], 0, api.Lost)
	}
	d.wantStates("1", "done done failed")
}

func TestNoCopyOfAReportIsAnsweredBeforeItIsInTheLog(t *testing.T) {
	d := newDriver(t)
	m := d.master("a", 1)
	d.submit("ada", simpleStep("main", 1, ""))
	outcome := m.outcome(m.take(1)[0], 0, api.Succeeded)
	request := &api.SyncRequest{Site: m.site, Epoch: m.epoch, Serial: m.serial + 1, Seen: m.seen, Report: api.Report{Outcomes: []api.Outcome{outcome}}}
	first, second := d.ticket+1, d.ticket+2
	d.leader.Sync(d.now, first, request)
	d.leader.Sync(d.now, second, request)
	replies, command := d.leader.Next(d.now)
	for _, reply := range replies {
		if reply.Ticket >= first {
			t.Fatalf("request %d is answered while its report is only proposed", reply.Ticket)
		}
	}
	d.try(*command)
	d.pump()
	if d.wantStates("1", "done"); d.replies[first].Sync == nil || d.replies[second].Sync == nil {
		t.Errorf("the answers are %+v and %+v", d.replies[first], d.replies[second])
	}
}

func TestATaskThatOutlastsThreePilotsFailsUnlessItsCheckpointChanges(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("long", 1, ""))
	m := d.master("here", 1)
	evict := func(outlasted time.Duration, checkpoint string) {
		l := m.take(1)[0]
		o := m.outcome(l, 0, api.Evicted)
		o.Outlasted = outlasted
		if checkpoint != "" {
			o.Saved = &api.Checkpoint{Lease: l.ID, Serial: 1, Files: []api.File{uniqueFile(0, checkpoint)}}
		}
		m.report(o)
		d.failOver()
	}
	const wallTime = 2*time.Hour - time.Second
	evict(wallTime, "")
	evict(wallTime, "")
	evict(0, "state")
	evict(wallTime, "state")
	evict(0, "")
	evict(wallTime, "state")
	d.wantStates("1", "ready")
	evict(wallTime, "state")
	if task := d.tasks("1")[0]; task.State != api.TaskFailed || !strings.Contains(task.Reason, "wall time (about 2h0m0s)") {
		t.Errorf("it is %s: %s", task.State, task.Reason)
	}
	d.control(api.Retry, "1")
	evict(wallTime, "")
	d.wantStates("1", "ready")
}
