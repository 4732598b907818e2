package policy

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func sites(names ...string) (list []Site) {
	for _, name := range names {
		list = append(list, Site{
			Name: name, MaxPilots: 200, MaxQueued: 50, MaxWait: 24 * time.Hour,
			Pilot: Shape{Cpus: 8, MemoryBytes: 32 << 30, Walltime: 12 * time.Hour, IdleExit: 2 * time.Minute},
		})
	}
	return list
}

// world applies plans to a snapshot. Its jobs stay queued until a test changes them.
type world struct {
	*Policy
	Snapshot
	now  time.Time
	made int
	last Plan
}

func newWorld(sites []Site, demand ...api.Demand) *world {
	return &world{Policy: New(sites), Snapshot: Snapshot{Demand: demand}, now: epoch}
}

// after lets time pass, decides, and returns the submissions by site.
func (w *world) after(d time.Duration) map[string]int {
	w.now = w.now.Add(d)
	w.last = w.Decide(w.now, w.Snapshot)
	w.Jobs = slices.DeleteFunc(w.Jobs, func(j Job) bool {
		return j.State == Clean || j.State == Failed || j.State == Refused || slices.ContainsFunc(w.last.Cancel, func(c Cancellation) bool { return c.Tag == j.Tag })
	})
	counts := map[string]int{}
	for _, s := range w.last.Submit {
		counts[s.Site] = s.Count
		for range s.Count {
			w.made++
			w.Jobs = append(w.Jobs, Job{fmt.Sprintf("%04d", w.made), s.Site, Queued, w.now})
		}
	}
	return counts
}

func (w *world) set(site string, state State) {
	for i, j := range w.Jobs {
		if j.Site == site {
			w.Jobs[i].State = state
		}
	}
	w.Pilots = slices.DeleteFunc(w.Pilots, func(p api.PilotStatus) bool { return p.Site == site })
}

// start runs a site's jobs as pilots like the given one.
func (w *world) start(site string, like api.Pilot, running int) {
	w.set(site, Running)
	for _, j := range w.Jobs {
		if like.Site, like.Tag = site, j.Tag; j.Site == site {
			w.Pilots = append(w.Pilots, api.PilotStatus{Pilot: like, Running: running, Joined: w.now})
		}
	}
}

func want(t *testing.T, what string, got, want map[string]int) {
	t.Helper()
	if !maps.Equal(got, want) {
		t.Errorf("%s: submitted %v, want %v", what, got, want)
	}
}

func TestPressure(t *testing.T) {
	type counts = map[string]int
	for _, c := range []struct {
		name   string
		demand api.Demand
		want   counts
	}{
		{"a third of each site's half", api.Demand{Ready: 480}, counts{"a": 10, "b": 10}},
		{"rounded up", api.Demand{Ready: 481}, counts{"a": 11, "b": 11}},
		{"up to max_queued", api.Demand{Ready: 1e6}, counts{"a": 50, "b": 50}},
		{"one task draws one pilot", api.Demand{Ready: 1}, counts{"a": 1}},
		{"only where it may run", api.Demand{Ready: 480, Sites: []string{"b"}}, counts{"b": 20}},
		{"only where it matches", api.Demand{Ready: 480, Class: api.Class{Requirements: `Site == "b" && Memory > 1000`}}, counts{"b": 20}},
		{"packed by memory", api.Demand{Ready: 120, Class: api.Class{Needs: api.Needs{MemoryBytes: 16 << 30}}}, counts{"a": 10, "b": 10}},
		{"by rank", api.Demand{Ready: 600, Class: api.Class{Rank: `Site == "b"`}}, counts{"a": 5, "b": 20}},
		{"short tasks", api.Demand{Ready: 1000, RunTime: time.Second}, counts{"a": 1}},
		{"long tasks", api.Demand{Ready: 1000, RunTime: time.Hour}, counts{"a": 21, "b": 21}},
		{"the running pilots will do", api.Demand{Ready: 1000, Running: 8, RunTime: time.Second}, counts{}},
	} {
		w := newWorld(sites("a", "b"), c.demand)
		want(t, c.name, w.after(0), c.want)
		want(t, c.name+", again", w.after(time.Second), counts{})
	}
}

