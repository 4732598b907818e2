// Package sim runs gaggle's own cores against a virtual clock, network and disks.
// A run is a function of its Options, so any failure can be replayed.
package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/sim/internal/baseline"
	"github.com/gaggle-sched/gaggle/sim/internal/measure"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
)

// Options describes a run as `gaggle sim` does. A name or count left zero takes its default.
type Options struct {
	// Scheduler is gaggle, paper, centralized or pre-dht.
	Scheduler string
	// Workflow is chain, split, merge, independent, or random for a pool and jobs drawn from the seed.
	Workflow             string
	Pilots, Tasks, Sites int
	// Scenario is the path of a file that replaces the four above.
	Scenario string
	Seed     uint64
	// Faults is none, churn or all.
	Faults string

	// Each of these may be nil. Warn is told where the run departs from what was
	// asked for, and Log what the cores note and what the faults do.
	Warn, Log func(string)
	Progress  func(Progress)
}

// Progress is how far a run or a report has come, in tasks and in simulated time.
type Progress struct {
	Done, Total int
	Time        time.Duration
}

// Result is what a run measured.
type Result = measure.Result

const (
	ownScheduler   = "gaggle"
	randomWorkflow = "random"
	// Churn is pilots that leave, die and freeze. All adds the network, the queue, clocks and users.
	noFaults, churn, allFaults = "none", "churn", "all"
)

// Run simulates until all work has ended, or until an invariant is broken, which
// the result tells. Only bad input or the end of ctx is an error.
func Run(ctx context.Context, options Options) (*Result, error) {
	s, err := options.prepare()
	if err != nil {
		return nil, err
	}
	if options.Scheduler != ownScheduler {
		return baseline.Run(ctx, options.Scheduler, s, scenario.Shapes[options.Workflow], options.Seed, func(done int, at time.Duration) {
			if options.Progress != nil {
				options.Progress(Progress{done, options.Tasks, at})
			}
		})
	}
	w, err := newWorld(s, options)
	if err != nil {
		return nil, err
	}
	return w.run(ctx)
}

// prepare fills in the defaults, and returns a scenario that can finish.
func (o *Options) prepare() (s *scenario.Scenario, err error) {
	givesCounts := o.Pilots != 0 || o.Tasks != 0 || o.Sites != 0
	if o.Scenario != "" && (o.Workflow != "" || givesCounts) {
		return nil, errors.New("a scenario file gives the sites and the jobs: leave out --workflow, --pilots, --tasks and --sites")
	}
	if err := errors.Join(
		choose(&o.Scheduler, "scheduler", append([]string{ownScheduler}, baseline.Names...)...),
		choose(&o.Workflow, "workflow", "chain", "split", "merge", "independent", randomWorkflow),
		choose(&o.Faults, "choice of faults", noFaults, churn, allFaults),
		within(o.Pilots, "pilots", scenario.MaxPilots), within(o.Tasks, "tasks", scenario.MaxTasks), within(o.Sites, "sites", scenario.MaxSites),
	); err != nil {
		return nil, err
	}
	if o.Workflow != randomWorkflow {
		o.Pilots = cmp.Or(o.Pilots, max(100, o.Sites))
		o.Tasks = cmp.Or(o.Tasks, 300)
		o.Sites = cmp.Or(o.Sites, min(2, o.Pilots))
	}
	isPaperExperiment := o.Scenario == "" && o.Workflow != randomWorkflow && o.Faults == noFaults
	switch {
	case o.Scheduler != ownScheduler && (!isPaperExperiment || o.Log != nil):
		return nil, fmt.Errorf("the baseline %s models only the paper's experiments: --scenario, --faults, --log and --workflow random need --scheduler gaggle", o.Scheduler)
	case o.Pilots > 0 && o.Sites > o.Pilots:
		return nil, fmt.Errorf("%d sites need at least as many pilots, not %d", o.Sites, o.Pilots)
	case o.Scenario != "":
		if s, err = scenario.Load(o.Scenario); err != nil {
			return nil, err
		}
	case o.Workflow == randomWorkflow:
		s = scenario.Random(o.Seed, o.Pilots, o.Tasks, o.Sites)
	default:
		s = scenario.Paper(o.Workflow, o.Pilots, o.Tasks, o.Sites)
	}
	for _, note := range s.Notes {
		if o.Warn != nil {
			o.Warn(note)
		}
	}
	return s, s.Check()
}

// choose takes the first choice for the default.
func choose(value *string, what string, choices ...string) error {
	*value = cmp.Or(*value, choices[0])
	if !slices.Contains(choices, *value) {
		last := len(choices) - 1
		return fmt.Errorf("%.40q is not a %s: use %s or %s", *value, what, strings.Join(choices[:last], ", "), choices[last])
	}
	return nil
}

func within(count int, what string, most int) error {
	if count < 0 || count > most {
		return fmt.Errorf("a run has from 1 to %d %s, not %d", most, what, count)
	}
	return nil
}

var plainWord = regexp.MustCompile(`^[\w./-]+$`)

// Command returns the shell command that repeats the run.
func (o Options) Command() string {
	words := []string{"gaggle", "sim"}
	for _, flag := range [][2]string{
		{"scheduler", o.Scheduler}, {"scenario", o.Scenario}, {"workflow", o.Workflow}, {"pilots", given(o.Pilots)},
		{"tasks", given(o.Tasks)}, {"sites", given(o.Sites)}, {"faults", o.Faults}, {"seed", fmt.Sprint(o.Seed)},
	} {
		if value := flag[1]; plainWord.MatchString(value) {
			words = append(words, "--"+flag[0], value)
		} else if value != "" {
			words = append(words, "--"+flag[0], "'"+strings.ReplaceAll(value, "'", `'\''`)+"'")
		}
	}
	return strings.Join(words, " ")
}

func given(count int) string {
	if count == 0 {
		return ""
	}
	return fmt.Sprint(count)
}
