package sim

import (
	"fmt"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// blamed is a run's result, with what its queue decided on the way.
type blamed struct {
	*Result
	// goodAside and brokenAside count the pilots that were ever set aside.
	goodAside, brokenAside int
}

func runBlamed(t *testing.T, text string, seed uint64) blamed {
	t.Helper()
	options := written(t, text)
	options.Seed = seed
	s, err := options.prepare()
	if err != nil {
		t.Fatal(err)
	}
	w, err := newWorld(s, options)
	if err != nil {
		t.Fatal(err)
	}
	aside := map[api.PilotID]bool{}
	w.tamper.command = func(c *state.Command) {
		if c.Schedule != nil && c.Schedule.Review != nil {
			for _, broken := range c.Schedule.Review.Broken {
				aside[broken.Pilot] = true
			}
		}
	}
	result, err := w.run(t.Context())
	if err != nil || len(result.Violations) > 0 {
		t.Fatalf("seed %d: %v, %+v", seed, err, result)
	}
	b := blamed{Result: result}
	for id := range aside {
		if w.pilots[id].broken {
			b.brokenAside++
		} else {
			b.goodAside++
		}
	}
	return b
}

// blameSeeds is a few by default, and grows with -seeds.
func blameSeeds() uint64 { return max(*seeds/10, 1) }

func TestBrokenPilotsFailFewJobsOfOneTask(t *testing.T) {
	const sites = "sites: [{pilots: 40, broken_share: 0.05}, {pilots: 20, cpus: 2, broken_share: 0.05}]\n"
	const jobs = "{tasks: 1, output_size: 1K, run_time: 20s, spread: 0.5, copies: %d, every: %s, user: %s}"
	for name, text := range map[string]string{
		"at once":     sites + "jobs: [" + fmt.Sprintf(jobs, 400, "0s", "ada") + "]",
		"in a stream": sites + "jobs: [" + fmt.Sprintf(jobs, 400, "0.5s", "ada") + "]",
		"four users": sites + "jobs: [" + fmt.Sprintf(jobs, 100, "1s", "ada") + "," + fmt.Sprintf(jobs, 100, "1s", "bo") + "," +
			fmt.Sprintf(jobs, 100, "1s", "cy") + "," + fmt.Sprintf(jobs, 100, "1s", "di") + "]",
		"short lives": "sites: [{pilots: 40, broken_share: 0.05, lifetime: 2m}]\njobs: [" + fmt.Sprintf(jobs, 400, "0s", "ada") + "]",
	} {
		t.Run(name, func(t *testing.T) {
			var failed, all, starts, aside int
			for seed := range blameSeeds() {
				r := runBlamed(t, text, seed)
				if 100*r.TasksFailed > r.TasksDone+r.TasksFailed || r.goodAside > 0 || r.brokenAside == 0 {
					t.Errorf("seed %d: %d tasks failed; %d good and %d broken pilots were set aside", seed, r.TasksFailed, r.goodAside, r.brokenAside)
				}
				failed += r.TasksFailed
				all += r.TasksDone + r.TasksFailed
				starts += r.Starts
				aside += r.brokenAside
			}
			t.Logf("%d seeds: %d of %d tasks failed for good, in %d starts; %d broken pilots were set aside", blameSeeds(), failed, all, starts, aside)
		})
	}
}

func TestWorkThatFailsEverywhereSetsNoPilotAside(t *testing.T) {
	const good = "{tasks: 100, output_size: 1K, run_time: 20s, spread: 0.5}"
	for name, jobs := range map[string]string{
		"one job":               "{tasks: 200, run_time: 1s, spread: 0.9, failures: 1}",
		"one job beside others": good + ", {at: 30s, tasks: 200, run_time: 1s, spread: 0.9, failures: 1}",
		"jobs of one task":      good + ", {at: 30s, tasks: 1, copies: 200, run_time: 1s, spread: 0.9, failures: 1}",
	} {
		t.Run(name, func(t *testing.T) {
			extra := 0
			for seed := range blameSeeds() {
				r := runBlamed(t, "sites: [{pilots: 20}, {pilots: 10, cpus: 2}]\njobs: ["+jobs+"]", seed)
				again := r.Starts - r.TasksDone - r.TasksFailed
				if r.TasksFailed != 200 || r.goodAside > 0 || again > 10 {
					t.Errorf("seed %d: %d tasks failed, %d ran again, and %d pilots were set aside", seed, r.TasksFailed, again, r.goodAside)
				}
				extra += again
			}
			t.Logf("%d seeds: %d of %d failed tasks ran again", blameSeeds(), extra, 200*blameSeeds())
		})
	}
}
