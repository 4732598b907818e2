package state

import (
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
)

// succeed commits a lease with outputs that no other lease has made.
func (m *fakeMaster) succeed(l api.Lease) {
	m.t.Helper()
	o := m.outcome(l, 0, api.Succeeded)
	for i := range o.Outputs {
		o.Outputs[i].CID = uniqueFile(l.ID, o.Outputs[i].Name).CID
	}
	m.report(o)
}

func TestARejectionReachesAGrowingStepThatIsStopped(t *testing.T) {
	each := eachStep("use", "m*")
	each.Outputs = []api.Output{{Name: "u-$f"}}
	split := api.Step{Name: "use", Args: []string{"use"}, Split: &api.Split{Over: api.Range{Last: 1}, Target: time.Second},
		Inputs: []api.Input{{From: "m*"}}, Outputs: []api.Output{{Name: "u-$first"}}}
	for _, use := range []api.Step{each, split} {
		for _, stop := range []api.Action{api.Hold, api.Cancel} {
			d := newDriver(t)
			d.apply(Command{Submit: &Submit{Owner: "ada", Review: true, Job: api.Job{Steps: []api.Step{simpleStep("make", 2, "m$i"), use}}}})
			m := d.master("here", 1)
			for _, l := range m.take(2) {
				m.succeed(l)
			}
			m.succeed(m.take(1)[0])
			d.control(stop, "1")
			d.control(api.Reject, "1/make")
			for _, task := range d.tasks("1/use") {
				if task.State == api.TaskDone || len(task.Outputs) > 0 {
					t.Errorf("after %s and reject, %s is %s with %v", stop, task.ID, task.State, task.Outputs)
				}
			}
		}
	}
}

func TestEveryTaskOfEachEndsWhenItsProducerIsLost(t *testing.T) {
	d := newDriver(t)
	each := eachStep("use", "m*")
	each.Outputs = []api.Output{{Name: "u-$f"}}
	steps := []api.Step{simpleStep("first", 2, "f$i"), simpleStep("make", 2, "m$i", "f$i"), each}
	d.apply(Command{Submit: &Submit{Owner: "ada", Review: true, Job: api.Job{Steps: steps}}})
	m := d.master("here", 1)
	for range 2 {
		for _, l := range m.take(2) {
			m.succeed(l)
		}
	}
	d.control(api.Reject, "1/first")
	d.wantStates("1", "cancelled cancelled cancelled cancelled cancelled cancelled")
}

func TestAHoldOutlastsWhatHappensToItsTask(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("make", 1, "m"), simpleStep("use", 2, "u$i", "m"))
	m := d.master("here", 1)
	d.control(api.Hold, "1/use/1")
	m.end(m.take(1)[0], 0, api.Failed)
	d.wantStates("1", "failed cancelled cancelled")
	d.failOver()
	d.control(api.Retry, "1")
	m.succeed(m.take(1)[0])
	d.wantStates("1", "done ready held")

	l := m.take(1)[0]
	m.start(l, 0)
	d.control(api.Hold, "1/use")
	m.end(l, 0, api.Evicted)
	d.wantStates("1", "done held held")
	d.control(api.Release, "1")
	d.wantStates("1", "done ready ready")
}

func TestACheckpointGoesWithTheInputsThatItCameFrom(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("make", 1, "m"), simpleStep("use", 1, "u", "m"))
	m := d.master("here", 1)
	m.succeed(m.take(1)[0])
	l := m.take(1)[0]
	o := m.outcome(l, 0, api.Evicted)
	o.Saved = &api.Checkpoint{Lease: l.ID, Serial: 1, Files: []api.File{uniqueFile(l.ID, "state")}}
	m.report(o)
	d.control(api.Hold, "1/use")
	d.control(api.Retry, "1/make/0")
	if task := d.tasks("1/use")[0]; task.State != api.TaskHeld || len(task.Checkpoint) > 0 {
		t.Errorf("the task is %s with the checkpoint %v", task.State, task.Checkpoint)
	}
}

func TestARemakeThatChangesAStoredFileRedoesItsReaders(t *testing.T) {
	d := newDriver(t)
	producer := simpleStep("make", 1, "stored")
	producer.Outputs = append(producer.Outputs, api.Output{Name: "temp", Temp: true})
	d.submit("ada", producer, simpleStep("a", 1, "a", "stored"), simpleStep("b", 1, "b", "temp"), simpleStep("c", 1, "c", "temp"))
	m := d.master("here", 1)
	m.succeed(m.take(1)[0])
	m.succeed(m.take(1)[0])
	m.succeed(m.take(1)[0])
	m.missTemp()
	d.wantStates("1", "ready done done waiting")
	m.succeed(m.take(1)[0])
	d.wantStates("1", "done ready done ready")
}

