package state

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// seat is one pilot of a fakeMaster.
type seat struct {
	*fakeMaster
	pilot int
}

func seatsOf(masters ...*fakeMaster) (seats []seat) {
	for _, m := range masters {
		for i := range m.pilots {
			seats = append(seats, seat{m, i})
		}
	}
	return seats
}

func (s seat) asideFor() time.Duration {
	return max(0, time.Duration(s.state.sites.members[s.pilots[s.pilot]].AsideUntil-s.now.UnixNano()))
}

func (s seat) isPaused() bool {
	return s.state.sites.members[s.pilots[s.pilot]].suspicion(s.now) != nil
}

// attemptOne runs one task unless the pilot is set aside or paused, and says whether it did.
func (s seat) attemptOne(fails func(api.Lease) bool) bool {
	if s.asideFor() > 0 || s.isPaused() {
		return false
	}
	leases := s.take(1)
	for _, l := range leases {
		s.end(l, s.pilot, map[bool]api.End{true: api.Failed, false: api.Succeeded}[fails(l)])
	}
	return len(leases) > 0
}

func failsAlways(api.Lease) bool { return true }
func failsNever(api.Lease) bool  { return false }

// workOff has the pilots take turns until none gets a task.
func workOff(seats []seat, fails func(seat, api.Lease) bool) {
	for busy := true; busy; {
		busy = false
		for _, s := range seats {
			busy = s.attemptOne(func(l api.Lease) bool { return fails(s, l) }) || busy
		}
	}
}

func TestABrokenPilotIsSetAsideForLongerEachTime(t *testing.T) {
	d := newDriver(t)
	east := d.master("east", 2)
	for _, want := range []time.Duration{time.Minute, 2 * time.Minute, 4 * time.Minute} {
		job := d.submit("ada", simpleStep("s", 40, ""))
		workOff(seatsOf(east), func(s seat, _ api.Lease) bool { return s.pilot == 1 })
		if d.failOver(); d.job(job).State != api.JobDone || (seat{east, 1}).asideFor() != want || (seat{east, 0}).asideFor() != 0 {
			t.Fatalf("the job is %+v, and the pilot is aside for %v, want %v", d.job(job).Tasks, seat{east, 1}.asideFor(), want)
		}
		for (seat{east, 1}).asideFor() > 0 {
			d.pass(5 * time.Second)
			east.sync(api.Report{}, 0)
		}
	}
}

// The broken pilots are faster than the good one, as they are in the field.
func TestBrokenPilotsCostAJobNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := newDriver(t)
		good, broken := d.master("east", 1), seatsOf(d.master("west", rapid.IntRange(1, 20).Draw(t, "broken")))
		job := d.submit("ada", simpleStep("s", rapid.IntRange(4, 60).Draw(t, "tasks"), ""))
		first := good.take(1)[0]
		for range rapid.IntRange(3, 20).Draw(t, "head start") {
			for _, s := range broken {
				s.attemptOne(failsAlways)
			}
		}
		good.end(first, 0, api.Succeeded)
		workOff(append(broken, seat{good, 0}), func(s seat, _ api.Lease) bool { return s.site == "west" })
		if status := d.job(job); status.State != api.JobDone || d.state.barred("east", d.now) || d.state.barred("west", d.now) != (len(broken) >= health.BrokenPilots) {
			t.Fatalf("the job is %+v, and the bars are %+v", status.Tasks, d.state.Bars)
		}
	})
}

func TestAJobsOwnFailuresSetNobodyAside(t *testing.T) {
	for name, fails := range map[string]func(index int) bool{
		"all": func(int) bool { return true }, "every fourth": func(i int) bool { return i%4 == 0 },
		"the first half": func(i int) bool { return i < 50 }, "the last half": func(i int) bool { return i >= 50 },
	} {
		t.Run(name, func(t *testing.T) {
			d := newDriver(t)
			seats, runs := seatsOf(d.master("east", 3)), 0
			d.submit("ada", simpleStep("s", 100, ""))
			workOff(seats, func(_ seat, l api.Lease) bool { runs++; return fails(l.Task.ID.Index) })
			// Pilots that turn from success to failure for good look broken until they are tried.
			spare := map[string]int{"the last half": len(seats) * health.MaxProbes}[name]
			if runs < 100 || runs > 100+spare || slices.ContainsFunc(seats, func(s seat) bool { return s.asideFor() > 0 }) {
				t.Errorf("100 tasks took %d runs, and the pilots are %+v", runs, d.state.Pilots())
			}
		})
	}
}

func TestAProbeThatComesBackToItsSuspectIsTriedAgain(t *testing.T) {
	d := newDriver(t)
	east := d.master("east", 2)
	good, broken := seat{east, 0}, seat{east, 1}
	job := d.submit("ada", simpleStep("s", 4, ""))
	good.attemptOne(failsNever)
	for broken.attemptOne(failsAlways) {
	}
	east.end(east.take(1)[0], broken.pilot, api.Failed)
	for good.attemptOne(failsNever) {
	}
	d.wantStates(fmt.Sprint(job), strings.TrimSpace(strings.Repeat("done ", 4)))
}
