package matcher

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// timedBoard is a board whose tasks run for known times, one second after another.
type timedBoard struct {
	*Board
	second  int
	last    api.LeaseID
	classes []api.Class
	totals  map[api.PilotID]Resources
	takes   map[api.LeaseID]int // seconds
	classOf map[api.LeaseID]api.ClassID
	waiting map[api.ClassID]int
	uses    []use
	started map[api.LeaseID]int
}

// use is a task on one pilot.
type use struct {
	Assignment
	resources Resources
}

func newTimedBoard(needs ...api.Needs) *timedBoard {
	b := &timedBoard{
		Board: NewBoard(), totals: map[api.PilotID]Resources{}, takes: map[api.LeaseID]int{},
		classOf: map[api.LeaseID]api.ClassID{}, waiting: map[api.ClassID]int{}, started: map[api.LeaseID]int{},
	}
	for i, n := range needs {
		b.classes = append(b.classes, api.Class{ID: api.ClassID(i), Needs: n})
		b.AddClass(&b.classes[i])
	}
	return b
}

// join adds a pilot that accepts every class. What follows a slash in its id is its batch job.
func (b *timedBoard) join(id api.PilotID, total Resources) {
	b.AddPilot(id, total)
	b.totals[id] = total
	_, job, _ := strings.Cut(string(id), "/")
	b.SetBatchJob(id, job)
	for _, c := range b.classes {
		b.SetBid(id, c.ID, Bid{Verdict: Accepts})
	}
}

func (b *timedBoard) submit(class api.ClassID, seconds int) api.LeaseID {
	b.last++
	b.takes[b.last] = seconds
	b.classOf[b.last] = class
	b.waiting[class]++
	b.Add(Task{ID: b.last, Class: class})
	return b.last
}

// runningOn expects a task to run until its limit, or else as long again as it has.
func (b *timedBoard) runningOn(id api.PilotID) (tasks []Running) {
	for _, u := range b.uses {
		left := time.Duration(b.second-b.started[u.Task]) * time.Second
		if limit := b.classes[b.classOf[u.Task]].Needs.Time; limit > 0 {
			left = limit - left
		}
		if u.Pilot == id {
			tasks = append(tasks, Running{u.resources, left})
		}
	}
	return tasks
}

func (b *timedBoard) tick() []Assignment {
	b.second++
	b.uses = slices.DeleteFunc(b.uses, func(u use) bool {
		switch {
		case b.second < b.started[u.Task]+b.takes[u.Task]:
			return false
		case u.Partner:
			b.SetReserved(u.Pilot, false)
		default:
			b.Free(u.Pilot, u.resources)
		}
		return true
	})
	b.Foresee(time.Unix(int64(b.second), 0), b.runningOn)
	b.SaveRoom()
	made := b.Assign()
	for _, a := range made {
		needs := b.classes[b.classOf[a.Task]].Needs
		u := use{a, Taken(needs)}
		if needs.Nodes > 0 {
			u.resources = b.totals[a.Pilot]
		}
		if !a.Partner {
			b.waiting[b.classOf[a.Task]]--
		}
		b.started[a.Task] = b.second
		b.uses = append(b.uses, u)
	}
	return made
}

func (b *timedBoard) wantStarts(t *testing.T, want map[api.LeaseID]int) {
	t.Helper()
	for range 200 {
		b.tick()
	}
	for id, second := range want {
		if b.started[id] != second {
			t.Errorf("task %d started in second %d, want %d", id, b.started[id], second)
		}
	}
}

func TestSavedCoresRunWhatEndsInTime(t *testing.T) {
	for _, wide := range []api.Needs{{Cpus: 4}, {Nodes: 1}} {
		b := newTimedBoard(api.Needs{Time: time.Minute}, wide, api.Needs{Time: 30 * time.Second}, api.Needs{Time: 2 * time.Minute}, api.Needs{})
		b.join("p", Resources{Cpus: 4})
		b.submit(0, 60)
		b.tick()
		b.wantStarts(t, map[api.LeaseID]int{b.submit(1, 5): 61, b.submit(2, 30): 2, b.submit(3, 1): 66, b.submit(4, 1): 66})
	}
}

func TestSavedCoresRunWhileSomethingElseIsLacking(t *testing.T) {
	for _, scarce := range []api.Needs{{GPUs: 1}, {MemoryBytes: 8}, {DiskBytes: 8}} {
		wide := scarce
		wide.Cpus = 3
		b := newTimedBoard(scarce, wide, api.Needs{})
		b.join("p", Resources{Cpus: 4, GPUs: 1, MemoryBytes: 8, DiskBytes: 8})
		b.submit(0, 25)
		b.tick()
		// Three start in each of the seconds 2, 12 and 22. From 26 on, only cores are lacking.
		want := map[api.LeaseID]int{b.submit(1, 5): 32, b.submit(2, 10): 2}
		for range 50 {
			b.submit(2, 10)
		}
		b.wantStarts(t, want)
	}
}

