package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// play runs a job file in a scenario, after a breakage if there is one.
func play(t *testing.T, sites, work, job string, breakage breakage) (*world, *Result) {
	t.Helper()
	return playSeed(t, 1, sites, work, job, breakage)
}

func playSeed(t *testing.T, seed uint64, sites, work, job string, breakage breakage) (*world, *Result) {
	t.Helper()
	options := written(t, fmt.Sprintf("sites: [%s]\njobs: [{file: job.yaml, at: 30s, output_size: 1K, %s}]", sites, work), "job.yaml", job)
	options.Seed = seed
	s, err := options.prepare()
	if err != nil {
		t.Fatal(err)
	}
	w, err := newWorld(s, options)
	if err != nil {
		t.Fatal(err)
	}
	if breakage != nil {
		breakage(w)
	}
	r, err := w.run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if breakage == nil && (len(r.Violations) > 0 || r.TasksFailed > 0) {
		t.Errorf("%d tasks failed, and the checkers say %q", r.TasksFailed, r.Violations)
	}
	return w, r
}

// overIdeal returns by how much a run passed its work over the speeds of all its cores.
func overIdeal(t *testing.T, name string, w *world, r *Result, work float64) float64 {
	speed := 0.0
	for _, p := range w.pilots {
		speed += p.speed * float64(p.info.Cpus)
	}
	over := r.Makespan/(work/speed) - 1
	t.Logf("%s: %.1f s in %d tasks, %.1f%% over the ideal %.1f s", name, r.Makespan, r.TasksDone, 100*over, work/speed)
	return over
}

func TestSplitEndsNearTheIdealTime(t *testing.T) {
	for _, c := range []struct {
		name                string
		pilots, cpus, items int // for each core
		item                float64
		target, startup     string
	}{
		{"1000 pilots", 1000, 1, 10_000, 0.1, "5m", "1s"},
		{"8 pilots", 8, 1, 25_000, 0.001, "5s", "10ms"},
		{"a target longer than the job", 8, 1, 25_000, 0.001, "1h", "10ms"},
		{"few items", 8, 1, 25, 1, "5s", "10ms"},
		{"several cores", 6, 4, 10_000, 0.01, "30s", "100ms"},
		{"a slow start", 8, 1, 50_000, 0.01, "2m", "2s"},
	} {
		t.Run(c.name, func(t *testing.T) {
			if c.pilots > 100 {
				long(t)
			}
			cores := c.pilots * c.cpus
			sites, total := strings.Repeat(fmt.Sprintf("{pilots: %d, cpus: %d, speed: 0.1..1},", c.pilots/2, c.cpus), 2), float64(cores*c.items)*c.item
			work := func(seconds float64) string {
				return fmt.Sprintf("run_time: %vs, spread: 0, startup: %s", seconds, c.startup)
			}
			w, r := play(t, sites, work(c.item), fmt.Sprintf("run: x\noutputs: [o-$first]\nsplit: {over: 1..%d, target: %s}", cores*c.items, c.target), nil)
			if over := overIdeal(t, "split", w, r, total); over > 0.1 {
				t.Errorf("split ends %.1f%% after the ideal time", 100*over)
			}
			for _, chunks := range []int{cores, r.TasksDone} {
				w, r := play(t, sites, work(total/float64(chunks)), fmt.Sprintf("run: x\noutputs: [o-$i]\nfor: {i: 1..%d}", chunks), nil)
				overIdeal(t, "equal chunks", w, r, total)
			}
		})
	}
}

func TestChunksGrowToTheirTargetWhenEachIsStartedAgain(t *testing.T) {
	// The step is an hour of the fastest pilot's work, so chunks of the target's length number 60 or more.
	const split = "run: x\noutputs: [o-$first]\nsplit: {over: 1..360000, target: 1m}\n"
	for _, c := range []struct {
		name, job string
		work      func(*scenario.Work)
	}{
		{"for more memory", "memory: 100M\nmax_memory: 1G", func(w *scenario.Work) { w.MemoryBytes = 150 << 20 }},
		{"for more memory, one at a time", "memory: 100M\nmax_memory: 1G\nmax_running: 1", func(w *scenario.Work) { w.MemoryBytes = 150 << 20 }},
		{"at its own wish", "checkpoint: [checkpoint]\ncheckpoint_exit_code: 85", func(w *scenario.Work) { w.ExitAfter = 8 * time.Second }},
		{"on a better pilot", "checkpoint: [checkpoint]\nmax_running: 2\nrank: Speed\nmigrate: {rank_gain: 0.01}", func(*scenario.Work) {}},
	} {
		_, r := play(t, "{pilots: 6, speed: 0.5..1}", "run_time: 10ms, spread: 0, startup: 3s", split+c.job, worksAs(c.work))
		t.Logf("%s: %d chunks in %d starts and %.0f s", c.name, r.TasksDone, r.Starts, r.Makespan)
		if r.TasksDone < 60 || r.TasksDone > 250 || len(r.Violations) > 0 {
			t.Errorf("started again %s, the step has %d chunks: %q", c.name, r.TasksDone, r.Violations)
		}
	}
}

