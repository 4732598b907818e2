package scenario

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// A run's cost is in heartbeats, so it grows with its pilots and its length.
	// MaxPilotSeconds is ten times that of 100,000 pilots and a million tasks.
	MaxPilotSeconds = 2.5e9
	// A site's master and deputies send as many heartbeats as sitePilots other pilots do.
	sitePilots = 100
)

// Weight is the pilot-seconds that one simulated second costs.
func Weight(pilots, sites int) float64 { return float64(pilots + sitePilots*(sites+1)) }

// Ad returns the attributes of a pilot of this site.
func (s *Site) Ad(name string, speed float64) *classad.Ad {
	ad := new(classad.Ad)
	ad.Set("Name", classad.String(name))
	ad.Set("Site", classad.String(s.Name))
	ad.Set("Arch", classad.String("X86_64"))
	ad.Set("OpSys", classad.String("LINUX"))
	ad.Set("Cpus", classad.Int(int64(s.Cpus)))
	ad.Set("GPUs", classad.Int(int64(s.GPUs)))
	ad.Set("Memory", classad.Int(s.MemoryBytes>>20))
	ad.Set("Disk", classad.Int(s.DiskBytes>>10))
	ad.Set(version.LevelAttribute, classad.Int(version.Level))
	ad.Set("Speed", classad.Real(speed))
	for _, key := range slices.Sorted(maps.Keys(s.Attributes)) {
		if expr, err := classad.Parse(s.Attributes[key]); err == nil { // the reader has checked it
			ad.SetExpr(key, expr)
		}
	}
	return ad
}

// Check refuses a scenario that could never finish, or not in reasonable time.
func (s *Scenario) Check() error {
	for i := range s.Jobs {
		job := &s.Jobs[i]
		for k := range job.Job.Steps {
			step := &job.Job.Steps[k]
			took, err := s.quickest(job.Owner, step, &job.Steps[k])
			if err != nil {
				return fmt.Errorf("%s: no pilot can run step %s: %w", job.Place, step.Name, err)
			}
			if err := s.checkLength(job.At.Seconds() + took.Seconds()); err != nil {
				return fmt.Errorf("%s: for one task of step %s, %w", job.Place, step.Name, err)
			}
		}
	}
	var work, speed float64
	for i := range s.Jobs {
		job := &s.Jobs[i]
		least := slices.MinFunc(job.Steps, func(a, b Work) int { return int(a.RunTime - b.RunTime) })
		work += float64(job.Tasks) * least.RunTime.Seconds()
		for k := range job.Job.Steps {
			if split := job.Job.Steps[k].Split; split != nil {
				work += float64(split.Over.Last-split.Over.First) * job.Steps[k].RunTime.Seconds()
			}
		}
	}
	for i := range s.Sites {
		speed += float64(s.Sites[i].Pilots*s.Sites[i].Cpus) * s.Sites[i].Fastest
	}
	if err := s.checkLength(work / speed); err != nil {
		return fmt.Errorf("%s: for all tasks, %w", s.Jobs[0].Place, err)
	}
	return nil
}

// checkLength refuses a run of so many seconds if it costs too much to simulate.
// It leaves out a factory's pilots, which are there only while there is work.
func (s *Scenario) checkLength(seconds float64) error {
	pilots := 0
	sites := 0
	for i := range s.Sites {
		if s.Sites[i].Factory == nil {
			pilots += s.Sites[i].Pilots
			sites++
		}
	}
	const day = 24 * 60 * 60
	if most := MaxPilotSeconds / Weight(pilots, sites); seconds > most {
		return fmt.Errorf("the run would last %.1f days, and a pool of this size is simulated for %.1f at most: use less or shorter work", seconds/day, most/day)
	}
	return nil
}

// quickest returns the least time in which some site does a step's longest task.
func (s *Scenario) quickest(owner string, step *api.Step, work *Work) (time.Duration, error) {
	const mostReasons = 4
	class := s.Class(owner, step)
	for name, amount := range step.Needs.Uses.All() {
		if limit, isLimit := s.Limits.Of(name); isLimit && amount > limit {
			return 0, fmt.Errorf("a task uses %d of %s, and `limits` has %d", amount, name, limit)
		}
	}
	var reasons []string
	var took []time.Duration
	for i := range s.Sites {
		site := &s.Sites[i]
		if reason := site.whyCannotRun(class, step, work); reason == "" {
			took = append(took, site.LeastWait+time.Duration(float64(work.Longest())/site.Fastest)+Transfer(work.OutputBytes, min(site.LinkBandwidth, site.StorageBandwidth)))
		} else if len(reasons) < mostReasons {
			reasons = append(reasons, "at "+site.Name+", "+reason)
		}
	}
	if len(took) == 0 {
		return 0, fmt.Errorf("%s", strings.Join(reasons, "; "))
	}
	return slices.Min(took), nil
}

// whyCannotRun says why the site's pilots cannot run a step, or returns "" if they can.
func (s *Site) whyCannotRun(class *matcher.Class, step *api.Step, work *Work) string {
	const wallMargin = 30 * time.Second // the most by which a pilot leaves early
	now := time.Unix(0, 0)
	life := s.Lifetime - min(s.Lifetime/10, wallMargin)
	pilot := api.Pilot{Cpus: s.Cpus, GPUs: s.GPUs, MemoryBytes: s.MemoryBytes, DiskBytes: s.DiskBytes, Resources: s.Resources}
	bidder := matcher.Bidder{Resources: matcher.Offered(&pilot), Containers: true, Ad: s.Ad("pilot", s.Fastest)}
	if life > 0 {
		bidder.Ends = now.Add(life)
	}
	accepts := func(speed float64) bool {
		bidder.Ad = s.Ad("pilot", speed)
		return bidder.Bid(class, now, 0).Verdict != matcher.Declines
	}
	took := time.Duration(float64(work.Longest()) / s.Fastest)
	switch lacking := bidder.Lacks(class, now); {
	case s.Broken != "":
		return "the pilots are broken"
	case len(step.Sites) > 0 && !slices.Contains(step.Sites, s.Name):
		return "the step's `sites` keeps it out"
	case lacking == "require_gpus":
		return "too few of a pilot's GPUs meet `require_gpus` (a site's `attributes` can describe them in " + api.GPUsAttribute + ")"
	case lacking == "uses":
		return "neither `limits` nor the site's `resources` covers its `uses`"
	case lacking != "":
		return "a pilot lacks the " + lacking
	case step.Needs.Nodes > cmp.Or(s.Nodes, s.Pilots):
		return fmt.Sprintf("a task needs %d nodes, and no more than %d pilots can work together", step.Needs.Nodes, cmp.Or(s.Nodes, s.Pilots))
	case life > 0 && took >= life && len(step.Adapt.Checkpoint) == 0:
		return fmt.Sprintf("a task takes up to %v and a pilot works for %v", took, life)
	case step.Needs.Time > 0 && took > step.Needs.Time:
		return fmt.Sprintf("a task takes up to %v and its `time` is %v", took, step.Needs.Time)
	case step.Requirements != "" && !accepts(s.Fastest) && !accepts(s.Slowest):
		return fmt.Sprintf("a pilot does not meet %.200s (a site's `attributes` can add what is missing)", step.Requirements)
	}
	return ""
}

// Class returns a step's class as the queue offers it.
func (s *Scenario) Class(owner string, step *api.Step) *matcher.Class {
	class := step.Class(owner)
	for name := range s.Limits.All() {
		class.Limits = append(class.Limits, name)
	}
	return matcher.Compile(class)
}
