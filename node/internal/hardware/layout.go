package hardware

import (
	"cmp"
	"slices"

	"github.com/gaggle-sched/gaggle/node/internal/host"
)

// layout arranges CPUs by NUMA node and core, in the order in which they are given out. It is pure.
type layout []numaNode

type numaNode []core

// core holds the ids of its hardware threads.
type core []int

// newLayout arranges CPUs. The order starts with the one at position first, and wraps around.
func newLayout(cpus []host.CPU, first int) (l layout) {
	nodes := map[string]int{}
	cores := map[string]int{}
	for _, cpu := range slices.Concat(cpus[first:], cpus[:first]) {
		if _, known := nodes[cpu.Node]; !known {
			nodes[cpu.Node] = len(l)
			l = append(l, nil)
		}
		node := &l[nodes[cpu.Node]]
		key := cpu.Node + " " + cpu.Core
		if _, known := cores[key]; !known {
			cores[key] = len(*node)
			*node = append(*node, nil)
		}
		siblings := &(*node)[cores[key]]
		*siblings = append(*siblings, cpu.ID)
	}
	// Every pilot starts a core with the same thread, and so finds out if another has it.
	for _, node := range l {
		for _, siblings := range node {
			slices.Sort(siblings)
		}
	}
	return l
}

// room is the free CPUs of a NUMA node.
type room struct {
	// cpus starts with the threads of idle cores, core by core. Those whose siblings are busy come last.
	cpus        []int
	onIdleCores int
}

func (n numaNode) room(isBusy func(id int) bool) (r room) {
	var beside []int
	for _, siblings := range n {
		if !slices.ContainsFunc(siblings, isBusy) {
			r.cpus = append(r.cpus, siblings...)
			continue
		}
		for _, id := range siblings {
			if !isBusy(id) {
				beside = append(beside, id)
			}
		}
	}
	r.onIdleCores = len(r.cpus)
	r.cpus = append(r.cpus, beside...)
	return r
}

// rank orders rooms for a task, lowest first. The best has enough idle cores, and the fewest of them,
// which keeps other nodes free for wide tasks. If none has enough CPUs at all, the best has the most.
func (r room) rank(count int) (kind, size int) {
	switch {
	case r.onIdleCores >= count:
		return 0, r.onIdleCores
	case len(r.cpus) >= count:
		return 1, -r.onIdleCores
	}
	return 2, -len(r.cpus)
}

// choose returns some free CPUs by id, from as few NUMA nodes as it can and from idle cores first.
// It returns nil if there are too few.
func (l layout) choose(count int, isBusy func(id int) bool) (chosen []int) {
	var rooms []room
	for _, node := range l {
		rooms = append(rooms, node.room(isBusy))
	}
	for ; len(chosen) < count; rooms = rooms[1:] {
		if len(rooms) == 0 {
			return nil
		}
		missing := count - len(chosen)
		slices.SortStableFunc(rooms, func(a, b room) int {
			aKind, aSize := a.rank(missing)
			bKind, bSize := b.rank(missing)
			return cmp.Or(aKind-bKind, aSize-bSize)
		})
		best := rooms[0].cpus
		chosen = append(chosen, best[:min(missing, len(best))]...)
	}
	slices.Sort(chosen)
	return chosen
}
