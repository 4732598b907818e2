package sim

import (
	"testing"
	"time"
)

func TestMakersRunOnceWherePilotsCannotReachOneAnother(t *testing.T) {
	const job = `steps:
  make: {for: {i: 1..60}, run: x, temp: [raw-$i]}
  add: {for: {i: 1..6}, run: x, inputs: [raw-*], outputs: [sum-$i]}
  again: {for: {i: 1..12}, run: x, inputs: [sum-*], temp: [late-$i]}
  last: {run: x, inputs: [late-*], outputs: [total]}
`
	for name, block := range map[string]breakage{
		"only the master can be reached": func(w *world) { w.sites[0].firewalled = true },
		"nobody can be reached": func(w *world) {
			w.after(5*time.Second, func() {
				for i, p := range w.sites[0].pilots {
					p.island = i + 1
				}
			})
		},
	} {
		w, r := play(t, "{pilots: 6}", "run_time: 2s", job, block)
		if r.TasksDone != 79 || w.tally.remade > 0 || len(r.Violations) > 0 {
			t.Errorf("%s: %d tasks are done and %d ran again: %q", name, r.TasksDone, w.tally.remade, r.Violations)
		}
		for _, maker := range w.files {
			if maker.step.Name == "again" && maker.tempHolder != nil {
				t.Errorf("%s: the temp file of %s is not in storage", name, maker.id())
			}
		}
	}
}