func TestChunksAreSizedForTheTasksThatMayRunAtOnce(t *testing.T) {
	job := "run: x\noutputs: [o-$first]\nsplit: {over: 1..360000, target: 1m}\nmax_running: 2"
	_, r := play(t, "{pilots: 10, cpus: 16, speed: 1..1}", "run_time: 10ms, spread: 0", job, nil)
	if r.TasksDone < 60 || r.TasksDone > 120 {
		t.Errorf("an hour of work with a target of a minute has %d chunks", r.TasksDone)
	}
}

func TestCheckpointsCarryTasksAcrossShortPilots(t *testing.T) {
	w, r := play(t, "{pilots: 5, lifetime: 10m}, {pilots: 5, lifetime: 7m}", "run_time: 1h, spread: 0", "run: x\nfor: {i: 1..10}\ncheckpoint: [checkpoint]", nil)
	if r.Starts < 60 || w.tally.held > 1.02*10*3600 {
		t.Errorf("10 hours of work took %.1f in %d attempts", w.tally.held/3600, r.Starts)
	}
}

func TestATaskLongerThanAnyPilotFailsAfterThree(t *testing.T) {
	_, r := play(t, "{pilots: 1, lifetime: 10m}", "run_time: 1m, spread: 0", "run: x", worksAs(func(w *scenario.Work) { w.RunTime = time.Hour }))
	if r.Starts != 3 || r.TasksFailed != 1 {
		t.Errorf("%d tasks failed after %d starts", r.TasksFailed, r.Starts)
	}
}

func worksAs(change func(*scenario.Work)) breakage {
	return func(w *world) { change(&w.Jobs[0].Steps[0]) }
}

func TestTasksRestartForMemoryAndAtTheirOwnWish(t *testing.T) {
	const (
		grows = "run: x\nmemory: 100M\nmax_memory: 1G"
		exits = "run: x\ncheckpoint: [checkpoint]\ncheckpoint_exit_code: 85"
	)
	for _, c := range []struct {
		name, job      string
		work           func(*scenario.Work)
		starts, failed int
	}{
		{"memory doubles until it is enough", grows, func(w *scenario.Work) { w.MemoryBytes = 300 << 20 }, 3, 0},
		{"memory stops at its cap", grows, func(w *scenario.Work) { w.MemoryBytes = 2 << 30 }, 5, 1},
		{"restarts that save go on", exits, func(w *scenario.Work) { w.ExitAfter = 2 * time.Second }, 120, 0},
		{"restarts that save nothing end", exits, func(w *scenario.Work) { w.ExitAfter = time.Second }, 100, 1},
	} {
		_, r := play(t, "{pilots: 1, speed: 1..1}", "run_time: 119500ms, spread: 0, startup: 1s", c.job, worksAs(c.work))
		if r.Starts != c.starts || r.TasksFailed != c.failed || len(r.Violations) > 0 {
			t.Errorf("%s: %d starts and %d failed, want %d and %d: %q", c.name, r.Starts, r.TasksFailed, c.starts, c.failed, r.Violations)
		}
	}
}

func TestMovesAndBackupsShortenAJob(t *testing.T) {
	const sites = "{pilots: 20, speed: 0.1..1}"
	for key, work := range map[string]string{
		"backup: true\nfor: {i: 1..60}":                                        "run_time: 10s, stragglers: 0.1",
		"migrate: {rank_gain: 0.2}\nfor: {i: 1..20}\nrank: Speed":              "run_time: 2m",
		"migrate: {min_progress: 0.1, per: 10s}\nfor: {i: 1..8}\nrank: -Speed": "run_time: 40s",
	} {
		job := "run: x\ncheckpoint: [checkpoint]\n"
		_, plain, _ := strings.Cut(key, "\n")
		// In any one run, the worst straggler's backup may straggle too.
		var with, without float64
		for seed := range uint64(5) {
			_, plainRun := playSeed(t, seed, sites, work, job+plain, nil)
			_, run := playSeed(t, seed, sites, work, job+key, nil)
			with, without = with+run.Makespan, without+plainRun.Makespan
		}
		if t.Logf("%.40q: %.0f s, and %.0f s without", key, with, without); with > 0.8*without {
			t.Errorf("%q gains too little", key)
		}
	}
}

const pipeline = `steps:
  a: {run: x, for: {i: 1..%d}, temp: ["$i-*.a"]}
  b: {run: x, for: {f: {each: "*.a"}}, outputs: [$f.b], %s}
  c: {run: x, for: {f: {each: "*.b"}}, outputs: [$f.c]}
  gather: {run: x, inputs: ["*.c"], outputs: [all]}
`

