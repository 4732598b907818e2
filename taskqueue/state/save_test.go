package state

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"runtime"
	"slices"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

func phasesOf(j *job) (all []phase) {
	for task := range j.all().All() {
		all = append(all, j.phase(task))
	}
	return all
}

// archiveAtOnce has new pools archive each small job as soon as it can be.
func archiveAtOnce(t *testing.T) {
	t.Cleanup(func() { currentSettings.MaxUnarchived = maxUnarchived })
	currentSettings.MaxUnarchived = 0
}

// saveNowAndThen begins and ends Saves between commands. After each command it also checks that
// a rebuild of the whole job would change nothing, since commands derive only what they touch.
func saveNowAndThen(d *driver, choose chooser) {
	var saving *Saving
	var whole []byte
	d.afterCommand = func() {
		wantRebuildToAgree(d.t, d.state)
		if !choose.oneIn("save", 3) {
			return
		}
		if saving == nil {
			saving = d.state.Save()
			whole = snapshotOf(d.t, d.state)
			return
		}
		before := snapshotOf(d.t, d.state)
		if loaded := finishSave(d.t, saving, pages.Memory{}); !bytes.Equal(whole, snapshotOf(d.t, loaded)) {
			d.t.Fatalf("a saved state is not the one that was viewed")
		}
		if !bytes.Equal(before, snapshotOf(d.t, d.state)) {
			d.t.Fatalf("the state changes when its records move to the store")
		}
		saving = nil
	}
}

// finishSave returns the state that a restart would load.
func finishSave(t tester, saving *Saving, store pages.Store) *State {
	t.Helper()
	var image bytes.Buffer
	kept, err := saving.Write(&image, store)
	if err != nil {
		t.Fatalf("%v", err)
	}
	saving.Adopt()
	loaded, err := Load(&image, kept, store)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return loaded
}

func wantRebuildToAgree(t tester, s *State) {
	t.Helper()
	other, err := Restore(bytes.NewReader(snapshotOf(t, s)))
	if err != nil {
		t.Fatalf("%v", err)
	}
	for _, j := range s.jobs.Values() {
		rebuilt, _ := other.jobs.Get(j.ID)
		rebuilt.rebuild()
		if !slices.Equal(phasesOf(j), phasesOf(rebuilt)) {
			t.Fatalf("job %d has the phases %v, and after a rebuild %v", j.ID, phasesOf(j), phasesOf(rebuilt))
		}
		for task := range j.all().All() {
			if j.blocked(task) != rebuilt.blocked(task) || j.dependsOnLost(task) != rebuilt.dependsOnLost(task) {
				t.Fatalf("after a rebuild, task %d of %v waits for other things", task, phasesOf(j))
			}
		}
	}
}

// countingStore counts the reads of its pages, and can make them fail.
type countingStore struct {
	reads int
	err   error
}

type countedPage struct {
	store *countingStore
	data  []byte
}

func (p *countedPage) Read() ([]byte, error) {
	p.store.reads++
	return p.data, p.store.err
}

func (s *countingStore) Keep(given []pages.Page) ([]pages.Page, error) {
	kept := slices.Clone(given)
	for i, page := range given {
		if _, ok := page.(*countedPage); ok {
			continue
		}
		data, err := page.Read()
		if err != nil {
			return nil, err
		}
		kept[i] = &countedPage{s, data}
	}
	return kept, nil
}

// endAll ends every task that can run, as change has it. The default is a success.
func (m *fakeMaster) endAll(change func(api.TaskID, *api.Outcome)) {
	for leases := m.take(1000); len(leases) > 0; leases = m.take(1000) {
		var report api.Report
		for _, l := range leases {
			o := m.outcome(l, 0, api.Succeeded)
			if change != nil {
				change(l.Task.ID, &o)
			}
			report.Outcomes = append(report.Outcomes, o)
		}
		m.sync(report, 0)
	}
}

func TestFinishedTasksAreReadOnlyWhenAskedFor(t *testing.T) {
	d := newDriver(t)
	m := d.master("east", 1)
	d.submit("ada", simpleStep("main", 5000, "out$i"))
	m.endAll(func(id api.TaskID, o *api.Outcome) {
		if id.Index%100 == 7 {
			o.End = api.Failed
			o.Reason = fmt.Sprint("cause ", id.Index%200)
		}
	})
	tasks, job := d.tasks("1"), d.job(1)
	timeline, _ := d.state.JobTimeline(1)
	store := new(countingStore)
	loaded := finishSave(t, d.state.Save(), store)
	if j, _ := d.state.jobs.Get(1); j.records.recent.End() != 0 {
		t.Error("records stay in memory after a Save")
	}
	d.state, d.leader = loaded, NewLeader(loaded, d.now)
	if got := d.job(1); !reflect.DeepEqual(got, job) || len(got.Steps[0].Failures) != 2 {
		t.Errorf("the job is %+v, want %+v", got, job)
	}
	finishSave(t, d.state.Save(), store)
	d.control(api.Hold, "1")
	d.control(api.Release, "1")
	d.control(api.Cancel, "1")
	if store.reads != 0 {
		t.Errorf("a restart, a status, a Save and three commands read %d pages", store.reads)
	}
	if got, _ := d.state.JobTimeline(1); !reflect.DeepEqual(got, timeline) || !reflect.DeepEqual(d.tasks("1"), tasks) {
		t.Error("the tasks or their timeline have changed in the store")
	}

	store.reads = 0
	d.control(api.Retry, "1/main/7")
	if store.reads > 3 {
		t.Errorf("to retry one task takes %d reads", store.reads)
	}
	failures := d.job(1).Steps[0].Failures
	if got := failures[1]; got.Count != 24 || got.Sample.Index != 207 {
		t.Errorf("after a retry of its sample, a cause is %+v", got)
	}

	store.err = errors.New("the disk is gone")
	err := func() (err error) {
		defer pages.Catch(&err)
		d.tasks("1/main/3000")
		return nil
	}()
	if !errors.Is(err, store.err) || !errors.Is(d.state.Snapshot()(io.Discard), store.err) {
		t.Errorf("a page that cannot be read gives %v", err)
	}
}

