package state

import (
	"encoding/json"
	"errors"
	"flag"
	"os"
	"testing"

	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/internal/jobmodel"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// TestMain makes the property tests the same in every run, unless -rapid.seed asks for others.
func TestMain(m *testing.M) {
	if err := errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.steps", "60"), flag.Set("rapid.nofailfile", "true")); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func rapidChooser(t *rapid.T) chooser {
	return func(label string, n int) int {
		// Rapid favours small numbers, so most of the time the choice is made from a larger one.
		return int(rapid.Uint32().Draw(t, label) * 2654435761 >> 8 % uint32(n))
	}
}

type logger interface {
	tester
	Logf(format string, args ...any)
}

// watch has a model check a job after each log entry.
func watch(t logger, p *player, steps []api.Step) {
	model := jobmodel.New(&api.Job{Steps: steps})
	p.began = model.Began
	p.made = model.Made
	p.applied = func(entry []byte, result Result) {
		command, _ := Decode(entry) // the driver has decoded it too
		if command.Control != nil && result.Refusal == nil {
			t.Logf("%s %s", command.Control.Action, command.Control.Selection)
			model.Commanded(*command.Control)
		}
		for i := 0; command.Schedule != nil && i < len(command.Schedule.Reports); i++ {
			for _, o := range command.Schedule.Reports[i].Report.Outcomes {
				t.Logf("lease %d %s, missing %d", o.Lease, o.End, len(o.Missing))
				model.Missed(o.Missing)
			}
		}
		if err := model.Check(p.job(1), p.tasks("1")); err != nil {
			t.Fatalf("%v\n%s", err, shownTasks(t, p.state))
		}
	}
}

// finish lets every task succeed, and gives the commands that a user would to get the job done.
func (p *player) finish() {
	p.ends = []api.End{api.Succeeded}
	for range 100 {
		for len(p.attempts) > 0 {
			p.endSome()
		}
		p.control(api.Retry, "1")
		p.control(api.Release, "1")
		if p.job(1).State == api.JobDone {
			return
		}
		p.lease(0, 9)
		p.lease(1, 9)
		if len(p.attempts) == 0 {
			p.wait(maxSyncWait)
		}
	}
	p.t.Fatalf("the job does not finish:\n%s", shownTasks(p.t, p.state))
}

// Whatever users and pilots do, in whatever order, the queue keeps to the model. Its
// state stays what a restore would make of it, and the job finishes once they let it.
//
//	go test ./taskqueue/state -run TestAnyHistoryKeepsToTheModel -rapid.checks 100000 -rapid.seed 0 -timeout 0
func TestAnyHistoryKeepsToTheModel(t *testing.T) {
	archiveAtOnce(t)
	rapid.Check(t, func(t *rapid.T) {
		choose := rapidChooser(t)
		d := newDriver(t)
		saveNowAndThen(d, choose)
		p := newPlayer(d, choose)
		steps := randomSteps(choose, 3)
		text, _ := json.Marshal(steps)
		t.Logf("steps: %s", text)
		watch(t, p, steps)
		d.apply(Command{Submit: &Submit{Owner: "ada", Review: true, Job: api.Job{Steps: steps}}})
		// Most faults need results to go stale, so some histories start from a job that is well under way.
		ends := p.ends
		p.ends = []api.End{api.Succeeded}
		for range choose("head start", 8) {
			p.lease(0, 2)
			if len(p.attempts) > 0 {
				p.endSome()
			}
		}
		p.ends = ends
		t.Repeat(map[string]func(*rapid.T){"move": func(*rapid.T) {
			p.move(1, steps)
			if choose.oneIn("fail over", 8) {
				d.failOver()
			}
		}})
		p.finish()
		d.failOver()
	})
}