func TestAGangIsOfOneBatchJob(t *testing.T) {
	b := newTimedBoard(api.Needs{Nodes: 2})
	for _, id := range []api.PilotID{"a/1", "b/2", "c"} {
		b.join(id, Resources{Cpus: 1})
	}
	b.submit(0, 1)
	if _, slots := b.Supply(0); slots != 0 || b.Idle(0) != 0 || len(b.tick()) > 0 {
		t.Errorf("pilots of different jobs were put together")
	}
	b.join("d/2", Resources{Cpus: 1})
	if _, slots := b.Supply(0); slots != 1 || b.Idle(0) != 1 {
		t.Errorf("got %d slots, of which %d are idle", slots, b.Idle(0))
	}
	if got, want := b.tick(), []Assignment{{Task: 1, Pilot: "b/2", Partner: true}, {Task: 1, Pilot: "d/2"}}; !slices.Equal(got, want) {
		t.Errorf("assigned %v, want %v", got, want)
	}
}

func TestAGangDoesNotWaitForeverOnALongTask(t *testing.T) {
	b := newTimedBoard(api.Needs{}, api.Needs{Nodes: 2})
	for _, id := range []api.PilotID{"a", "b", "c"} {
		b.join(id, Resources{Cpus: 1})
	}
	b.submit(0, 4)
	b.submit(0, 4)
	b.submit(0, 1000) // on c, which is among those that save first
	b.tick()
	gang := b.submit(1, 1)
	for range 500 {
		b.submit(0, 4)
	}
	for b.started[gang] == 0 {
		b.tick()
	}
	if b.second > 20 {
		t.Errorf("it started in second %d", b.second)
	}
}

// Tasks of every class keep coming. None may wait without end, and no pilot is overfilled.
func TestNoKindOfTaskStarves(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		upTo := func(most int) int { return rapid.IntRange(1, most).Draw(t, "n") }
		const longest = 6
		nodes := upTo(4)
		b := newTimedBoard(
			api.Needs{}, api.Needs{Time: longest * time.Second}, api.Needs{Cpus: 2, MemoryBytes: 2}, api.Needs{GPUs: 1},
			api.Needs{Nodes: upTo(nodes)}, api.Needs{Nodes: nodes, Time: longest * time.Second},
		)
		for job := range upTo(2) {
			for i := range nodes {
				b.join(api.PilotID(fmt.Sprint(i, "/", job)), Resources{Cpus: 1 + upTo(3), GPUs: 1, MemoryBytes: 3})
			}
		}
		lengths := rapid.SliceOfN(rapid.IntRange(1, longest), 7, 7).Draw(t, "lengths")
		var early api.LeaseID
		for b.second < 150 {
			for _, c := range b.classes {
				for b.waiting[c.ID] < 2 {
					b.submit(c.ID, lengths[int(b.last)%len(lengths)])
				}
			}
			b.tick()
			if b.second == 30 {
				early = b.last
			}
			for id, p := range b.pilots {
				if !p.free.Covers(Resources{}) {
					t.Fatalf("%s is overfilled: %+v", id, p.free)
				}
			}
		}
		for id := range early {
			if b.started[id+1] == 0 {
				t.Fatalf("task %d of class %d has waited for 120 seconds", id+1, b.classOf[id+1])
			}
		}
	})
}

func TestExplainCountsThePilotsOfAGang(t *testing.T) {
	pilot := func(site, job string) api.PilotStatus {
		p := api.PilotStatus{Pilot: api.Pilot{Site: site, Cpus: 1}}
		if job != "" {
			p.Attributes = map[string]string{api.BatchJobAttribute: job}
		}
		return p
	}
	for says, pilots := range map[string][]api.PilotStatus{
		"whole pilots of one site, and none has more than 1": {pilot("a", ""), pilot("b", "")},
		"gaggle up --nodes 2":                                {pilot("a", `"1"`), pilot("a", `"2"`)},
		"until enough pilots are idle at once":               {pilot("a", `"1"`), pilot("a", `"1"`)},
	} {
		wait := api.Wait{Cause: api.CausePilot, Class: &api.Class{Needs: api.Needs{Nodes: 2}}}
		if got := Explain(wait, pilots, nil, time.Unix(1e9, 0)); !strings.Contains(got.Detail, says) {
			t.Errorf("got %q, want %q", got.Detail, says)
		}
	}
}
