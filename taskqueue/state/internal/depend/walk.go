package depend

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

func (c *Counters) nodesOf(step int) runs.Range {
	first, count := c.graph.Span(step)
	return runs.Range{First: int32(first), End: int32(first + count)}
}

// Walk visits the nodes that wait for any of from, and goes on through each for which
// visit returns true. It passes each gate and step once, but may visit a node many times.
func (c *Counters) Walk(from []int32, visit func(int32) bool) {
	c.walk(from, new(marks), func(nodes runs.Range, onward []int32) []int32 {
		for node := range nodes.All() {
			if visit(node) {
				onward = append(onward, node)
			}
		}
		return onward
	})
}

// Visit looks at some nodes of one step, and appends those through which a walk is to go on.
// Of nodes that feed no gate, one stands for all.
type Visit func(nodes runs.Range, onward []int32) []int32

// MarkLost notes that some nodes will never be done. It walks from them as Walk does,
// but leaves out the gates and steps that were lost already.
func (c *Counters) MarkLost(nodes []int32, visit Visit) { c.walk(nodes, &c.lost, visit) }

func (c *Counters) walk(from []int32, passed *marks, visit Visit) {
	stack := slices.Clone(from)
	for len(stack) > 0 {
		node := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		for _, gate := range c.graph.Feeds(int(node)) {
			if passed.gates.Has(gate) {
				continue
			}
			passed.gates.Add(runs.One(gate))
			for _, consumer := range c.graph.Consumers(gate) {
				stack = visit(runs.One(consumer), stack)
			}
		}
		step := c.graph.StepOf(int(node))
		if len(c.followers[step]) == 0 || passed.steps.Has(int32(step)) {
			continue
		}
		passed.steps.Add(runs.One(int32(step)))
		for _, follower := range c.followers[step] {
			stack = visit(c.nodesOf(follower), stack)
		}
	}
}

// CountLost counts a task of a node in (+1), or out of (-1), those that will never be done.
func (c *Counters) CountLost(node int32, change int) {
	for _, gate := range c.graph.Feeds(int(node)) {
		c.lostProducers.Set(runs.One(gate), c.lostProducers.Get(gate)+int32(change))
	}
}

// UnmarkLost takes the mark from each gate and step of these nodes in which no task is lost
// any more. It returns the nodes that wait for those, each once.
func (c *Counters) UnmarkLost(nodes []int32, stepLost func(int) bool) (waiters runs.List) {
	var found runs.Set
	for _, node := range nodes {
		for _, gate := range c.graph.Feeds(int(node)) {
			if !c.lost.gates.Has(gate) || c.lostProducers.Get(gate) > 0 {
				continue
			}
			c.lost.gates.Remove(runs.One(gate))
			for _, consumer := range c.graph.Consumers(gate) {
				found.Add(runs.One(consumer))
			}
		}
		step := c.graph.StepOf(int(node))
		if !c.lost.steps.Has(int32(step)) || stepLost(step) {
			continue
		}
		c.lost.steps.Remove(runs.One(int32(step)))
		for _, follower := range c.followers[step] {
			found.Add(c.nodesOf(follower))
		}
	}
	for run, isWaiter := range found.In(runs.Range{End: found.Max() + 1}) {
		if isWaiter {
			waiters.Add(run)
		}
	}
	return waiters
}

// Downstream returns the nodes that wait for any of from, however indirectly.
func (c *Counters) Downstream(from []int32) (nodes []int32) {
	var seen runs.Set
	c.Walk(from, func(node int32) bool {
		if seen.Has(node) {
			return false
		}
		seen.Add(runs.One(node))
		nodes = append(nodes, node)
		return true
	})
	return nodes
}
