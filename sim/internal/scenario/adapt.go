package scenario

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// adapt gives half of the random scenarios work that adapts. It has a source of
// its own, so that the other half are as they would be without it.
func (s *Scenario) adapt(seed uint64, runTime time.Duration) {
	r := rand.New(rand.NewPCG(seed, 2))
	if r.IntN(2) == 0 {
		return
	}
	// Where pilots leave with nobody to take them over, temp files may never all be there at once.
	lasting := !slices.ContainsFunc(s.Sites, func(site Site) bool { return site.Lifetime > 0 && site.Pilots < 3 })
	for i := range s.Jobs {
		job := &s.Jobs[i]
		if r.IntN(3) > 0 {
			job.stream(r, runTime)
			site := &s.Sites[r.IntN(len(s.Sites))]
			for k := range job.Job.Steps {
				varyStep(r, job, k, site)
			}
		}
		for k := range job.Job.Steps {
			adaptStep(r, job, k, runTime, lasting)
		}
	}
	s.addRestarts(seed, runTime)
}

// addRestarts has some steps pass their memory limit, and some exit with their checkpoint
// code. All can finish. It draws from a source of its own, and so leaves the other draws alone.
func (s *Scenario) addRestarts(seed uint64, runTime time.Duration) {
	r := rand.New(rand.NewPCG(seed, 3))
	pilotMemory := s.Sites[0].MemoryBytes // the same at every site
	for i := range s.Jobs {
		job := &s.Jobs[i]
		for k := range job.Job.Steps {
			step := &job.Job.Steps[k]
			work := &job.Steps[k]
			if r.IntN(4) == 0 {
				step.Needs.MemoryBytes = pilotMemory / oneOf[int64](r, 3, 8)
				step.Adapt.MaxMemoryBytes = pilotMemory
				work.MemoryBytes = pilotMemory / oneOf[int64](r, 1, 2)
			}
			if len(step.Adapt.Checkpoint) > 0 && r.IntN(2) == 0 {
				step.Adapt.CheckpointExit = 85
				work.ExitAfter = work.Startup + runTime/2
			}
		}
	}
}

// stream replaces a job's steps with a source, which may be split, up to two steps for each file, and one that gathers.
func (j *Job) stream(r *rand.Rand, runTime time.Duration) {
	work := j.Steps[0]
	size := 1 + j.Tasks/6
	work.OutputBytes = 1e5 // a pilot must live to gather them all
	j.Place = "stream"
	j.Generated = false
	j.Steps = nil
	j.Job.Steps = nil
	add := func(step api.Step, work Work) {
		step.Args = []string{step.Name}
		j.Job.Steps = append(j.Job.Steps, step)
		j.Steps = append(j.Steps, work)
	}
	source := work
	stages := []string{"b", "c"}[:r.IntN(3)]
	if r.IntN(2) == 0 {
		items := oneOf[int64](r, 1, 50, 1_000_000)
		if len(stages) > 0 {
			items = min(items, 50) // each chunk is followed by whole tasks
		}
		source.RunTime = time.Duration(min(int64(size), items)) * runTime / time.Duration(items)
		source.Startup = oneOf(r, 0, runTime/10)
		step := api.Step{Name: "make", Split: &api.Split{Over: api.Range{First: 7, Last: 6 + items}, Target: runTime}, Outputs: []api.Output{{Name: "${i}-${first}.a"}}}
		step.For = []api.Axis{counting("i", oneOf(r, 1, 1, 2))}
		add(step, source)
	} else {
		source.Files = 3
		add(api.Step{Name: "make", For: []api.Axis{counting("i", size)}, Outputs: []api.Output{{Name: "${i}-*.a"}}}, source)
	}
	glob := "*.a"
	for _, name := range stages {
		add(api.Step{Name: name, Each: &api.Each{Var: "f", Glob: glob}, Outputs: []api.Output{{Name: "${f}." + name}}}, work)
		glob = "*." + name
	}
	add(api.Step{Name: "gather", Inputs: []api.Input{{From: glob}}, Outputs: []api.Output{{Name: "all"}}}, work)
}

func adaptStep(r *rand.Rand, job *Job, index int, runTime time.Duration, lasting bool) {
	step := &job.Job.Steps[index]
	work := &job.Steps[index]
	if step.Split != nil {
		step.Needs.Time = 0 // it was drawn for one item
	}
	if r.IntN(3) == 0 {
		step.Adapt.Checkpoint = []string{"checkpoint"}
		work.CheckpointEvery = oneOf(r, 0, runTime/4)
	}
	if r.IntN(4) == 0 {
		step.Adapt.Backup = true
		step.MaxRunning = 0
		work.Stragglers = oneOf(r, 0, 0.1)
	}
	if r.IntN(5) == 0 {
		step.Rank = "TARGET.Speed"
		step.Adapt.RankGain = 0.1
	}
	if r.IntN(8) == 0 {
		step.Adapt.MinProgress = 0.2
		step.Adapt.Per = runTime / 3
	}
	// Temp files cannot leave their site, so a step that is bound to one makes none.
	namesNoSite := len(step.Sites) == 0 && step.Requirements == ""
	fitsEverySite := step.Needs.Cpus <= 1 && step.Needs.GPUs == 0
	runsAnywhere := namesNoSite && fitsEverySite
	mayMakeTemp := lasting && runsAnywhere && step.Name != "gather"
	if r.IntN(3) == 0 && mayMakeTemp {
		step.Outputs[0].Temp = true
	}
}
