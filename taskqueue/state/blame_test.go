package state

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// submitSingles submits jobs of one task each, for the users in turn.
func (d *driver) submitSingles(count int, program string, users ...string) (jobs []int64) {
	for i := range count {
		jobs = append(jobs, d.submit(users[i%len(users)], api.Step{Name: "main", Args: []string{program}}))
	}
	return jobs
}

func (d *driver) countJobs(state api.JobState) (count int) {
	for _, job := range d.state.Jobs("") {
		if job.State == state {
			count++
		}
	}
	return count
}

// idle lets time pass while the master stays in touch.
func (m *fakeMaster) idle(duration time.Duration) {
	for ; duration > 0; duration -= time.Second {
		m.pass(time.Second)
		m.sync(api.Report{}, 0)
	}
}

func (m *fakeMaster) cause(id string) api.Cause {
	m.t.Helper()
	waits, err := m.state.Why(m.selection(id), m.now)
	if err != nil {
		m.t.Fatalf("%v", err)
	}
	return waits[0].Cause
}

func TestABrokenPilotIsFoundAcrossJobsAndNoneOfThemEnds(t *testing.T) {
	var crowd []string
	for i := range 12 {
		crowd = append(crowd, fmt.Sprint("user", i))
	}
	for name, users := range map[string][]string{"one user": {"ada"}, "a user for each": crowd} {
		t.Run(name, func(t *testing.T) {
			d := newDriver(t)
			east := d.master("east", 2)
			good, broken := seat{east, 0}, seat{east, 1}
			d.submitSingles(1, "solver", users[0])
			slow := east.take(1)[0]
			east.start(slow, good.pilot)
			east.idle(3 * time.Second)
			for i := 1; !broken.isPaused(); i++ {
				if i > 3 {
					t.Fatal("three failures have not paused the pilot")
				}
				d.submitSingles(1, "solver", users[i%len(users)])
				broken.attemptOne(failsAlways)
				d.failOver()
			}
			if d.countJobs(api.JobActive) != 4 || broken.asideFor() > 0 || east.cause("2") != api.CauseDoubt {
				t.Fatalf("before the test, the jobs are %+v", d.state.Jobs(""))
			}
			east.end(slow, good.pilot, api.Succeeded)
			d.failOver()
			workOff([]seat{good}, func(seat, api.Lease) bool { return false })
			if d.countJobs(api.JobDone) != 4 || broken.asideFor() == 0 {
				t.Errorf("the jobs are %+v, and the pilots %+v", d.state.Jobs(""), d.state.Pilots())
			}
		})
	}
}

func TestAFewSuccessesDoNotClearABrokenPilot(t *testing.T) {
	d := newDriver(t)
	east := d.master("east", 2)
	good, broken := seat{east, 0}, seat{east, 1}
	d.submitSingles(40, "solver", "ada")
	good.attemptOne(failsNever)
	for run := 0; broken.attemptOne(func(api.Lease) bool { return run%5 != 0 }); {
		run++
	}
	for good.attemptOne(failsNever) {
	}
	if d.countJobs(api.JobDone) != 40 || broken.asideFor() == 0 {
		t.Errorf("%d jobs are done, and the pilots are %+v", d.countJobs(api.JobDone), d.state.Pilots())
	}
}

func TestJobsThatFailEverywhereSetNobodyAside(t *testing.T) {
	for _, c := range []struct {
		name   string
		pilots int
		// earlier is how many jobs succeed first, and most how often the 30 that follow may run in all.
		earlier, most int
	}{{"one pilot", 1, 0, 30}, {"one pilot that has worked", 1, 2, 30}, {"new pilots", 3, 0, 30}, {"pilots that have worked", 3, 6, 30}} {
		t.Run(c.name, func(t *testing.T) {
			d := newDriver(t)
			east := d.master("east", c.pilots)
			d.submitSingles(c.earlier, "solver", "ada")
			workOff(seatsOf(east), func(seat, api.Lease) bool { return false })
			d.submitSingles(30, "solver", "ada")
			runs := 0
			workOff(seatsOf(east), func(seat, api.Lease) bool { runs++; return true })
			excluded := slices.ContainsFunc(seatsOf(east), func(s seat) bool { return s.asideFor() > 0 || s.isPaused() })
			if runs > c.most || excluded || d.countJobs(api.JobFailed) != 30 {
				t.Errorf("%d runs have failed %d jobs, and the pilots are %+v", runs, d.countJobs(api.JobFailed), d.state.Pilots())
			}
		})
	}
}

// suspected returns a site whose first pilot has done a job, and whose second has just been paused for failing three.
func suspected(t *testing.T) (good, suspect seat) {
	d := newDriver(t)
	east := d.master("east", 2)
	good, suspect = seat{east, 0}, seat{east, 1}
	d.submitSingles(4, "solver", "ada")
	good.attemptOne(failsNever)
	for suspect.attemptOne(failsAlways) {
	}
	d.wantStates("2", "ready")
	return good, suspect
}

