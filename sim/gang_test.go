package sim

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestTasksWithNodesFinishThroughFaults(t *testing.T) {
	for _, site := range []string{"pilots: 7", "pilots: 8, nodes: 4", "pilots: 8, nodes: 4, factory: {}"} {
		options := written(t, "sites: [{name: a, cpus: 2, "+site+`}]
jobs:
  - {tasks: 40, run_time: 10s, user: ada}
  - {tasks: 4, nodes: 3, run_time: 20s, user: bo}
  - {tasks: 2, nodes: 4, run_time: 70s, user: cy}
`)
		for seed := *firstSeed; seed < *firstSeed+*seeds/5; seed++ {
			options.Seed = seed
			options.Faults = []string{allFaults, churn, allFaults, noFaults}[seed%4]
			if r := run(t, options); r.TasksDone != 46 {
				t.Errorf("%s, seed %d: %d tasks are done", site, seed, r.TasksDone)
			}
		}
	}
}

func TestTheCheckersCatchBrokenGangs(t *testing.T) {
	killPartner := func(w *world) {
		w.after(40*time.Second, func() {
			for _, p := range slices.Clone(w.sites[0].pilots) {
				if p.partnerOf.usesNodes() {
					p.die(false)
				}
			}
		})
	}
	for says, breakage := range map[string]breakage{
		"needs 2 nodes": queueGets(func(s *api.Step) { s.Needs.Nodes = 1 }),
		"all of which": pilotsDo(func(p *pilot, a *site.Actions) {
			for i := range a.Runs {
				if x := slices.IndexFunc(p.site.pilots, func(other *pilot) bool { return other.partnerOf.usesNodes() }); x >= 0 {
					a.Runs[i].Partners[0].ID = p.site.pilots[x].info.ID
				}
			}
		}),
		"still runs": func(w *world) {
			killPartner(w)
			pilotsDo(func(_ *pilot, a *site.Actions) { a.Stops = nil })(w)
		},
		"own failure": func(w *world) {
			killPartner(w)
			queueHears(func(_ *world, r *api.Report) {
				for i := range r.Outcomes {
					r.Outcomes[i].End = api.Failed
					r.Outcomes[i].Reason = nodeFailure
				}
			})(w)
		},
	} {
		s := scenario.Paper("independent", 16, 8, 1)
		first(s).Needs.Nodes = 2
		s.Jobs[0].Steps[0].RunTime = 5 * time.Minute
		w, err := newWorld(s, Options{Seed: 1, Faults: noFaults})
		if err != nil {
			t.Fatal(err)
		}
		breakage(w)
		result, err := w.run(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		if !slices.ContainsFunc(result.Violations, func(v string) bool { return strings.HasPrefix(v, "gang: ") && strings.Contains(v, says) }) {
			t.Errorf("got %q, want %q", result.Violations, says)
		}
	}
}
