package matcher

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// withGPUs returns a pilot with plenty of cores, and a GPU for each memory size.
func withGPUs(id api.PilotID, mebibytes ...int) *api.Pilot {
	var records []string
	for _, size := range mebibytes {
		records = append(records, fmt.Sprintf("[GlobalMemoryMb = %d]", size))
	}
	list := "{" + strings.Join(records, ", ") + "}"
	return &api.Pilot{ID: id, Cpus: 64, GPUs: len(mebibytes), Attributes: map[string]string{api.GPUsAttribute: list}}
}

func gpuClass(id api.ClassID, amount, required string) *api.Class {
	c := &api.Class{ID: id, RequireGPUs: required}
	if err := c.Needs.SetGPUs(amount); err != nil {
		panic(err)
	}
	return c
}

// gpuBoard is a board on which each pilot has made its real bid on each class.
type gpuBoard struct {
	*Board
	last    api.LeaseID
	classOf map[api.LeaseID]*api.Class
	running map[api.LeaseID]placed
}

type placed struct {
	pilot api.PilotID
	taken Resources
}

func newGPUBoard(pilots []*api.Pilot, classes ...*api.Class) *gpuBoard {
	b := &gpuBoard{Board: NewBoard(), classOf: map[api.LeaseID]*api.Class{}, running: map[api.LeaseID]placed{}}
	for _, c := range classes {
		b.AddClass(c)
	}
	for _, p := range pilots {
		b.AddPilot(p.ID, Offered(p))
		b.DescribeGPUs(p)
		for _, c := range classes {
			b.SetBid(p.ID, c.ID, Describe(p).Bid(Compile(*c), time.Time{}, 0))
		}
	}
	return b
}

// submit adds a task of each class, assigns, and describes what has started.
func (b *gpuBoard) submit(classes ...*api.Class) string {
	for _, c := range classes {
		b.last++
		b.classOf[b.last] = c
		b.Add(Task{ID: b.last, Class: c.ID})
	}
	b.SaveRoom()
	var started []string
	for _, a := range b.Assign() {
		devices := b.AssignedGPUs(a.Task)
		b.running[a.Task] = placed{a.Pilot, Taken(b.classOf[a.Task].Needs).On(devices)}
		started = append(started, fmt.Sprint(a.Task, ":", a.Pilot, devices.Positions()))
	}
	return strings.Join(started, " ")
}

func (b *gpuBoard) finish(tasks ...api.LeaseID) string {
	for _, task := range tasks {
		b.Free(b.running[task].pilot, b.running[task].taken)
		delete(b.running, task)
	}
	return b.submit()
}

func wantStarted(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("started %q, want %q", got, want)
	}
}

func TestSharesArePackedSoThatWholeGPUsStayFree(t *testing.T) {
	half, third, whole := gpuClass(1, "0.5", ""), gpuClass(2, "0.33333333", ""), gpuClass(3, "1", "")
	b := newGPUBoard([]*api.Pilot{withGPUs("p", 16, 16), withGPUs("q", 16)}, half, third, whole)
	if _, slots := b.Supply(third.ID); slots != 9 {
		t.Errorf("three GPUs have %d slots for thirds", slots)
	}
	wantStarted(t, b.submit(third, third, third, whole, half), "1:p[0] 2:p[0] 3:p[0] 4:p[1] 5:q[0]")
	wantStarted(t, b.finish(4), "")
	wantStarted(t, b.submit(half, whole), "6:q[0] 7:p[1]")
}

func TestTwoHalvesOfTwoGPUsAreNoWholeOne(t *testing.T) {
	half, whole := gpuClass(1, "0.5", ""), gpuClass(2, "1", "")
	b := newGPUBoard([]*api.Pilot{withGPUs("p", 16, 16)}, half, whole)
	b.submit(half, half, half, half)
	b.finish(1, 3)
	if idle := b.Idle(whole.ID); idle != 0 {
		t.Errorf("%d whole GPUs count as idle", idle)
	}
	wantStarted(t, b.submit(whole, half), "") // the later half must not starve it
	wantStarted(t, b.finish(2), "5:p[0] 6:p[1]")
}

