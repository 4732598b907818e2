package state

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// namedMaster starts a site whose two pilots are on the hosts north and south.
func (d *driver) namedMaster() *fakeMaster {
	m := d.master("east", 2)
	m.sync(api.Report{Joined: []api.Pilot{{ID: m.pilots[0], Host: "north", Cpus: 1}, {ID: m.pilots[1], Host: "south", Cpus: 1}}}, 0)
	return m
}

func TestAnAttemptsHostOutlivesItsPilot(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("a", 2, ""))
	m := d.namedMaster()
	leases := m.take(2)
	m.end(leases[0], 0, api.Succeeded) // its start was never reported
	m.start(leases[1], 1)
	if host := d.tasks("1")[1].Host; host != "south" {
		t.Errorf("the running task is on %q", host)
	}
	d.failOver()
	d.pass(time.Hour)
	d.failOver()
	tasks := d.tasks("1")
	if len(d.state.Pilots()) > 0 || tasks[1].End != api.Lost {
		t.Fatalf("the site has not gone: %+v", tasks[1])
	}
	if tasks[0].Host != "north" || tasks[1].Host != "south" {
		t.Errorf("the hosts are %q and %q", tasks[0].Host, tasks[1].Host)
	}
}

func TestLevel1ShowsALivePilotsHostAndStoresNothingNew(t *testing.T) {
	d := newLevel1Driver(t)
	d.submit("ada", simpleStep("a", 2, ""))
	m := d.namedMaster()
	leases := m.take(2)
	m.start(leases[0], 1)
	outcome := m.outcome(leases[1], 1, api.Succeeded)
	outcome.PeakMemoryBytes = 1 << 20
	m.report(outcome)
	for _, task := range d.tasks("1") {
		if task.Host != "south" {
			t.Errorf("%s is on %q", task.ID, task.Host)
		}
	}
	snapshot := snapshotOf(t, d.state)
	if n := bytes.Count(snapshot, []byte("south")); n != 1 || bytes.Contains(snapshot, []byte("Peak")) {
		t.Errorf("the snapshot has a peak, or names the host %d times and not just for its pilot", n)
	}
}

func TestAStepKeepsItsPeaks(t *testing.T) {
	d := newDriver(t)
	step := simpleStep("a", 2, "")
	step.Needs = api.Needs{Cpus: 4, MemoryBytes: 1000}
	d.submit("ada", step)
	m := d.master("east", 1)
	for i, lease := range m.take(2) {
		outcome := m.outcome(lease, 0, []api.End{api.Failed, api.Succeeded}[i]) // it takes a second
		outcome.PeakMemoryBytes = []int64{900, 300}[i]
		outcome.CPUTime = []time.Duration{time.Second, 2500 * time.Millisecond}[i]
		m.report(outcome)
	}
	d.failOver()
	if got := d.job(1).Steps[0]; got.PeakMemoryBytes != 900 || got.PeakCpus != 2.5 || got.Needs != step.Needs {
		t.Errorf("got %+v", got)
	}
}

func TestOnlyTheOwnerSeesWhatGoesIntoEnv(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", api.Step{
		Name: "a", Args: []string{"fit", "$s"}, Env: map[string]string{"KEY": "secret-one", "EACH": "x$k"},
		For: []api.Axis{{Vars: []string{"s", "k"}, Rows: [][]string{{"plain", "secret-two"}}}},
	})
	for _, c := range []struct {
		user    string
		secrets int
	}{{"admin", 0}, {"ada", 3}} {
		page, _ := d.state.TasksFor(c.user, api.TaskQuery{Selection: d.selection("1")})
		definition, _ := d.state.Definition(c.user, 1)
		shown, _ := json.Marshal([]any{page, definition})
		if bytes.Count(shown, []byte("secret")) != c.secrets || page.Tasks[0].Vars["s"] != "plain" || len(definition.Steps[0].Env) != 2 {
			t.Errorf("%s sees %s", c.user, shown)
		}
	}
}

func TestLongCommandsMakeShortPages(t *testing.T) {
	d := newDriver(t)
	step := simpleStep("a", 100, "")
	step.Args = []string{"echo", strings.Repeat("x", 100_000) + "$i"}
	d.submit("ada", step)
	query := api.TaskQuery{Selection: d.selection("1")}
	var sizes []int
	for {
		page, _ := d.state.Tasks(query)
		sizes = append(sizes, len(page.Tasks))
		query.Cursor = page.Next
		if page.Next == 0 {
			break
		}
	}
	if !slices.Equal(sizes, []int{42, 42, 16}) {
		t.Errorf("the pages have %v tasks", sizes)
	}
	query.Brief = true
	if page, _ := d.state.Tasks(query); len(page.Tasks) != 100 || page.Tasks[0].Argv != nil {
		t.Errorf("a brief page has %d tasks, or their commands", len(page.Tasks))
	}
}

func TestATimelineHoldsTheLatestAttemptsThatAUserMaySee(t *testing.T) {
	const tasks = 2*maxTimelineAttempts + 500
	d := newDriver(t)
	d.submit("ada", simpleStep("a", tasks, ""))
	m := d.namedMaster()
	m.start(m.take(1)[0], 1)
	for ended := 1; ended < tasks; {
		var report api.Report
		for _, lease := range m.take(500) {
			d.now = d.now.Add(time.Millisecond)
			report.Outcomes = append(report.Outcomes, m.outcome(lease, 0, api.Succeeded))
		}
		if len(report.Outcomes) == 0 {
			t.Fatalf("no task was leased after %d", ended)
		}
		m.sync(report, 0)
		ended += len(report.Outcomes)
	}
	all, _ := d.state.JobTimeline(1)
	if len(all.Attempts) != maxTimelineAttempts || !all.Partial {
		t.Fatalf("it has %d attempts, and Partial is %v", len(all.Attempts), all.Partial)
	}
	for i, a := range all.Attempts {
		want := tasks - maxTimelineAttempts + i
		if i == 0 {
			want = 0 // the oldest still runs
		}
		if a.Task.Index != want {
			t.Fatalf("attempt %d is of %s, want index %d", i, a.Task, want)
		}
	}
	if own := d.state.PilotTimeline("ada", m.pilots[1]); len(own.Attempts) != 1 || own.Attempts[0].Host != "south" || own.Partial {
		t.Errorf("the second pilot has %+v", own)
	}
	if other := d.state.PilotTimeline("bo", m.pilots[0]); len(other.Attempts) > 0 {
		t.Errorf("another user sees %d attempts", len(other.Attempts))
	}
}

func BenchmarkAPageOfTasks(b *testing.B) {
	d := newDriver(b)
	step := simpleStep("a", 1_000_000, "")
	step.Args = []string{"python", "fit.py", "--seed", "$i"}
	d.submit("ada", step)
	for name, brief := range map[string]bool{"brief": true, "full": false} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				_, _ = d.state.Tasks(api.TaskQuery{Selection: api.Selection{Job: 1}, Brief: brief})
			}
		})
	}
}
