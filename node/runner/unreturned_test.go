package runner

import (
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestUnreturned(t *testing.T) {
	t.Parallel()
	r := newRunner(t, Options{})
	outside := t.TempDir()
	check(t, os.WriteFile(outside+"/secret", []byte("s"), 0o600))
	type left = []api.Unreturned
	const oddities = "touch good; ln -s nowhere dangling; ln -s loop loop; ln -s $outside/secret out; mkfifo pipe; ln -s . self"
	oddIn := func(folder string) left {
		return left{
			{Name: folder + "dangling", Reason: linkDangling}, {Name: folder + "loop", Reason: linkLoop}, {Name: folder + "out", Reason: linkOutside},
			{Name: folder + "pipe", Reason: specialFile}, {Name: folder + "self", Reason: linkToParent},
		}
	}
	for _, c := range []struct {
		name, script string
		task         api.Task
		returned     string
		want         left
	}{
		{name: "all returned", script: "touch a $HOME/h $TMPDIR/t; echo more >> in/data", task: api.Task{Collect: ".", Stdout: "o"}, returned: "a o"},
		{name: "subfolder", script: "mkdir plots; touch a plots/1 plots/2", task: api.Task{Collect: "."}, returned: "a", want: left{{Name: "plots/"}}},
		{name: "beside outputs", script: "mkdir -p d/e; touch a d/a.x d/b.y", task: api.Task{Outputs: declare("d/*.x")}, returned: "d/a.x",
			want: left{{Name: "a"}, {Name: "d/b.y"}, {Name: "d/e/"}}},
		{name: "beside inputs", script: "touch in/index", task: api.Task{Collect: "."}, want: left{{Name: "in/index"}}},
		{name: "returned through a link", script: "mkdir d; touch d/a; ln -s d/a l", task: api.Task{Outputs: declare("l")}, returned: "l"},
		{name: "checkpoint", script: "mkdir c s; touch c/1.bin c/notes s/x 'st[a]te'", task: api.Task{Adapt: api.Adapt{Checkpoint: []string{"c/*.bin", "s/", "st[a]te"}}},
			want: left{{Name: "c/notes"}}},
		{name: "shadowed by a stream", script: "touch o", task: api.Task{Collect: "s/0", Stdout: "s/0/o"}, returned: "s/0/o", want: left{{Name: "o", Reason: streamName}}},
		{name: "in a folder", script: "touch a; mkdir d; cd d; " + oddities, task: api.Task{Outputs: declare("d")}, returned: "d/good",
			want: append(oddIn("d/"), api.Unreturned{Name: "a"})},
		{name: "in a glob", script: "mkdir d; cd d; " + oddities, task: api.Task{Outputs: declare("d/*", "d/**")}, returned: "d/good", want: oddIn("d/")},
		{name: "collected", script: oddities, task: api.Task{Collect: "."}, returned: "good", want: oddIn("")},
		{name: "optional", script: oddities, task: api.Task{Outputs: declare("good", "?absent", "?dangling", "?loop", "?out", "?pipe", "?self")},
			returned: "good", want: oddIn("")},
		{name: "glob through a link", script: "ln -s $outside d", task: api.Task{Outputs: declare("d/*")}, want: left{{Name: "d/secret", Reason: linkOutside}}},
		{name: "link to the sandbox", script: "mkdir d; ln -s .. d/up", task: api.Task{Outputs: declare("d")}, returned: "d/", want: left{{Name: "d/up", Reason: linkToParent}}},
		{name: "folders that link to each other", script: "mkdir a b; touch b/x; ln -s ../b a/l; ln -s ../a b/l", task: api.Task{Outputs: declare("a")},
			returned: "a/l/x", want: left{{Name: "a/l/l", Reason: linkToParent}}},
		{name: "failed", script: "mkdir d; exit 1", task: api.Task{Collect: "."}},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newSandbox(t, r)
			place(t, s, "in/data", "in", 0o644)
			c.task.Inputs = []api.TaskInput{{File: api.File{Name: "in/data"}}}
			c.task.Argv = shell(c.script).Task.Argv
			c.task.Env = []string{"outside=" + outside}
			s.Run(t.Context(), Spec{Task: c.task})
			if got := slices.Sorted(maps.Keys(outputs(t, s, c.task))); strings.Join(got, " ") != c.returned {
				t.Errorf("returned %q, want %q", got, c.returned)
			}
			if got := s.Unreturned(); !slices.Equal(got, c.want) {
				t.Errorf("unreturned are %q, want %q", got, c.want)
			}
			check(t, s.Remove())
		})
	}
}

func TestUnreturnedIsBounded(t *testing.T) {
	t.Parallel()
	s := sandbox(t)
	long := strings.Repeat("é", 120)
	spec := shell(`touch "$(printf '0\377')" $(seq 10 50); mkdir -p z/$long/$long; mkfifo z/$long/$long/pipe`)
	spec.Task.Env = []string{"long=" + long}
	spec.Task.Outputs = declare("z")
	succeed(t, s, spec)
	outputs(t, s, spec.Task)
	got := s.Unreturned()
	if len(got) != api.MaxUnreturned || !strings.HasSuffix(got[0].Name, "/pipe") || got[1].Name != "0?" {
		t.Fatalf("got %q", got)
	}
	if name := got[0].Name; len(name) > 256 || !utf8.ValidString(name) {
		t.Errorf("the name %q has %d bytes", name, len(name))
	}
}