func TestATaskGetsOnlyGPUsThatSuitIt(t *testing.T) {
	anyOne, large := gpuClass(1, "1", ""), gpuClass(2, "1", "GlobalMemoryMb >= Least")
	large.Attributes = map[string]string{"Least": "40"}
	b := newGPUBoard([]*api.Pilot{withGPUs("p", 80, 16, 16)}, anyOne, large)
	wantStarted(t, b.submit(anyOne, large, large), "1:p[1] 2:p[0]")
	wantStarted(t, b.submit(anyOne), "4:p[2]") // task 3 has no use for that device
	wantStarted(t, b.finish(1), "")
	wantStarted(t, b.finish(2), "3:p[0]")
}

func TestWhyNamesTheGPUsThatDoNotSuit(t *testing.T) {
	pilots := []api.PilotStatus{{Pilot: *withGPUs("p", 80, 16)}}
	wait := Explain(api.Wait{Cause: api.CausePilot, Class: gpuClass(1, "2", "GlobalMemoryMb > 20")}, pilots, nil, time.Time{})
	for _, want := range []string{"gpus: 2 that meet GlobalMemoryMb > 20", "has 1 such", "16"} {
		if !strings.Contains(wait.Detail, want) {
			t.Errorf("want %q in %q", want, wait.Detail)
		}
	}
	pilots[0].GPUs = 0
	wait = Explain(api.Wait{Cause: api.CausePilot, Class: gpuClass(1, "0.25", "")}, pilots, nil, time.Time{})
	if !strings.Contains(wait.Detail, "it needs gpus: 0.25") {
		t.Errorf("got %q", wait.Detail)
	}
}

func TestAWorkerRefusesGPUsThatDoNotFit(t *testing.T) {
	g := NewGPUs(withGPUs("p", 80, 16))
	c := Compile(*gpuClass(1, "0.6", "GlobalMemoryMb > 20"))
	for _, proposed := range []GPUSet{"\x01", "\x07", "\x00\x01", "\x00\x00"} {
		if _, fits := g.Place(c, proposed); fits {
			t.Errorf("it accepts %v", proposed.Positions())
		}
	}
	g.Take(Taken(c.Needs).On("\x00"))
	if _, fits := g.Place(c, "\x00"); fits {
		t.Error("it overfills a device")
	}
}

func TestNoGPUIsOverfilledAndEveryTaskRuns(t *testing.T) {
	classes := []*api.Class{
		gpuClass(1, "0.1", ""), gpuClass(2, "0.6", ""), gpuClass(3, "1", ""), gpuClass(4, "2", ""),
		gpuClass(5, "0.5", "GlobalMemoryMb > 20"), gpuClass(6, "1", "GlobalMemoryMb > 20"), gpuClass(7, "0", ""),
	}
	rapid.Check(t, func(t *rapid.T) {
		sizes := append(rapid.SliceOfN(rapid.SampledFrom([]int{16, 80}), 1, 3).Draw(t, "sizes"), 80)
		b := newGPUBoard([]*api.Pilot{withGPUs("p", sizes...)}, classes...)
		waiting := rapid.SliceOfN(rapid.SampledFrom(classes), 1, 30).Draw(t, "tasks")
		for len(waiting) > 0 || len(b.running) > 0 {
			var running []api.LeaseID
			used := make([]float64, len(sizes))
			for task, at := range b.running {
				running = append(running, task)
				c := b.classOf[task]
				devices := at.taken.devices.Positions()
				for _, device := range devices {
					used[device] += cmp.Or(c.Needs.GPUShare, 1)
					if c.RequireGPUs != "" && sizes[device] < 20 {
						t.Fatalf("task %d has a small GPU", task)
					}
				}
				if len(devices) != c.Needs.GPUs || slices.Max(used) > 1.0001 {
					t.Fatalf("task %d has %v, and the use is %v", task, devices, used)
				}
			}
			slices.Sort(running)
			if len(running) == 0 || (len(waiting) > 0 && rapid.IntRange(0, 2).Draw(t, "submit") > 0) {
				b.submit(waiting[0])
				waiting = waiting[1:]
			} else {
				b.finish(rapid.SampledFrom(running).Draw(t, "ends"))
			}
		}
		if len(b.tasks) > 0 {
			t.Fatalf("%d tasks wait beside an idle pilot", len(b.tasks))
		}
	})
}
