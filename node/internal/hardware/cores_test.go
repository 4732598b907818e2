package hardware

import (
	"crypto/rand"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/node/internal/host"
)

// machine makes CPUs as lscpu -e lists them, from each one's core and NUMA node.
func machine(count int, place func(id int) (core, node int)) (cpus []host.CPU) {
	for id := range count {
		core, node := place(id)
		cpus = append(cpus, host.CPU{ID: id, Core: fmt.Sprint(core), Node: fmt.Sprint(node)})
	}
	return cpus
}

var machines = map[string][]host.CPU{
	// Two sockets of four cores, with the second threads numbered last.
	"blocks": machine(16, func(id int) (int, int) { return id % 8, id % 8 / 4 }),
	// The same, with the sockets taking turns.
	"turns": machine(16, func(id int) (int, int) { return id % 8, id % 2 }),
	// Four threads to a core, numbered together.
	"smt4": machine(16, func(id int) (int, int) { return id / 4, id / 8 }),
	// Two cores of two threads, and four of one.
	"hybrid": machine(8, func(id int) (int, int) { return max(id/2, 10*(id-3)), 0 }),
}

func TestTasksGetWholeCoresOfOneNUMANode(t *testing.T) {
	for _, c := range []struct {
		machine string
		tasks   []int
		want    string
	}{
		{"blocks", []int{2, 4, 4, 2}, "[[0 8] [1 2 9 10] [4 5 12 13] [3 11]]"},
		{"blocks", []int{1, 8, 1}, "[[0] [4 5 6 7 12 13 14 15] [1]]"},
		{"blocks", []int{1, 1, 1, 1, 1, 1, 1, 1, 1}, "[[0] [1] [2] [3] [4] [5] [6] [7] [8]]"},
		{"blocks", []int{2, 10, 4, 1}, "[[0 8] [1 4 5 6 7 9 12 13 14 15] [2 3 10 11] []]"},
		{"turns", []int{4, 3}, "[[0 2 8 10] [4 6 12]]"},
		{"smt4", []int{4, 1, 1}, "[[0 1 2 3] [4] [8]]"},
		{"hybrid", []int{1, 2, 4, 1}, "[[0] [2 3] [4 5 6 7] [1]]"},
	} {
		l := newLayout(machines[c.machine], 0)
		var given [][]int
		for _, count := range c.tasks {
			given = append(given, l.choose(count, func(id int) bool { return slices.Contains(slices.Concat(given...), id) }))
		}
		if got := fmt.Sprint(given); got != c.want {
			t.Errorf("%s, %v: got %s, want %s", c.machine, c.tasks, got, c.want)
		}
	}
}

func TestAnyChoiceIsFreeAndOnOneNUMANodeIfItCanBe(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		cpus := machines[rapid.SampledFrom([]string{"blocks", "turns", "smt4", "hybrid"}).Draw(t, "machine")]
		busy := rapid.SliceOfN(rapid.Bool(), len(cpus), len(cpus)).Draw(t, "busy")
		count := rapid.IntRange(1, 10).Draw(t, "count")
		chosen := newLayout(cpus, rapid.IntRange(0, len(cpus)-1).Draw(t, "first")).choose(count, func(id int) bool { return busy[id] })
		free, freeOn, used := 0, map[string]int{}, map[string]bool{}
		for _, cpu := range cpus {
			if !busy[cpu.ID] {
				free++
				freeOn[cpu.Node]++
			}
		}
		for _, id := range chosen {
			if busy[id] {
				t.Fatalf("CPU %d is given twice", id)
			}
			busy[id] = true
			used[cpus[id].Node] = true
		}
		if (free >= count) != (len(chosen) == count) || (len(used) > 1 && max(freeOn["0"], freeOn["1"]) >= count) {
			t.Fatalf("chose %v of %v", chosen, freeOn)
		}
	})
}

func TestPilotsOnOneNodeGiveOutDifferentCores(t *testing.T) {
	prefix := rand.Text()
	first, second := newCores(newLayout(machines["blocks"], 0), prefix), newCores(newLayout(machines["blocks"], 0), prefix)
	take := func(c *Cores, count int, want string) func() {
		t.Helper()
		ids, giveBack := c.Take(count)
		if fmt.Sprint(ids) != want {
			t.Errorf("got %v, want %s", ids, want)
		}
		return giveBack
	}
	giveBack := take(first, 8, "[0 1 2 3 8 9 10 11]")
	defer take(second, 1, "[4]")()
	defer take(first, 1, "[5]")()
	take(second, 8, "[]")()
	giveBack()
	take(second, 8, "[0 1 2 3 8 9 10 11]")()
}

func TestAPilotPinsOnlyCoresThatItHas(t *testing.T) {
	if _, err := NewCores(&host.Share{Cpus: host.Figure[int]{Value: 1}}, 2); err == nil {
		t.Error("a pilot that offers more than it has pins its tasks")
	}
}