func TestReadersThatUndoEachOthersWorkGiveUp(t *testing.T) {
	d := newDriver(t)
	producer := simpleStep("make", 1, "stored")
	producer.Outputs = append(producer.Outputs, api.Output{Name: "temp", Temp: true})
	d.submit("ada", producer, simpleStep("use", 2, "u$i", "temp", "stored"))
	m := d.master("here", 1)
	for round := 0; d.job(1).Tasks.Failed == 0; round++ {
		if round > 4*maxDiscarded {
			t.Fatal("it goes on for ever")
		}
		m.succeed(m.take(1)[0])
		readers := m.take(2)
		m.succeed(readers[round%2])
		other := readers[1-round%2]
		m.report(api.Outcome{Lease: other.ID, Pilot: m.pilots[0], End: api.Returned, Missing: []string{other.Task.Inputs[0].CID}})
	}
	if reason := d.job(1).Steps[1].Failures[0].Reason; !strings.Contains(reason, "came out differently") {
		t.Errorf("the reason is %q", reason)
	}
}

func TestACancelledAttemptGetsItsLogsWhenTheyCome(t *testing.T) {
	for _, startReported := range []bool{true, false} {
		d := newDriver(t)
		d.submit("ada", simpleStep("main", 1, "out"))
		m := d.master("here", 1)
		l := m.take(1)[0]
		if startReported {
			m.start(l, 0)
		}
		d.control(api.Cancel, "1")
		d.failOver()
		if !d.tasks("1")[0].Stopping {
			t.Error("nothing says that logs are to come")
		}
		o := m.outcome(l, 0, api.Evicted)
		o.Stdout = uniqueFile(l.ID, "log").CID
		o.Outputs = []api.File{uniqueFile(l.ID, "out.txt")}
		m.report(o)
		if task := d.tasks("1")[0]; task.State != api.TaskCancelled || task.Stopping || task.Stdout != o.Stdout || len(task.Outputs) != 1 || task.Attempts != 1 {
			t.Errorf("the task is %+v", task)
		}
	}
}

func TestASuccessThatComesAfterACancelBringsNoOutputs(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("main", 1, "out"))
	m := d.master("here", 1)
	l := m.take(1)[0]
	d.control(api.Cancel, "1")
	m.succeed(l)
	if task := d.tasks("1")[0]; task.State != api.TaskCancelled || len(task.Outputs) > 0 {
		t.Errorf("the task is %+v", task)
	}
}

func TestAStepKeepsTheFirstNamesThatWereLeftBehind(t *testing.T) {
	d := newDriver(t)
	d.submit("ada", simpleStep("main", 2*api.MaxUnreturned, ""))
	m := d.master("here", 1)
	leases := m.take(2 * api.MaxUnreturned)
	for i, l := range leases {
		o := m.outcome(l, 0, api.Succeeded)
		o.Unreturned = []api.Unreturned{{Name: "plots/"}, {Name: l.Task.ID.String()}}
		if i == len(leases)-1 {
			o.Unreturned[1].Reason = "it is a link"
		}
		m.report(o)
	}
	if names := d.job(1).Steps[0].Unreturned; len(names) != api.MaxUnreturned || names[0].Reason == "" || names[1].Name != "plots/" || names[2].Name != "1/main/0" {
		t.Errorf("the names are %v", names)
	}
}

func TestNoTaskStoresAFileWhileItsOwnersAreDeleted(t *testing.T) {
	d := newDriver(t)
	m := d.master("here", 1)
	d.submit("ada", simpleStep("main", 1, "out"))
	o := m.outcome(m.take(1)[0], 0, api.Succeeded)
	o.Outputs[0].Store = "disk"
	m.report(o)
	d.apply(Command{Purge: new(int64(1))})
	d.submit("ada", simpleStep("main", 2, "out$i"))
	l := m.take(1)[0]

	fence := garbage.Fence{Owner: "ada", ID: "first"}
	if d.try(Command{Sweep: &garbage.Change{Raise: fence}}).Refusal == nil {
		t.Fatal("a fence is raised while a task may be storing")
	}
	m.succeed(l)
	d.apply(Command{Sweep: &garbage.Change{Raise: fence}})
	d.failOver()
	d.apply(Command{Sweep: &garbage.Change{Lift: garbage.Fence{Owner: "ada", ID: "another"}}})
	d.decide(&Schedule{Grants: []grant{{Epoch: m.epoch, Job: 2, Task: 1}}})
	d.submit("bo", simpleStep("main", 1, ""))
	if leases := m.take(9); len(leases) != 1 || leases[0].Task.ID.Job != 3 {
		t.Fatalf("behind the fence the leases are %+v, want only the other user's", leases)
	}
	files := d.state.Garbage().All()
	if len(files) != 1 || files[0].CID != o.Outputs[0].CID {
		t.Fatalf("the garbage is %v", files)
	}
	d.apply(Command{Sweep: &garbage.Change{Remove: files, Lift: fence}})
	if len(m.take(9)) != 1 || d.state.Garbage().Len() > 0 {
		t.Error("the lifted fence has left something behind")
	}
}