func TestUnservedTasksDrawNoPilot(t *testing.T) {
	for reason, demand := range map[string]api.Demand{
		"at a, a task needs 9 cpus and a pilot has 8":           {Class: api.Class{Needs: api.Needs{Cpus: 9}}},
		"a task needs 1 gpus and a pilot has 0":                 {Class: api.Class{Needs: api.Needs{GPUs: 1}}},
		"a task needs 33 GiB of memory and a pilot has 32 GiB":  {Class: api.Class{Needs: api.Needs{MemoryBytes: 33 << 30}}},
		"a task needs 12h0m0s of time and a pilot has 11h59m30": {Class: api.Class{Needs: api.Needs{Time: 12 * time.Hour}}},
		"do not meet the requirement HasMatlab":                 {Class: api.Class{Requirements: `Arch == "X86_64" && HasMatlab`}},
		"only at z, which the factory does not supply":          {Sites: []string{"z"}},
	} {
		demand.Ready = 100
		w := newWorld(sites("a"), demand)
		if want(t, reason, w.after(0), map[string]int{}); len(w.last.Unserved) != 1 || !strings.Contains(w.last.Unserved[0].Reason, reason) {
			t.Errorf("got %+v, want %q", w.last.Unserved, reason)
		}
	}
}

// restart gives the world a new policy with what the old one has learnt.
func (w *world) restart(t *testing.T, sites []Site) {
	t.Helper()
	saved, err := json.Marshal(w.Policy)
	w.Policy = New(sites)
	if err != nil || json.Unmarshal(saved, w.Policy) != nil {
		t.Fatal("the policy does not load", err)
	}
}

func TestFuturePilotsHaveTheFactorysLevel(t *testing.T) {
	newKeys := api.Demand{Ready: 1000, Class: api.Class{Requirements: "TARGET.GaggleLevel >= 2"}}
	for _, otherProgram := range []bool{false, true} {
		declared := sites("a")
		declared[0].OtherProgram = otherProgram
		w := newWorld(declared, newKeys)
		want(t, "before any pilot", w.after(0), map[string]int{"a": 42})

		w.start("a", api.Pilot{Cpus: 8}, 1)
		w.after(time.Second)
		if unserved := len(w.last.Unserved) > 0; unserved != otherProgram {
			t.Errorf("other program %v: after pilots of level 1, unserved is %+v", otherProgram, w.last.Unserved)
		}

		w.restart(t, declared)
		w.after(time.Second)
		if len(w.last.Unserved) > 0 {
			t.Errorf("other program %v: after a restart, unserved is %+v", otherProgram, w.last.Unserved)
		}
	}
}

func TestOnePilotFindsOutWhatASiteOffers(t *testing.T) {
	for arch, more := range map[string]map[string]int{`"aarch64"`: {"a": 10}, `"X86_64"`: {}} {
		w := newWorld(sites("a"), api.Demand{Ready: 248, Class: api.Class{Requirements: `Arch == "aarch64"`}})
		want(t, "at first", w.after(0), map[string]int{"a": 1})
		want(t, "while it waits", w.after(time.Hour), map[string]int{})
		w.start("a", api.Pilot{Cpus: 8, Attributes: map[string]string{"Arch": arch}}, 0)
		want(t, arch, w.after(time.Second), more)

		saved, err := json.Marshal(w.Policy)
		if w.Policy = New(sites("a")); err != nil || json.Unmarshal(saved, w.Policy) != nil {
			t.Fatal("the policy does not load", err)
		}
		if w.after(time.Second); (len(w.last.Unserved) == 1) != (len(more) == 0) {
			t.Errorf("%s: after a restart, the plan is %+v", arch, w.last)
		}
	}
}

func TestABacklogThatDoesNotShrinkDrawsPilots(t *testing.T) {
	w := newWorld(sites("a"), api.Demand{Ready: 10, Running: 8, RunTime: time.Second})
	want(t, "at first", w.after(0), map[string]int{})
	want(t, "after min_work", w.after(10*time.Minute), map[string]int{"a": 1})
}

