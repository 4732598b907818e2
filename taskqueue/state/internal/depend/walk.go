package depend

import (
	"iter"
	"slices"
)

func (c *Counters) nodesOf(step int) iter.Seq[int32] {
	first, count := c.graph.Span(step)
	return func(yield func(int32) bool) {
		for node := first; node < first+count; node++ {
			if !yield(int32(node)) {
				return
			}
		}
	}
}

// Walk visits the nodes that wait for any of from, and goes on through each for which
// visit returns true. It passes each gate and step once, but may visit a node many times.
func (c *Counters) Walk(from []int32, visit func(int32) bool) {
	passed := c.newMarks()
	c.walk(from, &passed, visit)
}

// MarkLost notes that some nodes will never be done. It walks from them as Walk does,
// but leaves out the gates and steps that were lost already.
func (c *Counters) MarkLost(nodes []int32, visit func(int32) bool) {
	c.walk(nodes, &c.lost, visit)
}

func (c *Counters) walk(from []int32, passed *marks, visit func(int32) bool) {
	stack := slices.Clone(from)
	for len(stack) > 0 {
		node := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		for _, gate := range c.graph.Feeds(int(node)) {
			if passed.gates[gate] {
				continue
			}
			passed.gates[gate] = true
			for _, consumer := range c.graph.Consumers(gate) {
				if visit(consumer) {
					stack = append(stack, consumer)
				}
			}
		}
		step := c.graph.StepOf(int(node))
		if len(c.followers[step]) == 0 || passed.steps[step] {
			continue
		}
		passed.steps[step] = true
		for _, follower := range c.followers[step] {
			for waiter := range c.nodesOf(follower) {
				if visit(waiter) {
					stack = append(stack, waiter)
				}
			}
		}
	}
}

// Downstream returns the nodes that wait for any of from, however indirectly.
func (c *Counters) Downstream(from []int32) (nodes []int32) {
	seen := make([]bool, c.graph.Size())
	c.Walk(from, func(node int32) bool {
		if seen[node] {
			return false
		}
		seen[node] = true
		nodes = append(nodes, node)
		return true
	})
	return nodes
}
