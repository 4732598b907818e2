package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// siteFault is the way in which the site named "broken" fails.
type siteFault string

const (
	pilotsExit       siteFault = "exits"
	pilotsNeverStart siteFault = "never-starts"
	// A scenario file cannot ask for these two, so the test applies them to the world.
	refusesJobs siteFault = "refuses"
	pilotsIdle  siteFault = "idles"

	brokenSiteIndex = 1
)

// factoryDay is a day's varying load on ten sites that a factory supplies.
type factoryDay struct {
	seed  uint64
	fault siteFault
	cpus  int // of each pilot
	hours int // for which jobs arrive, around noon
}

func (d factoryDay) length() time.Duration { return time.Duration(d.hours) * time.Hour }

// scenario returns the day as a scenario file. Batch waits range from half a minute to an hour.
// Jobs have 50 to 1,000 tasks (fewer for small pilots) of 2 to 30 minutes. 1.2 arrive in an hour at night, and 6.8 at noon.
func (d factoryDay) scenario() string {
	var file strings.Builder
	file.WriteString("sites:\n")
	for i, wait := range []int{30, 45, 60, 120, 300, 600, 900, 1800, 2700, 3600} {
		name := fmt.Sprint("s", i)
		broken := ""
		if i == brokenSiteIndex {
			name = "broken"
			if d.fault == pilotsExit || d.fault == pilotsNeverStart {
				broken = "broken: " + string(d.fault)
			}
		}
		fmt.Fprintf(&file, "- {name: %s, pilots: %d, cpus: %d, batch_wait: %ds..%ds, lifetime: 4h, attributes: {Sound: true}, factory: {idle_exit: 1m}, %s}\n",
			name, 200/max(d.cpus, 8), d.cpus, wait/2, wait*3/2, broken)
	}
	file.WriteString("jobs:\n")
	random := rand.New(rand.NewPCG(d.seed, 0))
	const step = 30 * time.Second
	for at := time.Duration(0); at < d.length(); at += step {
		sinceNoon := at - d.length()/2
		perHour := 4 + 2.8*math.Cos(2*math.Pi*sinceNoon.Hours()/24)
		if random.Float64() < perHour*step.Hours() {
			tasks := (50 + random.IntN(951)) * min(d.cpus, 8) / 8
			fmt.Fprintf(&file, "- {at: %s, tasks: %d, run_time: %dm, spread: 0.5, output_size: 0}\n", at, tasks, 2+random.IntN(29))
		}
	}
	return file.String()
}

// dayFigures is what a day showed.
type dayFigures struct {
	*Result
	tasks int
	// idlePilots is the share of the pilots' time in which they ran no task at all.
	idlePilots float64
	// meanWait is from a job's submission to the start of a task.
	meanWait time.Duration
	// endedAt is when the last pilot left, and batchJobsLeft counts those still queued or running then.
	endedAt       time.Duration
	batchJobsLeft int
}

func (d factoryDay) run(t *testing.T) dayFigures {
	t.Helper()
	options := written(t, d.scenario())
	options.Seed = d.seed
	s, err := options.prepare()
	if err != nil {
		t.Fatal(err)
	}
	if d.fault == pilotsIdle {
		for i := range s.Jobs {
			s.Jobs[i].Job.Steps[0].Requirements = "TARGET.Sound"
		}
	}
	w, err := newWorld(s, options)
	if err != nil {
		t.Fatal(err)
	}
	broken := w.sites[brokenSiteIndex]
	if d.fault == pilotsIdle {
		// The factory has been told otherwise, so the pilots join, take no task, and leave cleanly.
		broken.Attributes = map[string]string{"Sound": "false"}
	}

	var alive, idle, waiting int // sums over all rounds, of pilots and of tasks
	var afterRound func()
	afterRound = func() {
		w.after(factoryRound, afterRound)
		if d.fault == refusesJobs {
			refuseSubmissions(w, broken)
		}
		for _, site := range w.sites {
			for _, p := range site.pilots {
				alive++
				if len(p.runs) == 0 {
					idle++
				}
			}
		}
		for _, job := range w.submitted {
			waiting += job.Tasks
		}
		waiting -= w.tally.done + w.tally.running
	}
	w.after(time.Millisecond, afterRound)

	result, err := w.run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if len(result.Violations) > 0 {
		t.Error(result.Violations[0])
	}
	figures := dayFigures{
		Result: result, tasks: s.Tasks(), endedAt: w.now,
		idlePilots: float64(idle) / float64(alive),
		meanWait:   time.Duration(waiting) * factoryRound / time.Duration(s.Tasks()),
	}
	for _, job := range w.supply.jobs {
		if job.State == policy.Queued || job.State == policy.Running {
			figures.batchJobsLeft++
		}
	}
	return figures
}

