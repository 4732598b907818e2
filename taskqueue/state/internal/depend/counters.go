// Package depend counts what each node of a job's graph still waits for.
//
// A node is a task of the graph. It waits for gates and for whole steps. A gate
// joins the nodes that make some files to the nodes that read them, and is open
// when all its producers are done. So the counters take room in proportion to
// the nodes, and not to the pairs of them.
//
// The package does not know the tasks' phases. Its caller says what is done.
package depend

import (
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// Counters belong to one job. Recount must be called before any other method.
type Counters struct {
	graph *graph.Graph
	// followers lists, for each step, the steps that wait for the whole of it.
	followers [][]int

	// producersLeft counts, for each gate, its producers that are not done.
	producersLeft []int32
	// gatesLeft counts, for each node, the gates that it waits for. It is nil if there are no gates.
	gatesLeft []int32
	// stepsLeft counts, for each step, the steps that it waits for.
	stepsLeft []int
	// lost marks the gates and steps of which some node will never be done.
	lost marks
	// lostProducers counts, for each gate, the tasks behind its producers that CountLost was told of.
	lostProducers runs.Map[int32]
}

// marks holds some gates and some steps.
type marks struct{ gates, steps runs.Set }

// New returns counters for a graph of so many steps.
func New(g *graph.Graph, steps int) *Counters {
	c := &Counters{graph: g, followers: make([][]int, steps), stepsLeft: make([]int, steps)}
	for step := range steps {
		for _, before := range g.After(step) {
			c.followers[before] = append(c.followers[before], step)
		}
	}
	return c
}

// Recount sets all counters from which nodes and steps are done, and forgets what was lost.
func (c *Counters) Recount(nodeDone func(int32) bool, stepDone func(int) bool) {
	c.lost = marks{}
	if gates := c.graph.Gates(); gates > 0 {
		c.producersLeft = make([]int32, gates)
		c.gatesLeft = make([]int32, c.graph.Size())
	}
	for gate := range int32(len(c.producersLeft)) {
		for _, producer := range c.graph.Producers(gate) {
			if !nodeDone(producer) {
				c.producersLeft[gate]++
			}
		}
		if c.producersLeft[gate] > 0 {
			for _, consumer := range c.graph.Consumers(gate) {
				c.gatesLeft[consumer]++
			}
		}
	}
	clear(c.stepsLeft)
	for step, followers := range c.followers {
		if stepDone(step) {
			continue
		}
		for _, follower := range followers {
			c.stepsLeft[follower]++
		}
	}
}

// Waits says whether a node still waits for a step or a gate. It ignores one gate, unless that is negative.
func (c *Counters) Waits(node, ignoredGate int32) bool {
	unmet := c.stepsLeft[c.graph.StepOf(int(node))]
	if c.gatesLeft != nil {
		unmet += int(c.gatesLeft[node])
	}
	if ignoredGate >= 0 && c.producersLeft[ignoredGate] > 0 {
		unmet--
	}
	return unmet > 0
}

// WaitsForLost says whether a node waits for a step or a gate that MarkLost has reached. It ignores one gate.
func (c *Counters) WaitsForLost(node, ignoredGate int32) bool {
	for _, gate := range c.graph.Needs(int(node)) {
		if gate != ignoredGate && c.lost.gates.Has(gate) {
			return true
		}
	}
	for _, before := range c.graph.After(c.graph.StepOf(int(node))) {
		if c.lost.steps.Has(int32(before)) {
			return true
		}
	}
	return false
}

// Done counts a node as done, and visits the nodes that may no longer wait.
// StepDone says that it was the last of its step.
func (c *Counters) Done(node int32, stepDone bool, visit func(runs.Range)) {
	c.add(node, -1, stepDone, visit)
}

// Undone counts a node as no longer done, and visits the nodes that may now wait again.
// StepDone says that its whole step was done until now.
func (c *Counters) Undone(node int32, stepDone bool, visit func(runs.Range)) {
	c.add(node, +1, stepDone, visit)
}

func (c *Counters) add(node, change int32, stepDone bool, visit func(runs.Range)) {
	var changedGates []int32
	for _, gate := range c.graph.Feeds(int(node)) {
		wasOpen := c.producersLeft[gate] == 0
		c.producersLeft[gate] += change
		if wasOpen || c.producersLeft[gate] == 0 {
			changedGates = append(changedGates, gate)
			for _, consumer := range c.graph.Consumers(gate) {
				c.gatesLeft[consumer] += change
			}
		}
	}
	var followers []int
	if stepDone {
		followers = c.followers[c.graph.StepOf(int(node))]
	}
	for _, follower := range followers {
		c.stepsLeft[follower] += int(change)
	}
	// A visit may call Done again, so the visits start only when all counters are right.
	for _, gate := range changedGates {
		for _, consumer := range c.graph.Consumers(gate) {
			visit(runs.One(consumer))
		}
	}
	for _, follower := range followers {
		// With more left, it waited for another step before, and still does.
		if c.stepsLeft[follower] <= 1 {
			visit(c.nodesOf(follower))
		}
	}
}
