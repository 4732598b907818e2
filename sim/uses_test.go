package sim

import (
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestTasksThatUseLimitsAndResourcesFinishThroughFaults(t *testing.T) {
	options := written(t, `limits: {solver: 4, db: 2}
sites:
  - {name: a, pilots: 3, cpus: 4, resources: {fpga: 2}}
  - {name: b, pilots: 3, cpus: 2, factory: {}}
jobs:
  - {tasks: 30, run_time: 10s, user: ada, uses: {solver: 1}}
  - {tasks: 4, run_time: 20s, user: bo, uses: {solver: 4, db: 1}, cpus: 2}
  - {tasks: 20, run_time: 10s, user: cy, uses: {fpga: 1}}
  - {tasks: 6, run_time: 10s, user: cy, uses: {fpga: 2, db: 1}}
  - {tasks: 40, run_time: 30s, user: dee}
`)
	for seed := *firstSeed; seed < *firstSeed+*seeds/3; seed++ {
		options.Seed = seed
		options.Faults = []string{allFaults, churn, allFaults, noFaults}[seed%4]
		if r := run(t, options); r.TasksDone != 100 {
			t.Errorf("seed %d: %d tasks are done", seed, r.TasksDone)
		}
	}
}

func TestTheCheckersCatchUsesThatAreNotCounted(t *testing.T) {
	for uses, says := range map[api.Amounts]string{"solver=1": "its limit is 2", "fpga=1": "it offers 1"} {
		s := scenario.Paper("independent", 16, 8, 1)
		s.Limits = "solver=2"
		s.Sites[0].Cpus = 2
		s.Sites[0].Resources = "fpga=1"
		first(s).Needs.Uses = uses
		w, err := newWorld(s, Options{Seed: 1, Faults: noFaults})
		if err != nil {
			t.Fatal(err)
		}
		queueGets(func(step *api.Step) { step.Needs.Uses = "" })(w)
		result, err := w.run(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		if !slices.ContainsFunc(result.Violations, func(v string) bool { return strings.Contains(v, says) }) {
			t.Errorf("got %q, want %q", result.Violations, says)
		}
	}
}