func TestALateSiteDoesNotHoldATaskBack(t *testing.T) {
	w := newWorld(sites("a", "b"), api.Demand{Ready: 1})
	want(t, "at first", w.after(0), map[string]int{"a": 1})
	want(t, "a is late", w.after(2*time.Minute), map[string]int{"b": 1})
	w.start("b", api.Pilot{Cpus: 8}, 1)
	w.Demand = nil
	if w.after(time.Second); len(w.last.Cancel) != 0 {
		t.Errorf("a place in the queue was given up at once: %+v", w.last)
	}
	if w.after(time.Minute); len(w.last.Cancel) != 1 || w.last.Cancel[0].Tag != "0001" {
		t.Errorf("want a's pilot cancelled, got %+v", w.last)
	}
}

func TestPilotsThatComeToNothingAreCancelled(t *testing.T) {
	for reason, c := range map[string]struct {
		state State
		after time.Duration
	}{"waited for more than 24h": {Queued, 25 * time.Hour}, "without joining": {Running, 21 * time.Minute}, "cannot run it": {Stuck, 0}} {
		w := newWorld(sites("a"), api.Demand{Ready: 1})
		w.after(0)
		if w.set("a", c.state); c.after > 0 {
			w.after(time.Second)
		}
		if w.after(c.after); len(w.last.Cancel) != 1 || !strings.Contains(w.last.Cancel[0].Reason, reason) {
			t.Errorf("got %+v, want %q", w.last, reason)
		}
	}
}

func TestAnHourOfRefusals(t *testing.T) {
	w := newWorld(sites("a"), api.Demand{Ready: 240})
	tries := 0
	for range 3600 {
		if w.after(time.Second)["a"] > 0 {
			tries, w.Jobs = tries+1, w.Jobs[:1]
			w.set("a", Refused)
		}
	}
	if tries < 12 || tries > 20 {
		t.Errorf("%d tries in an hour", tries)
	}
	want(t, "after the longest back-off", w.after(maxBackOff), map[string]int{"a": 1})
	w.start("a", api.Pilot{Cpus: 8}, 8)
	want(t, "once a pilot works", w.after(time.Second), map[string]int{"a": 10})
}

func TestFitnessSharesOutThePressure(t *testing.T) {
	w := newWorld(sites("a", "b"), api.Demand{Ready: 480})
	w.after(0)
	w.start("a", api.Pilot{Cpus: 8}, 8)
	w.start("b", api.Pilot{Cpus: 8}, 8)
	w.Demand[0].Ready = 0
	w.after(time.Second)
	w.set("a", Failed)
	w.set("b", Clean)
	w.Demand[0].Ready = 480
	want(t, "a's pilots were killed at work", w.after(time.Second), map[string]int{"a": 3, "b": 18})
}

func TestLimitsHold(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		list := sites("a", "b", "c")
		for i := range list {
			list[i].MaxPilots, list[i].MaxQueued = rapid.IntRange(0, 9).Draw(t, "max_pilots"), rapid.IntRange(1, 5).Draw(t, "max_queued")
		}
		w := newWorld(list, api.Demand{})
		for range 30 {
			w.Demand[0] = api.Demand{
				Ready: rapid.IntRange(0, 500).Draw(t, "ready"), Running: rapid.IntRange(0, 50).Draw(t, "running"),
				RunTime: rapid.SampledFrom([]time.Duration{0, 1, time.Second, 100 * time.Hour}).Draw(t, "run time"),
			}
			site := rapid.SampledFrom(list).Draw(t, "site").Name
			if state := rapid.SampledFrom([]State{Running, Running, Stuck, Clean, Failed}).Draw(t, "state"); state == Running {
				w.start(site, api.Pilot{Cpus: 8}, rapid.IntRange(0, 8).Draw(t, "tasks"))
			} else {
				w.set(site, state)
			}
			w.Closed = []string{rapid.SampledFrom([]string{"", "a"}).Draw(t, "closed")}
			submitted := w.after(time.Duration(rapid.IntRange(0, 600).Draw(t, "seconds")) * time.Second)
			for _, s := range list {
				all, queued := 0, 0
				for _, j := range w.Jobs {
					if j.Site == s.Name {
						if all++; j.State == Queued {
							queued++
						}
					}
				}
				if all > s.MaxPilots || queued > s.MaxQueued || (submitted[s.Name] > 0 && (w.Closed[0] == s.Name || w.Demand[0].Ready == 0)) {
					t.Fatalf("%s has %d pilots, %d of them queued, after %+v", s.Name, all, queued, w.last)
				}
			}
		}
	})
}
