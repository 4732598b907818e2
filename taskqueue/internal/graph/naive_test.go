package graph

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/bmatcuk/doublestar/v4"
	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func drawName(t *rapid.T, elements ...string) string {
	return strings.Join(rapid.SliceOfN(rapid.SampledFrom(elements), 1, 3).Draw(t, "name"), "/")
}

var (
	plainElements = []string{"a", "b", "ab", "a$i", "b$i", "a1", "a-"}
	allElements   = append([]string{"*", "a*", "*1", "?$i", "[ab]", "{a,b/a}", "**"}, plainElements...)
)

// selects is the definition: a pattern takes a file that it, or whose folder it, matches.
func selects(pattern, name string) bool {
	for ; name != ""; name = parent(name) {
		if doublestar.MatchUnvalidated(pattern, name) {
			return true
		}
	}
	return false
}

// The index must find exactly what comparing every input with every output finds.
func TestGatesMatchAllPairs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var job api.Job
		for i := range rapid.IntRange(2, 4).Draw(t, "steps") {
			job.Steps = append(job.Steps, newStep(fmt.Sprint("s", i), count("i", rapid.Int64Range(1, 3).Draw(t, "tasks")),
				drawName(t, allElements...)+" "+drawName(t, plainElements...),
				drawName(t, allElements...)+rapid.SampledFrom([]string{"$i", fmt.Sprint("/s", i, "-$i"), ".x$i"}).Draw(t, "end")))
		}
		c := newCompiler(draft)
		if c.run(&job) != nil {
			t.Skip("two tasks declare one output")
		}
		c.consumers, c.feeds = c.needs.transpose(), c.producers.transpose()
		expand := func(tr *transfer, index int) (selector, []pathPattern) {
			sel, _ := tr.selector(tr.name.expand(index), index, &c.work)
			if sel.glob == "" {
				return sel, []pathPattern{plainPattern(sel.name)}
			}
			return sel, sel.patterns
		}
		for task := range c.size {
			s := &c.steps[c.StepOf(task)]
			var want []int32
			for other := range c.size {
				o := &c.steps[c.StepOf(other)]
				out, outShapes := expand(&o.outputs[0].transfer, other-o.first)
				for _, input := range s.inputs {
					in, inShapes := expand(&input.transfer, task-s.first)
					for _, a := range inShapes {
						if o != s && slices.ContainsFunc(outShapes, func(b pathPattern) bool { return overlap(a, b, in.file, out.file, &c.work) != never }) {
							want = append(want, int32(other))
						}
					}
				}
			}
			if got := waitsFor(c.Graph, task); !slices.Equal(got, slices.Compact(want)) {
				t.Fatalf("task %d waits for %v, want %v", task, got, want)
			}
			for gate := range int32(c.Gates()) {
				if slices.Contains(c.Needs(task), gate) != slices.Contains(c.Consumers(gate), int32(task)) ||
					slices.Contains(c.Feeds(task), gate) != slices.Contains(c.Producers(gate), int32(task)) {
					t.Fatalf("task %d and gate %d disagree", task, gate)
				}
			}
		}
	})
}

// If doublestar says that a file belongs to both an output and an input, the
// consumer must wait for it and get it; and it must get no other file.
func TestMatchingAgreesWithDoublestar(t *testing.T) {
	var universe []api.File
	names := []string{"a", "b", "ab", "a0", "b0", "a1"}
	for _, x := range names {
		for _, y := range names {
			for _, z := range names {
				universe = append(universe, api.File{Name: x + "/" + y + "/" + z + "/f"})
			}
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		input, output := drawName(t, allElements...), drawName(t, allElements...)
		var made []api.File
		var want []string
		for _, f := range universe {
			if selects(strings.ReplaceAll(output, "$i", "0"), f.Name) {
				made = append(made, f)
				if selects(strings.ReplaceAll(input, "$i", "0"), f.Name) {
					want = append(want, f.Name)
				}
			}
		}
		g, err := Draft(&api.Job{Steps: []api.Step{newStep("p", count("i", 1), "", output), newStep("c", count("i", 1), input, "")}})
		if err != nil {
			t.Fatal(err)
		}
		task, _ := g.Task(1, func(int) ([]api.File, api.PilotID) { return made, "" })
		if got := inputNames(task); got != strings.Join(want, " ") {
			t.Fatalf("input %s, output %s: got %q, want %q", input, output, got, want)
		}
	})
}