func TestTasksWithManyFilesGetPagesOfTheirOwn(t *testing.T) {
	d := newDriver(t)
	m := d.master("east", 1)
	d.submit("ada", simpleStep("main", 5, "out$i"))
	m.endAll(func(_ api.TaskID, o *api.Outcome) { o.Outputs = slices.Repeat(o.Outputs, pageFiles/2) })
	j, _ := finishSave(t, d.state.Save(), pages.Memory{}).jobs.Get(1)
	if len(j.records.stored) != 3 || len(j.record(3).Outputs) != pageFiles/2 {
		t.Errorf("the pages are %+v", j.records.stored)
	}
}

func TestUntouchedTasksTakeNoMemory(t *testing.T) {
	const half = api.MaxTasksPerJob / 2
	d := newDriver(t)
	m := d.master("east", 1)
	second := simpleStep("second", half, "")
	second.After = []string{"first"}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	d.submit("ada", simpleStep("first", half, ""), second)
	m.end(m.take(1)[0], 0, api.Succeeded)
	for _, step := range []struct {
		action api.Action
		id     string
		want   api.Counts
	}{
		{api.Hold, "1/first/1000..1999", api.Counts{Done: 1, Held: 1000, Ready: half - 1001, Waiting: half}},
		{api.Cancel, "1/first/1500", api.Counts{Done: 1, Held: 999, Ready: half - 1001, Cancelled: half + 1}},
		{api.Release, "1", api.Counts{Done: 1, Ready: half - 2, Cancelled: half + 1}},
		{api.SetPriority, "1/first/5..4000000", api.Counts{Done: 1, Ready: half - 2, Cancelled: half + 1}},
		{api.Retry, "1/first/1500", api.Counts{Done: 1, Ready: half - 1, Waiting: half}},
		{api.Cancel, "1", api.Counts{Done: 1, Cancelled: 2*half - 1}},
		{api.Retry, "1", api.Counts{Done: 1, Ready: half - 1, Waiting: half}},
	} {
		d.control(step.action, step.id)
		d.failOver()
		if got := d.job(1).Tasks; got != step.want {
			t.Fatalf("after %s %s the tasks are %+v, want %+v", step.action, step.id, got, step.want)
		}
	}
	if _, err := d.state.Why(api.Selection{Job: 1}, d.now); err != nil {
		t.Fatal(err)
	}
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > api.MaxTasksPerJob/2 {
		t.Errorf("all that allocated %d bytes", allocated)
	}
}

// Each field is tried by itself, since one that is not packed has the whole record stored another way.
func TestEveryFieldOfARecordSurvivesAPage(t *testing.T) {
	r := &record{History: make([]attempt, 2), Outputs: make([]api.File, 2)}
	for _, part := range []reflect.Value{reflect.ValueOf(r), reflect.ValueOf(&r.History[1]), reflect.ValueOf(&r.Outputs[0])} {
		for declared, field := range part.Elem().Fields() {
			old := reflect.ValueOf(field.Interface())
			switch field.Kind() {
			case reflect.String:
				field.SetString("some \xff text")
			case reflect.Bool:
				field.SetBool(true)
			case reflect.Pointer:
				field.Set(reflect.New(field.Type().Elem()))
			case reflect.Slice:
				field.Set(reflect.MakeSlice(field.Type(), 1, 1))
			default:
				field.SetInt(-100)
			}
			data, err := appendRecord(nil, r)
			if got := decodeRecord(data); err != nil || !reflect.DeepEqual(got, r) {
				t.Errorf("with %s set, %+v comes back as %+v (%v)", declared.Name, r, got, err)
			}
			field.Set(old)
		}
	}
}

// The release must be able to read what a replica of level 1 saves, and the store must not change that level's rules.
func TestLevel1SavesWholeSnapshots(t *testing.T) {
	for _, h := range readHistories(t, "testdata/level1.cbor.gz") {
		s, err := Restore(bytes.NewReader(h.Snapshots[0]))
		if err != nil {
			t.Fatal(err)
		}
		for i, entry := range h.Entries {
			command, _ := Decode(entry.Command) // the replay's test checks that
			s.Apply(command)
			if i%16 != 0 {
				continue
			}
			var saved bytes.Buffer
			saving := s.Save()
			kept, err := saving.Write(&saved, new(countingStore))
			saving.Adopt()
			if err != nil || len(kept) > 0 || !bytes.Equal(saved.Bytes(), snapshotOf(t, s)) || stateSum(t, s) != entry.State {
				t.Fatalf("after entry %d, the saved state is not the release's (%d pages, %v)", i, len(kept), err)
			}
		}
	}
}
