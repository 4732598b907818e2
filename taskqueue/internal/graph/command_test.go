package graph

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestACommandIsWhatThePilotGets(t *testing.T) {
	axes := append(values("s", "a", "$f b"), count("n", 2)...)
	args := []string{"fit", "$s-${n}", "$f", "$first..$last", "$HOME"}
	g := mustCompile(t, nil,
		newStep("script", count("n", 2), "", "out/$n.txt"),
		api.Step{Name: "plain", For: axes, Args: args},
		api.Step{Name: "each", For: axes, Args: args, Each: &api.Each{Var: "f", Glob: "out/*.txt"}},
		api.Step{Name: "split", For: axes, Args: args, Split: &api.Split{Over: api.Range{Last: 99, Width: 3}, Target: time.Minute}})
	for task := range g.Size() {
		var got Command
		var want api.Task
		var err error
		switch s := g.steps[g.StepOf(task)]; {
		case s.Each != nil:
			got = g.FileCommand(task, "out/1.txt")
			want, err = g.FileTask(task, 0, "out/1.txt", files("out/1.txt"), "", nil)
		case s.Split != nil:
			got = g.ChunkCommand(task, 7, 20)
			want, err = g.ChunkTask(task, 0, 7, 20, nil)
		default:
			got = g.Command(task)
			want, err = g.Task(task, nil)
		}
		if err != nil {
			t.Fatal(err)
		}
		wantVars := map[string]string{}
		for _, setting := range want.Env {
			name, value, _ := strings.Cut(setting, "=")
			wantVars[name] = value
		}
		if !slices.Equal(got.Argv, want.Argv) || !maps.Equal(got.Vars, wantVars) {
			t.Errorf("task %d has %q, want %q and %q", task, got, wantVars, want.Argv)
		}
	}
}

func TestALongFileNameCannotMakeAHugeCommand(t *testing.T) {
	g := mustCompile(t, nil, newStep("make", nil, "", "out/*"),
		api.Step{Name: "each", Args: []string{"cat", strings.Repeat("$f ", 10_000)}, Each: &api.Each{Var: "f", Glob: "out/*"}})
	if got := g.FileCommand(1, "out/"+strings.Repeat("x", 250)); got.Argv != nil || len(got.Vars) != 1 {
		t.Errorf("the command has %d bytes and %d variables", got.Size(), len(got.Vars))
	}
}
