package state

import (
	"bytes"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"
	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
)

func newLevel1Driver(t tester) *driver {
	d := newDriver(t)
	d.state.Level = 1
	d.state.Settings = nil
	return d
}

func wantError(t *testing.T, err error, says string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), says) {
		t.Errorf("got %v, want an error that says %q", err, says)
	}
}

func TestWhatALaterGaggleWroteStopsAReplica(t *testing.T) {
	entry := func(command map[int]any) []byte {
		data, _ := cbor.Marshal(command)
		return append([]byte{1}, data...)
	}
	for says, data := range map[string][]byte{
		"upgrade this replica": {version.Level + 1},
		"does not know":        entry(map[int]any{1: 5}),
		"cannot read in full":  entry(map[int]any{1: 5, 99: "a new kind"}),
		"unknown field":        entry(map[int]any{5: map[string]any{"action": "hold", "job": 1, "until": 7}}),
	} {
		_, err := Decode(data)
		wantError(t, err, says)
	}
	d := newDriver(t)
	d.submit("ada", simpleStep("main", 1, ""))
	snapshot := snapshotOf(t, d.state)
	_, err := Restore(bytes.NewReader(bytes.Replace(snapshot, []byte("Flaky"), []byte("Newer"), 1)))
	wantError(t, err, "unknown field")
	snapshot[0]++
	_, err = Restore(bytes.NewReader(snapshot))
	wantError(t, err, "upgrade this replica")
}

func TestAReplicaThatHasReadTheLogDifferentlyStops(t *testing.T) {
	var log [][]byte
	d := newDriver(t)
	d.applied = func(entry []byte, _ Result) { log = append(log, entry) }
	d.submit("ada", simpleStep("main", 2, "out$i"))
	m := d.master("a", 1)
	leases := m.take(2)
	m.end(leases[0], 0, api.Lost)
	m.end(leases[1], 0, api.Succeeded)
	d.submit("bo", simpleStep("main", 1, ""))

	replay := func(misread func(*Command)) error {
		s := New(nil)
		for _, entry := range log {
			c, err := Decode(entry)
			if err != nil {
				t.Fatal(err)
			}
			if c.Schedule != nil {
				misread(c)
			}
			if err := s.Verify(c); err != nil {
				return err
			}
			s.Apply(c)
		}
		return nil
	}
	if err := replay(func(*Command) {}); err != nil {
		t.Fatal(err)
	}
	wantError(t, replay(func(c *Command) {
		for i := range c.Schedule.Verdicts {
			c.Schedule.Verdicts[i].Fail = true
		}
	}), "differs from the leader's")
	wantError(t, replay(func(c *Command) {
		for i := range c.Schedule.Grants {
			c.Schedule.Grants[i].Task = 1 - c.Schedule.Grants[i].Task
		}
	}), "differs from the leader's")
	wantError(t, replay(func(c *Command) {
		for i := range c.Schedule.Grants {
			c.Schedule.Grants[i].Lease = 1
		}
	}), "has given out")
}

func TestAJobThatWouldBeLinkedDifferentlyStopsAReplica(t *testing.T) {
	submit := &Submit{Owner: "ada", Job: api.Job{Steps: []api.Step{simpleStep("make", 2, "m$i"), simpleStep("use", 2, "", "m$i")}}}
	command := &Command{Submit: submit}
	if err := submit.Check(); err != nil {
		t.Fatal(err)
	}
	if err := New(nil).Prepare(command); err != nil {
		t.Fatal(err)
	}
	submit.Job.Steps[1].Inputs[0].From = "m*"
	data, _ := command.Encode()
	_, err := Decode(data)
	wantError(t, err, "in another way")
}

func TestAStoredJobIsReadThoughTodaysRulesWouldRefuseIt(t *testing.T) {
	d := newDriver(t)
	step := simpleStep("main", 1, "")
	step.Retries = 1 << 30
	if submit := (Submit{Job: api.Job{Steps: []api.Step{step}}}); submit.Check() == nil {
		t.Fatal("the job breaks no rule")
	}
	d.submit("ada", step)
	d.failOver()
	d.wantStates("1", "ready")
}

