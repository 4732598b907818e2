package state

import (
	"strings"
	"testing"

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