func TestBacklogsStayBounded(t *testing.T) {
	for _, bottleneck := range []string{"", "max_running: 2", "gpus: 1"} {
		most := 0
		_, r := play(t, "{pilots: 8}, {pilots: 2, gpus: 1}", "run_time: 2s, files: 5", strings.Replace(fmt.Sprintf(pipeline, 200, bottleneck), "temp", "outputs", 1),
			pilotsDo(func(p *pilot, a *site.Actions) {
				if len(a.Runs) > 0 {
					status, _ := p.world.queue.state.Job(1)
					most = max(most, status.Steps[1].Tasks.Ready, status.Steps[2].Tasks.Ready)
				}
			}))
		if t.Logf("with %q, at most %d of %d files waited", bottleneck, most, (r.TasksDone-201)/2); most > 200 || len(r.Violations)+r.TasksFailed > 0 {
			t.Errorf("the backlog is too long, or the run is faulty: %q", r.Violations)
		}
	}
}

func TestLostTempFilesAreMadeAgain(t *testing.T) {
	w, r := play(t, "{pilots: 6}", "run_time: 10s, files: 3", fmt.Sprintf(pipeline, 20, "after: [a]"), asFaulty(pilotsDo(func(p *pilot, _ *site.Actions) {
		if w := p.world; w.tally.done == 15 && w.tally.pilots == 6 && w.tally.alive == 6 && len(p.temps) > 0 {
			w.after(0, func() { p.die(false) })
		}
	})))
	if w.tally.remade == 0 || len(r.Violations)+r.TasksFailed > 0 {
		t.Errorf("%d tasks ran again and %d failed: %q", w.tally.remade, r.TasksFailed, r.Violations)
	}
}

func runsBecome(change func(*world, *api.Task)) breakage {
	return pilotsDo(func(p *pilot, a *site.Actions) {
		for i := range a.Runs {
			change(p.world, &a.Runs[i].Task)
		}
	})
}

func TestTheAdaptiveCheckersCatchBrokenCores(t *testing.T) {
	const (
		saver  = "run: x\nfor: {i: 1..4}\ncheckpoint: [checkpoint]\n"
		moving = saver + "migrate: {min_progress: 0.9, per: 5s}"
		split  = "run: x\nsplit: {over: 1..40, target: 1m}"
	)
	stream := fmt.Sprintf(pipeline, 4, "")
	var first *api.Checkpoint
	for _, c := range []struct {
		says, job string
		breakage  breakage
	}{
		{"is lost", saver, queueHears(func(_ *world, r *api.Report) {
			for i := range r.Saved {
				r.Saved[i].Files = nil
			}
		})},
		{"stale checkpoint", strings.Replace(saver, "1..4", "1..1", 1), queueHears(func(_ *world, r *api.Report) {
			if len(r.Saved) > 0 && first == nil {
				first = new(r.Saved[0])
			} else if len(r.Saved) > 0 && r.Saved[0].Serial == 3 {
				r.Saved[0].Files = first.Files
			}
		})},
		{"from its last checkpoint", moving, runsBecome(func(_ *world, task *api.Task) { task.Inputs = nil })},
		{"did not keep for it", moving, runsBecome(func(_ *world, task *api.Task) { task.ID.Index = (task.ID.Index + len(task.Inputs)) % 4 })},
		{"another committed chunk", split, runsBecome(func(_ *world, task *api.Task) { task.Env[0] = "first=1" })},
		{"has left out 1 ", split, queueGets(func(s *api.Step) { s.Split = &api.Split{Over: api.Range{First: 2, Last: 40}, Target: s.Split.Target} })},
		{"out of range", split, queueGets(func(s *api.Step) { s.Split = &api.Split{Over: api.Range{First: 1, Last: 41}, Target: s.Split.Target} })},
		{"second task for", stream, runsBecome(func(_ *world, task *api.Task) {
			if task.ID.Step == "c" {
				task.Env[0], task.Inputs[0].Name = "f=one", "one"
			}
		})},
		{"step c has left out", stream, queueGets(func(s *api.Step) {
			if s.Name == "c" {
				s.Each = &api.Each{Var: "f", Glob: "1-*.b"}
			}
		})},
		{"has gathered", stream, runsBecome(func(_ *world, task *api.Task) {
			if task.ID.Step == "gather" {
				task.Inputs = task.Inputs[1:]
			}
		})},
	} {
		t.Run(c.says, func(t *testing.T) {
			const sites, work = "{pilots: 6}", "run_time: 20s, checkpoint_every: 2s, files: 3"
			play(t, sites, work, c.job, nil)
			if _, r := play(t, sites, work, c.job, c.breakage); !slices.ContainsFunc(r.Violations, func(v string) bool { return strings.Contains(v, c.says) }) {
				t.Errorf("the checkers say %q", r.Violations)
			}
		})
	}
}