func TestAProbeThatFailsOnAGoodPilotLetsTheFailuresStand(t *testing.T) {
	good, suspect := suspected(t)
	if standing := good.state.sites.members[suspect.pilots[1]].standing(good.now); !slices.Equal(standing.Suspicion.Users, []string{"ada"}) {
		t.Errorf("the pilot is paused for %v", standing.Suspicion.Users)
	}
	good.attemptOne(failsAlways)
	if good.countJobs(api.JobFailed) != 3 || suspect.isPaused() || suspect.asideFor() > 0 {
		t.Errorf("the jobs are %+v, and the pilots %+v", good.state.Jobs(""), good.state.Pilots())
	}
}

func TestATestThatNoPilotTakesEnds(t *testing.T) {
	good, suspect := suspected(t)
	good.idle(30 * time.Second)
	if good.countJobs(api.JobFailed) != 2 || suspect.isPaused() {
		t.Errorf("the jobs are %+v, and the pilots %+v", good.state.Jobs(""), good.state.Pilots())
	}
}

func TestAJobEndsThoughItsSuspectCannotBeTested(t *testing.T) {
	d := newDriver(t)
	east := d.master("east", 2)
	good, suspect := seat{east, 0}, seat{east, 1}
	retried := simpleStep("a", 4, "")
	retried.Retries = 5
	retried.Priority = 1
	d.submit("ada", retried, simpleStep("b", 1, ""))
	for i := range 3 {
		suspect.attemptOne(failsAlways)
		d.control(api.Cancel, fmt.Sprint("1/a/", i))
	}
	good.attemptOne(failsNever)
	good.attemptOne(failsAlways)
	east.idle(2 * time.Minute)
	d.wantStates("1", "cancelled cancelled cancelled done failed")
	if job := d.job(1); job.State == api.JobActive {
		t.Errorf("the job is still %+v", job)
	}
}

func TestProbesThatTellNothingHaveABound(t *testing.T) {
	good, suspect := suspected(t)
	probes := 0
	for leases := good.take(1); len(leases) > 0 && probes < 100; leases = good.take(1) {
		good.end(leases[0], suspect.pilot, api.Failed)
		probes++
	}
	if probes != health.MaxProbes || good.countJobs(api.JobFailed) != 3 {
		t.Errorf("after %d probes the jobs are %+v", probes, good.state.Jobs(""))
	}
}

func TestAProbeCountsThoughItsJobIsArchivedAtOnce(t *testing.T) {
	good, suspect := suspected(t)
	probe := good.take(1)[0]
	for _, job := range good.submitSingles(currentSettings.MaxUnarchived+1, "other", "bo") {
		good.control(api.Cancel, fmt.Sprint(job))
	}
	good.end(probe, good.pilot, api.Succeeded)
	if _, archived := good.state.archive.jobs.Get(2); !archived || suspect.asideFor() == 0 {
		t.Errorf("the probe's job is archived: %v, and the pilot is aside for %v", archived, suspect.asideFor())
	}
}

func TestAJobThatHasEndedNeverRunsAgain(t *testing.T) {
	good, suspect := suspected(t)
	good.control(api.Cancel, "3")
	good.attemptOne(failsNever)
	good.wantStates("3", "failed")
	good.wantStates("4", "ready")
	if suspect.asideFor() == 0 {
		t.Error("the pilot is not set aside")
	}
}

func TestAPilotThatCannotRunTasksIsPausedForLongerEachTime(t *testing.T) {
	d := newDriver(t)
	east := d.master("east", 1)
	d.submit("ada", simpleStep("s", 9, ""))
	for _, want := range []time.Duration{time.Second, 2 * time.Second, 4 * time.Second} {
		east.end(east.take(1)[0], 0, api.Lost)
		if got := d.state.sites.members[east.pilots[0]].standing(d.now).Rest; got != want {
			t.Fatalf("it is paused for %v, want %v", got, want)
		}
		east.idle(want)
	}
	east.end(east.take(1)[0], 0, api.Lost)
	d.control(api.Cancel, "1")
	if (seat{east, 0}).isPaused() {
		t.Error("the pause has outlived the job")
	}
}