func TestAFormerLeadersLateCommandChangesNothing(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("main", 2, ""))
	m := d.master("a", 1)
	late := Command{Schedule: &Schedule{Grants: []grant{{Epoch: m.epoch, Job: 1, Task: 1}}}}
	d.leader.assignIDs(late.Schedule)
	d.state.stampCommand(&late)
	m.take(1)
	if d.try(late).Refusal == nil || len(d.state.leases.byID) != 1 {
		t.Errorf("the leases are %v", d.state.leases.byID)
	}
}

// A pool of level 1 logs nothing that release d1c40fc would misread, and loses nothing when its level rises.
func TestTheLevelRisesInAnyHistory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		choose := rapidChooser(t)
		d := newLevel1Driver(t)
		d.applied = func(entry []byte, _ Result) {
			if c, _ := Decode(entry); entry[0] != 1 || version.LevelNeeded(c) != 1 {
				t.Fatalf("at level 1 the log gets %+v", c)
			}
		}
		p := newPlayer(d, choose)
		steps := randomSteps(choose, 3)
		d.submit("ada", steps...)
		for range choose("moves", 60) {
			p.move(1, steps)
		}
		if image := d.state.poolImage(); version.LevelNeeded(&image) != 1 {
			t.Fatalf("at level 1 a snapshot gets %+v", image)
		}
		d.applied = nil
		before := d.tasks("1")
		d.leader.Upgrade(version.Level)
		d.pump()
		for i, task := range d.tasks("1")[:len(before)] {
			// At level 1 a hold could keep a task from showing that what it needs has failed.
			unmasked := before[i].State == api.TaskHeld && task.State == api.TaskCancelled
			if task.ID == before[i].ID && task.State != before[i].State && !unmasked {
				t.Fatalf("%s was %s, and is %s", task.ID, before[i].State, task.State)
			}
		}
		d.failOver()
		if d.state.Level != version.Level {
			t.Fatalf("the level is %d", d.state.Level)
		}
		p.finish()
	})
}

func TestAFeatureAboveThePoolsLevelIsRefused(t *testing.T) {
	wantError(t, newLevel1Driver(t).state.Prepare(&Command{Sweep: new(garbage.Change)}), "needs level 2, and the pool has level 1")
}

func TestALeaderLogsItsOwnSettings(t *testing.T) {
	d := newDriver(t)
	other := currentSettings
	other.MaxHistory = 1
	d.try(Command{Configure: &configure{Level: version.Level, Settings: other}})
	if d.pump(); *d.state.Settings != currentSettings {
		t.Errorf("the settings are %+v", d.state.Settings)
	}
}

func TestATaskWithANewKeyGoesOnlyWhereThatKeyIsKnown(t *testing.T) {
	defer func(usual func(*api.Step) int) { stepLevel = usual }(stepLevel)
	stepLevel = func(*api.Step) int { return 2 }
	d := newDriver(t)
	step := simpleStep("main", 1, "")
	step.Requirements = "Cpus > 0"
	d.submit("ada", step)
	m := d.master("a", 1)
	if leases := m.take(1); len(leases)+len(m.classes) > 0 {
		t.Fatalf("a master of level 1 gets %+v and the classes %v", leases, m.classes)
	}
	m.classes = d.state.classes.byID.Keys()
	if leases := m.take(1); len(leases) > 0 {
		t.Fatalf("by asking for it, a master of level 1 gets %+v", leases)
	}
	m.sync(api.Report{Joined: []api.Pilot{{ID: m.pilots[0], Cpus: 1, Attributes: map[string]string{version.LevelAttribute: "2"}}}}, 0)
	if len(m.take(1)) != 1 {
		t.Fatal("a master of level 2 gets nothing")
	}
	// Its workers of any level then judge for themselves.
	class := matcher.Compile(d.state.classes.byID.Values()[0].Class)
	for level, want := range map[string]matcher.Verdict{"": matcher.Declines, "1": matcher.Declines, "2": matcher.Accepts} {
		worker := matcher.Bidder{Resources: matcher.Offered(&api.Pilot{Cpus: 1}), Ad: new(classad.Ad)}
		worker.SetAttributes(map[string]string{"Cpus": "1", version.LevelAttribute: level})
		if got := worker.Bid(class, d.now, 0).Verdict; got != want {
			t.Errorf("a worker of level %q bids %v, want %v", level, got, want)
		}
	}
}
