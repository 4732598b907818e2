package site_test

import (
	"math"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

func (w *world) mustDo(commands ...string) {
	w.t.Helper()
	for _, command := range commands {
		var err error
		if expectation, ok := strings.CutPrefix(command, "expect "); ok {
			err = w.expect(expectation)
		} else {
			err = w.do(strings.Fields(command))
		}
		if err != nil {
			w.t.Fatalf("%s: %v\n%s", command, err, strings.Join(w.events, "\n"))
		}
	}
}

func TestAllPilotsOfAGangCountAsUsed(t *testing.T) {
	w := newWorld(t)
	w.mustDo("start a b c", "submit 1 on 3 nodes", "wait 36s", "finish c", "wait 1s")
	if usage := w.state.Usage(""); len(usage) != 1 || math.Abs(usage[0].CoreHours-0.03) > 0.001 {
		t.Errorf("three cores for 36 s come to %+v", usage)
	}
}

func TestADrainedPilotOfAGangStaysUntilTheTaskEnds(t *testing.T) {
	for _, drained := range []api.PilotID{"pilot-b", "pilot-c"} {
		w := newWorld(t)
		w.mustDo("start pilot-a pilot-b pilot-c", "submit 1 on 2 nodes", "wait 1s")
		if result := w.state.Apply(&state.Command{Time: w.now.UnixNano(), Steer: &api.Steer{Action: api.Drain, Pilot: drained}}); result.Refusal != nil {
			t.Fatal(result.Refusal)
		}
		w.mustDo("wait 1m", "expect task 1/work/0: running, started on [pilot-c]", "expect busy cores: 2", "finish pilot-c", "wait 5s")
		w.mustDo("expect task 1/work/0: done, started on [pilot-c]", "expect "+string(drained)+": gone")
	}
}

func TestPartnersAreFreedWhenTheFirstPilotDies(t *testing.T) {
	w := newWorld(t)
	w.mustDo("start a b c", "submit 1", "submit 1 on 2 nodes", "wait 1s", "finish a", "kill c", "wait 12s")
	w.mustDo("expect task 2/work/0: running, started on [c b]")
}

func TestPilotsOfOneBatchJobLeaveTogether(t *testing.T) {
	w := newWorld(t)
	w.batchJob = `"7"`
	w.mustDo("start a b", "submit 1", "wait 5m", "expect b: follows a in epoch 1, idle", "finish a", "wait 70s", "expect a: gone", "expect b: gone")
}
