package graph

import (
	"fmt"
	"slices"
	"strings"
)

// This file refuses a job whose steps wait for each other.

// edge is one reason for a step to wait for another.
type edge struct {
	to   int
	key  string
	item int
}

// edges lists the steps that s waits for. seen is scratch space, by step.
func (c *compiler) edges(s *step, seen []int) []edge {
	var out []edge
	add := func(to int, key string, item int) {
		if seen[to] != s.number+1 {
			seen[to] = s.number + 1
			out = append(out, edge{to, key, item})
		}
	}
	for item, name := range s.After {
		add(c.byName[name], "after", item)
	}
	for item, in := range s.inputs {
		for _, to := range in.steps {
			add(to, "inputs", item)
		}
		for _, gate := range in.gates {
			for tasks := c.producers.row(int(gate)); len(tasks) > 0 && !c.work.spent(); {
				c.work.spend(10)
				to := &c.steps[c.StepOf(int(tasks[0]))]
				add(to.number, "inputs", item)
				skip, _ := slices.BinarySearch(tasks, int32(to.first+to.count))
				tasks = tasks[skip:]
			}
		}
	}
	return out
}

// visit is a step on the path being searched. The first of its edges is being followed.
type visit struct {
	step  int
	edges []edge
}

func (c *compiler) refuseCycles() *Error {
	const fresh, open, closed = 0, 1, 2
	state := make([]byte, len(c.steps))
	seen := make([]int, len(c.steps))
	var stack []visit
	enter := func(step int) {
		state[step] = open
		stack = append(stack, visit{step, c.edges(&c.steps[step], seen)})
	}
	for root := range c.steps {
		if state[root] == fresh {
			enter(root)
		}
		for len(stack) > 0 {
			top := &stack[len(stack)-1]
			switch {
			case c.work.spent():
				return c.steps[top.step].errorf("inputs", -1, "%v", errTooMuchWork)
			case len(top.edges) == 0:
				state[top.step] = closed
				stack = stack[:len(stack)-1]
			case state[top.edges[0].to] == fresh:
				enter(top.edges[0].to)
			case state[top.edges[0].to] == closed:
				top.edges = top.edges[1:]
			default:
				return c.cycleError(stack[slices.IndexFunc(stack, func(v visit) bool { return v.step == top.edges[0].to }):])
			}
		}
	}
	return nil
}

func (c *compiler) cycleError(cycle []visit) *Error {
	const shown = 20
	var names, reasons []string
	for _, v := range cycle[:min(len(cycle), shown)] {
		s := &c.steps[v.step]
		e := v.edges[0]
		names = append(names, s.Name)
		if e.key == "inputs" {
			reasons = append(reasons, fmt.Sprintf("%s reads %.80q from %s", s.Name, s.Inputs[e.item].From, c.steps[e.to].Name))
		}
	}
	if len(cycle) > shown {
		names = append(names, "...")
	}
	text := strings.Join(append(names, names[0]), " -> ")
	if reasons != nil {
		text += " (" + strings.Join(reasons, "; ") + ")"
	}
	first := cycle[0].edges[0]
	return c.steps[cycle[0].step].errorf(first.key, first.item, "steps wait for each other in a cycle: %s", text)
}