// refuseSubmissions refuses the first job that the last round submitted to a site.
// The others are taken back, since a factory submits no more in a round after a refusal.
func refuseSubmissions(w *world, site *siteModel) {
	first := true
	w.supply.jobs = slices.DeleteFunc(w.supply.jobs, func(job *batchJob) bool {
		if job.Site != site.Name || job.State != policy.Queued {
			return false
		}
		job.State = policy.Refused
		if first {
			first = false
			return false
		}
		site.submissions--
		return true
	})
}

func TestTheFactoryIsDeterministic(t *testing.T) {
	if raceDetector {
		long(t) // the detector makes a run far slower
	}
	checkRunsRepeat(t, 1)
}

func TestTheFactoryIsDeterministicForADay(t *testing.T) {
	long(t)
	checkRunsRepeat(t, 24)
}

func checkRunsRepeat(t *testing.T, hours int) {
	day := factoryDay{9, pilotsExit, 64, hours}
	if first, second := day.run(t), day.run(t); !reflect.DeepEqual(first, second) {
		t.Errorf("two runs differ: traces %s and %s, with %v and %v", first.TraceHash, second.TraceHash, first.Sites, second.Sites)
	}
}

func TestADayOfSmallPilotsAtTenSites(t *testing.T) {
	if raceDetector {
		long(t) // the detector makes a day far slower
	}
	checkDays(t, factoryDay{5, pilotsExit, 1, 24})
}

func TestADayAtTenSites(t *testing.T) {
	long(t)
	checkDays(t, factoryDay{1, pilotsExit, 8, 24}, factoryDay{2, refusesJobs, 8, 24}, factoryDay{3, pilotsNeverStart, 8, 24}, factoryDay{4, pilotsIdle, 8, 24})
}

func checkDays(t *testing.T, days ...factoryDay) {
	for _, day := range days {
		t.Run(fmt.Sprintf("%s,cpus=%d", day.fault, day.cpus), func(t *testing.T) {
			f := day.run(t)
			all := 0
			for _, site := range f.Sites {
				all += site.Submissions
			}
			broken := f.Sites[brokenSiteIndex]
			t.Logf("%d tasks waited %v on average; %.1f%% of pilot time and %.1f%% of core time idle; %d of %d submissions to the broken site; ended at %v",
				f.TasksDone, f.meanWait.Round(time.Second), 100*f.idlePilots, 100*f.Idle, broken.Submissions, all, f.endedAt)
			if f.idlePilots >= 0.05 {
				t.Error("want under 5% of pilot time idle")
			}
			if broken.Submissions == 0 || 20*broken.Submissions >= all {
				t.Error("want some, but under 5%, of the submissions to go to the broken site")
			}
			if broken.TasksDone > 0 {
				t.Errorf("the broken site did %d tasks", broken.TasksDone)
			}
			if f.meanWait > 30*time.Minute {
				t.Error("want a mean wait of 30 minutes at most")
			}
			if f.TasksDone != f.tasks || f.batchJobsLeft > 0 || f.endedAt > day.length()+6*time.Hour {
				t.Errorf("%d tasks and %d batch jobs are left after %v, want none 6h after the last job arrived", f.tasks-f.TasksDone, f.batchJobsLeft, f.endedAt)
			}
		})
	}
}
