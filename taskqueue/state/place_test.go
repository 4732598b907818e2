package state

import (
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// tempPair has east make a temp file for a second step.
func tempPair(d *driver, east *fakeMaster, makeAt, useAt []string) {
	producer, user := simpleStep("make", 1, "t"), simpleStep("use", 1, "", "t")
	producer.Outputs[0].Temp, producer.Sites, user.Sites = true, makeAt, useAt
	d.submit("ada", producer, user)
	east.end(east.take(1)[0], 0, api.Succeeded)
}

func (m *fakeMaster) missTemp() {
	m.t.Helper()
	l := m.take(1)[0]
	m.report(api.Outcome{Lease: l.ID, Pilot: m.pilots[0], End: api.Returned, Missing: []string{l.Task.Inputs[0].CID}})
}

func TestALostTempFileIsMadeAgainWhereItIsWanted(t *testing.T) {
	d := newDriver(t)
	east, west := d.master("east", 1), d.master("west", 1)
	tempPair(d, east, nil, []string{"west"})
	west.missTemp()
	d.failOver()
	d.wantStates("1", "ready waiting")
	if taken := east.take(1); len(taken) > 0 {
		t.Fatalf("the east took %v", taken)
	}
	west.end(west.take(1)[0], 0, api.Succeeded)
	made := []api.TaskID{{Job: 1, Step: "make"}}
	before := d.state.Needed(made)[0]
	west.end(west.take(1)[0], 0, api.Succeeded)
	if d.wantStates("1", "done done"); !before || d.state.Needed(made)[0] {
		t.Error("the file should be needed just until its reader is done")
	}
}

func TestATaskGoesToTempFilesThatCannotComeToIt(t *testing.T) {
	d := newDriver(t)
	east, west := d.master("east", 1), d.master("west", 1)
	tempPair(d, east, []string{"east"}, nil)
	d.apply(Command{Steer: &api.Steer{Action: api.Ban, Site: "east"}})
	west.missTemp()
	d.apply(Command{Steer: &api.Steer{Action: api.Unban, Site: "east"}})
	d.wantStates("1", "done ready")
	east.end(east.take(1)[0], 0, api.Succeeded)
	d.wantStates("1", "done done")
}

func TestATaskThatCannotMeetItsTempFilesFailsAtOnce(t *testing.T) {
	d := newDriver(t)
	east, west := d.master("east", 1), d.master("west", 1)
	tempPair(d, east, []string{"east"}, []string{"west"})
	west.missTemp()
	if task := d.tasks("1/use")[0]; task.State != api.TaskFailed || !strings.Contains(task.Reason, "never leave their site") {
		t.Errorf("the task is %s: %s", task.State, task.Reason)
	}
}

func TestOneRefusalOfAMakerDoesNotStrandItsReader(t *testing.T) {
	for refusals, want := range map[int]string{maxStrandings - 1: "ready waiting", maxStrandings: "done failed"} {
		d := newDriver(t)
		east, west := d.master("east", 1), d.master("west", 1)
		tempPair(d, east, nil, []string{"west"})
		for range refusals {
			west.missTemp()
			// This is what the leader grants once the west has declined the producer's class for a while.
			d.decide(&Schedule{Grants: []grant{{Epoch: east.epoch, Job: 1}}})
			east.end(east.take(1)[0], 0, api.Succeeded)
		}
		west.missTemp()
		d.wantStates("1", want)
	}
}

func TestBackupsOfATaskThatMissesATempFileComeToAnEnd(t *testing.T) {
	d := newDriver(t)
	producer := simpleStep("make", 2, "")
	producer.Outputs = []api.Output{{Name: "temp$i", Temp: true}}
	reader := simpleStep("use", 2, "u$i", "temp$i")
	reader.Adapt.Backup = true
	d.submit("ada", producer, reader)
	m := d.master("here", 2)
	for _, l := range m.take(2) {
		m.end(l, 0, api.Succeeded)
	}
	readers := m.take(2)
	m.end(readers[0], 0, api.Succeeded)
	current := readers[1]
	missing := []string{current.Task.Inputs[0].CID}
	m.start(current, 0)
	for round := 0; d.tasks("1/make")[1].State == api.TaskDone; round++ {
		if round == 2 {
			t.Fatal("each attempt that misses the file has a backup, so the file is never made again")
		}
		d.pass(5 * time.Second)
		m.sync(api.Report{}, 1)
		d.pass(time.Second)
		backups := m.take(0)
		if round == 0 && len(backups) == 0 {
			t.Fatal("the straggler has no backup")
		}
		ended := api.Outcome{Lease: current.ID, Pilot: m.pilots[round%2], End: api.Returned, Missing: missing}
		for _, current = range backups {
			m.start(current, (round+1)%2)
		}
		m.report(ended)
	}
}