func TestEveryFreeRunHasABound(t *testing.T) {
	for _, c := range []struct {
		name    string
		outcome api.Outcome
		runs    int
		reason  string
	}{
		{"eviction", api.Outcome{End: api.Evicted, Reason: "the owner came"}, maxEvictions, "stopped 100 times with no new checkpoint (last: the owner came)"},
		{"wall time", api.Outcome{End: api.Evicted, Outlasted: time.Hour}, maxOutlasted, "wall time"},
		{"no folder", api.Outcome{End: api.Evicted, NoFolder: new(api.NoFolder), Reason: "no folder"}, maxExcused, "no folder"},
		{"loss", api.Outcome{End: api.Lost, Reason: "no Podman"}, maxLosses, "last: no Podman"},
		{"silence", api.Outcome{End: api.Lost, Reason: api.SilentPilotReason}, maxLosses, "stopped answering"},
		{"signal", api.Outcome{End: api.Lost, Fault: api.BatchSignal, Reason: "SIGUSR1"}, maxLosses, "SIGUSR1"},
		{"lost master", api.Outcome{End: api.Orphaned}, maxBlame, "its pilot died"},
		{"lost temp file", api.Outcome{End: api.Returned, Missing: []string{"x"}}, maxBlame, "temp inputs"},
		{"shared disk", api.Outcome{End: api.Lost, Fault: api.DiskOverflow}, maxLosses, "scratch disk ran full"},
		{"small disk", api.Outcome{End: api.Failed, Fault: api.DiskOverflow, Reason: "does not fit"}, 1 + maxOverflowMoves, "does not fit"},
		{"bad name", api.Outcome{End: api.Failed, Fault: api.TaskFault, Reason: "too long"}, 1, "too long"},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := newDriver(t)
			east := d.master("east", 2)
			d.state.sites.members[east.pilots[1]].Pilot.DiskBytes = 1 << 40
			d.submitSingles(1, "solver", "ada")
			runs := 0
			for d.job(1).State == api.JobActive && runs <= c.runs {
				o := c.outcome
				o.Lease = east.take(1)[0].ID
				o.Pilot = east.pilots[0]
				east.report(o)
				runs++
				if o.Fault != "" && d.state.evidence.Len() > 0 {
					t.Fatal("it counts against the pilot")
				}
			}
			if task := d.tasks("1")[0]; runs != c.runs || task.State != api.TaskFailed || !strings.Contains(task.Reason, c.reason) {
				t.Errorf("after %d runs it is %s: %s", runs, task.State, task.Reason)
			}
		})
	}
}

func TestATaskWaitsForAPilotThatMayBeSuspended(t *testing.T) {
	for _, comesBack := range []bool{true, false} {
		d := newDriver(t)
		east := d.master("east", 2)
		sleeper := api.Pilot{ID: east.pilots[1], Cpus: 1, Suspension: 30 * time.Second}
		east.sync(api.Report{Joined: []api.Pilot{sleeper}}, 0)
		d.submitSingles(2, "solver", "ada")
		lease := east.take(1)[0]
		east.start(lease, 1)
		silent := api.Outcome{Lease: lease.ID, End: api.Lost, Pilot: sleeper.ID, Reason: api.SilentPilotReason}
		east.sync(api.Report{Outcomes: []api.Outcome{silent}, Left: []api.PilotID{sleeper.ID}}, 0)
		d.failOver()
		east.idle(time.Minute)
		if leases := east.take(1); len(leases) != 1 || leases[0].Task.ID.Job != 2 || east.cause("1") != api.CauseSuspended {
			t.Fatalf("while its pilot is away, the site gets %+v", leases)
		}
		if !comesBack {
			east.idle(30 * time.Second)
			if leases := east.take(1); len(leases) != 1 {
				t.Errorf("once the wait is over, the site gets %+v", leases)
			}
			continue
		}
		east.sync(api.Report{Joined: []api.Pilot{sleeper}, Started: []api.Start{{Lease: lease.ID, Pilot: sleeper.ID}}}, 0)
		outcome := east.outcome(lease, 1, api.Succeeded)
		outcome.Started -= int64(time.Minute)
		outcome.Suspended = time.Minute
		east.report(outcome)
		j, _ := d.state.jobs.Get(1)
		if task := d.tasks("1")[0]; task.State != api.TaskDone || len(task.Earlier) > 0 || j.steps[0].MeanRunTime != time.Second {
			t.Errorf("the task is %+v, and took %v", task, j.steps[0].MeanRunTime)
		}
	}
}

func TestLossesToPilotsThatWereOnlySuspendedDoNotCount(t *testing.T) {
	d := newDriver(t)
	east := d.master("east", 2)
	sleeper := api.Pilot{ID: east.pilots[1], Cpus: 1, Suspension: time.Second}
	d.submitSingles(1, "solver", "ada")
	for range 2 * maxLosses {
		silent := api.Outcome{Lease: east.take(1)[0].ID, End: api.Lost, Pilot: sleeper.ID, Reason: api.SilentPilotReason}
		east.sync(api.Report{Outcomes: []api.Outcome{silent}, Left: []api.PilotID{sleeper.ID}}, 0)
		east.sync(api.Report{Joined: []api.Pilot{sleeper}}, 0)
		east.idle(resumeTime + 3*time.Second)
		d.wantStates("1", "ready")
	}
}
