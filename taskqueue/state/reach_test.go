package state

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// leaseMaker submits a job in which one task reads another's temp file, and leases the first.
func leaseMaker(m *fakeMaster) api.Lease {
	maker := simpleStep("make", 1, "raw")
	maker.Outputs[0].Temp = true
	m.submit("ada", maker, simpleStep("read", 1, "", "raw"))
	return m.take(1)[0]
}

// passTempFile runs such a job as pilots would, and says whether its file was stored. The reader may report a holder.
func passTempFile(m *fakeMaster, unreachable api.PilotID) (stored bool) {
	m.t.Helper()
	maker := leaseMaker(m)
	stored = maker.Task.StoreTemp
	made := m.outcome(maker, 1, api.Succeeded)
	made.Outputs[0].Stored = stored
	m.report(made)
	reader := m.take(1)[0]
	kept := false
	m.state.Files(maker.Task.ID.Job).Each(func(string, api.File) { kept = true })
	if input := reader.Task.Inputs[0]; input.Temp == stored || kept != stored {
		m.t.Fatalf("stored is %v, but the reader gets %+v, and the sweeper knows of it: %v", stored, input, kept)
	}
	read := m.outcome(reader, 2, api.Succeeded)
	read.Unreachable = unreachable
	m.report(read)
	m.wantStates(fmt.Sprint(maker.Task.ID.Job), "done done")
	return stored
}

func TestTempFilesAreStoredWhileSomePilotsAreBlocked(t *testing.T) {
	for level := 1; level <= version.Level; level++ {
		d := newDriver(t)
		if level == 1 {
			d = newLevel1Driver(t)
		}
		east := d.master("east", 3)
		if passTempFile(east, "one-that-has-gone") || passTempFile(east, east.pilots[1]) {
			t.Fatal("a file is stored before any live pilot was found unreachable")
		}
		d.failOver()
		problem := d.state.ReachProblem("east", d.now)
		if stored := passTempFile(east, ""); stored != (level > 1) || stored != strings.Contains(problem, "east-pilot-2 and east-pilot-1") {
			t.Errorf("at level %d, stored is %v and the problem is %q", level, stored, problem)
		}
		for range blockedTime / (5 * time.Second) {
			d.pass(5 * time.Second)
			east.sync(api.Report{}, 0)
		}
		if passTempFile(east, "") || d.state.ReachProblem("east", d.now) != "" {
			t.Error("files are still stored long after the last report")
		}
	}
}

func TestTempFilesAreStoredWhileASiteIsSplit(t *testing.T) {
	d := newDriver(t)
	east := d.master("east", 3)
	apart := &fakeMaster{driver: d, site: "east", epoch: d.state.LastEpoch + 1}
	d.decide(&Schedule{Elections: []election{{Epoch: apart.epoch, Master: api.Pilot{ID: "apart", Site: "east", Cpus: 1}}}})
	if problem := d.state.ReachProblem("east", d.now); !passTempFile(east, "") || !strings.Contains(problem, "2 groups") {
		t.Errorf("a split site stores no file, or has the problem %q", problem)
	}
	apart.sync(api.Report{Resign: &api.Resign{Into: east.epoch}}, 0)
	if passTempFile(east, "") || d.state.ReachProblem("east", d.now) != "" {
		t.Error("files are still stored after the groups have merged")
	}
}

func TestStoredTempFilesGoOnceTheirJobHasEnded(t *testing.T) {
	d := newDriver(t)
	east := d.master("east", 3)
	passTempFile(east, east.pilots[1])
	maker := leaseMaker(east)
	id := maker.Task.ID.Job
	made := east.outcome(maker, 1, api.Succeeded)
	made.Outputs[0].Stored = true
	east.report(made)
	if len(d.state.WithStoredTemp(d.now)) > 0 || d.try(Command{DropTemp: &id}).Refusal == nil {
		t.Fatal("the files of an active job may go")
	}
	east.succeed(east.take(1)[0])
	d.failOver()
	if jobs := d.state.WithStoredTemp(d.now); len(jobs) != 1 || jobs[0] != id {
		t.Fatalf("the jobs with stored temp files are %v, want %d", jobs, id)
	}
	d.apply(Command{DropTemp: &id})
	d.failOver()
	d.state.Files(id).Each(func(_ string, file api.File) { t.Errorf("the job still keeps %+v", file) })
	if jobs := d.state.WithStoredTemp(d.now); len(jobs) > 0 {
		t.Errorf("%v are still listed", jobs)
	}

	d.control(api.Retry, fmt.Sprint(id, "/read/0"))
	reader := east.take(1)[0]
	if !reader.Task.Inputs[0].Temp {
		t.Fatal("a retry looks for the file in storage")
	}
	missed := east.outcome(reader, 1, api.Returned)
	missed.Missing = []string{reader.Task.Inputs[0].CID}
	east.report(missed)
	if next := east.take(1)[0].Task.ID; next != maker.Task.ID {
		t.Errorf("%v runs next, and not the file's maker", next)
	}
}
