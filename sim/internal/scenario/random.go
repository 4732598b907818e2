package scenario

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// Random draws a small pool and its jobs, to look for faults in the cores. Counts
// left zero are drawn too. Each feature is absent from most draws, since one that
// is always there can hide what another would show.
func Random(seed uint64, pilots, tasks, sites int) *Scenario {
	r := rand.New(rand.NewPCG(seed, 1))
	pilots = cmp.Or(pilots, max(sites, oneOf(r, 1, 3, 3, 8, 8, 14, 24, 40)))
	tasks = cmp.Or(tasks, min(120, 10*pilots+r.IntN(20)))
	s := defaultPool()
	s.QueueRoundTrip = oneOf(r, time.Millisecond, 50*time.Millisecond, 300*time.Millisecond)
	s.Commit = oneOf(r, 2*time.Millisecond, 2*time.Millisecond, 80*time.Millisecond)
	s.addSites(pilots, cmp.Or(sites, min(pilots, 1+r.IntN(3))))
	runTime := oneOf(r, 300*time.Millisecond, 5*time.Second, 15*time.Second, 15*time.Second, time.Minute)
	for i := range s.Sites {
		site := &s.Sites[i]
		site.Cpus = oneOf(r, 1, 1, 3, 8)
		site.GPUs = oneOf(r, 0, 0, 2)
		site.CacheBytes = oneOf[int64](r, 20<<30, 25e6)
		site.Slowest = oneOf(r, 1, 0.5)
		site.Attributes = map[string]string{"Rack": fmt.Sprint(i)}
		site.Lifetime = oneOf(r, 0, 0, 0, 6*runTime+time.Minute)
	}
	jobs := min(tasks, oneOf(r, 1, 1, 2, 4))
	for i := range jobs {
		work := Work{RunTime: runTime, Spread: oneOf(r, 0, 0.25, 0.9), OutputBytes: 10e6, URLBytes: 10e6, Failures: oneOf(r, 0, 0, 0.2)}
		job := s.generate(oneOf(r, "chain", "split", "merge", "independent"), (tasks+jobs-1-i)/jobs, work)
		job.At = time.Duration(r.Int64N(int64(40 * time.Second)))
		job.Owner = oneOf(r, "ada", "bo", "cy")
		for k := range job.Job.Steps {
			varyStep(r, &job, k, &s.Sites[r.IntN(len(s.Sites))])
		}
		s.Jobs = append(s.Jobs, job)
	}
	s.adapt(seed, runTime)
	s.addNodes(seed)
	s.addUses(seed)
	s.Notes = nil
	return s
}

// varyStep gives a step demands that the site, at least, can meet.
func varyStep(r *rand.Rand, job *Job, index int, site *Site) {
	step := &job.Job.Steps[index]
	step.Retries = oneOf(r, 0, 2, 20)
	for _, vary := range []func(){
		func() { step.Needs.Cpus = 1 + r.IntN(site.Cpus) },
		func() { step.Needs.Cpus = site.Cpus },
		func() {
			step.Needs.GPUs = min(site.GPUs, 1)
			step.Needs.GPUShare = float64(step.Needs.GPUs) * []float64{0.25, 0, 0.6}[index%3]
		},
		func() { step.Needs.MemoryBytes = site.MemoryBytes / int64(1+r.IntN(3)) },
		func() { step.Needs.Time = 2*job.Steps[index].Longest() + time.Second },
		func() { step.Requirements = "TARGET.Rack == " + site.Attributes["Rack"] },
		func() { step.Rank = "TARGET.Speed" },
		func() { step.Sites = []string{site.Name} },
		func() { step.Priority = r.IntN(3) },
		func() { step.MaxRunning = 2 + r.IntN(6) },
		func() { step.Inputs = append(step.Inputs, api.Input{From: "https://storage.example/common"}) },
		func() {
			if index > 0 {
				step.After = []string{job.Job.Steps[index-1].Name}
			}
		},
	} {
		if r.IntN(6) == 0 {
			vary()
		}
	}
}

// addNodes gives a quarter of the random scenarios steps with nodes, and some of their
// sites batch jobs of several. It draws from a source of its own, and so leaves the other draws alone.
func (s *Scenario) addNodes(seed uint64) {
	r := rand.New(rand.NewPCG(seed, 4))
	if r.IntN(4) > 0 {
		return
	}
	// Every site can form any gang, so a step can run wherever it could before.
	most := 5
	for i := range s.Sites {
		site := &s.Sites[i]
		if nodes := 2 + r.IntN(3); site.Pilots%nodes == 0 && r.IntN(2) == 0 {
			site.Nodes = nodes
		}
		most = min(most, cmp.Or(site.Nodes, site.Pilots))
		if site.Lifetime > 0 && site.Nodes == 0 {
			// Its pilots come to end at different times, and only the youngest have enough time in common.
			most = min(most, max(site.Pilots/4, 1))
		}
	}
	sitesComeAndGo := len(s.Sites) > 1 && slices.ContainsFunc(s.Sites, func(site Site) bool { return site.Lifetime > 0 })
	makesTemp := func(step api.Step) bool {
		return slices.ContainsFunc(step.Outputs, func(output api.Output) bool { return output.Temp })
	}
	for i := range s.Jobs {
		if sitesComeAndGo && slices.ContainsFunc(s.Jobs[i].Job.Steps, makesTemp) {
			continue // a site that often has no gang with time left looks like one that can never make the files again
		}
		for k := range s.Jobs[i].Job.Steps {
			step := &s.Jobs[i].Job.Steps[k]
			needsOnePilot := step.Split != nil || step.Adapt.Backup || step.Adapt.RankGain > 0
			if !needsOnePilot && r.IntN(3) > 0 {
				step.Needs.Nodes = 1 + r.IntN(most)
			}
		}
	}
}

// addUses gives a fifth of the random scenarios limits and resources, which every site has enough of.
// It draws from a source of its own, and so leaves the other draws alone.
func (s *Scenario) addUses(seed uint64) {
	r := rand.New(rand.NewPCG(seed, 5))
	if r.IntN(5) > 0 {
		return
	}
	s.Limits = "db=3,solver=5"
	for i := range s.Sites {
		s.Sites[i].Resources = "fpga=2"
	}
	for i := range s.Jobs {
		for k := range s.Jobs[i].Job.Steps {
			s.Jobs[i].Job.Steps[k].Needs.Uses = oneOf[api.Amounts](r, "", "solver=1", "solver=4", "db=1,solver=2", "db=1,fpga=1", "fpga=2")
		}
	}
}
