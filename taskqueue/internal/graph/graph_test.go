package graph

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func file(name string) api.File {
	return api.File{Name: name, CID: api.CID(sha256.Sum256([]byte(name))), Size: 1}
}

func files(names ...string) (out []api.File) {
	for _, name := range names {
		out = append(out, file(name))
	}
	return out
}

func count(name string, n int64) []api.Axis {
	return []api.Axis{{Vars: []string{name}, Range: &api.Range{Last: n - 1}}}
}

func values(name string, list ...string) []api.Axis {
	axis := api.Axis{Vars: []string{name}}
	for _, v := range list {
		axis.Rows = append(axis.Rows, []string{v})
	}
	return []api.Axis{axis}
}

// newStep takes inputs and outputs as space-separated NAME or NAME=AS.
func newStep(name string, axes []api.Axis, inputs, outputs string) api.Step {
	s := api.Step{Name: name, Shell: "true", For: axes}
	for _, in := range strings.Fields(inputs) {
		from, as, _ := strings.Cut(in, "=")
		s.Inputs = append(s.Inputs, api.Input{From: from, As: as})
	}
	for _, out := range strings.Fields(outputs) {
		from, as, _ := strings.Cut(out, "=")
		s.Outputs = append(s.Outputs, api.Output{Name: from, As: as})
	}
	return s
}

func mustCompile(t testing.TB, uploads []api.File, steps ...api.Step) *Graph {
	t.Helper()
	g, err := Compile(&api.Job{Steps: steps, Files: uploads})
	if err != nil {
		t.Fatal(err)
	}
	return g
}

func waitsFor(g *Graph, task int) []int32 {
	var tasks []int32
	for _, gate := range g.Needs(task) {
		tasks = append(tasks, g.Producers(gate)...)
	}
	slices.Sort(tasks)
	return slices.Compact(tasks)
}

func inputNames(t api.Task) string {
	var names []string
	for _, in := range t.Inputs {
		names = append(names, in.Name)
	}
	return strings.Join(names, " ")
}

func TestExpansion(t *testing.T) {
	g := mustCompile(t, nil, newStep("first", nil, "", ""), api.Step{
		Name: "main", Args: []string{"p", "$n-${word}x", "$wordx $HOME ${n $", "$other"},
		For: []api.Axis{
			{Vars: []string{"n"}, Range: &api.Range{First: -1, Last: 1, Width: 3}},
			{Vars: []string{"word", "other"}, Rows: [][]string{{"a b", "$n"}, {"c", ""}}},
		},
		Env: map[string]string{"Z": "$n", "A": "1"}, Stdout: "./log/$n$word", Stdin: "/dev/null",
	})
	if first, n := g.Span(1); g.Size() != 7 || first != 1 || n != 6 || g.StepOf(0) != 0 || g.StepOf(1) != 1 || g.StepOf(6) != 1 {
		t.Fatalf("size %d, span %d+%d", g.Size(), first, n)
	}
	for task, want := range map[int]string{
		1: `["p" "-001-a bx" "$wordx $HOME ${n $" "$n"] ["n=-001" "word=a b" "other=$n" "A=1" "Z=-001"] main/0 log/-001a b`,
		6: `["p" "001-cx" "$wordx $HOME ${n $" ""] ["n=001" "word=c" "other=" "A=1" "Z=001"] main/5 log/001c`,
	} {
		got, err := g.Task(task, nil)
		if text := fmt.Sprintf("%q %q %s %s", got.Argv, got.Env, got.Collect, got.Stdout); err != nil || text != want {
			t.Errorf("task %d: %v\n got %s\nwant %s", task, err, text, want)
		}
	}
}

func TestWhichOutputsAnInputWaitsFor(t *testing.T) {
	for _, c := range []struct {
		input, output string
		waits         bool
	}{
		{"a.dat", "./a.dat", true}, {"a", "ab", false}, {"out/x", "out", true}, {"out", "out/a", true},
		{"out", "out.d/a", false}, {"*.dat", "a.dat", true}, {"*.dat", "d/a.dat", false}, {"a.dat", "*.dat", true},
		{"a-*.dat", "*.dat", true}, {"*.txt", "*.dat", false}, {"a*", "b*", false}, {"out/*.dat", "out", true},
		{"run-*/r.dat", "run-0.5", true}, {"*/r.dat", "run", true}, {"*/r.dat", "all.csv", false},
		{"**/*.dat", "d/e/a.dat", true}, {"**/*.dat", "all.csv", false}, {"out", "out/*.png", true},
		{"prog.sh", "**/*.png", false}, {"d/a.png", "**/*.png", true}, {"{a,d/b}.dat", "d/b.dat", true},
		{"b.dat", "a.dat=b.dat", true}, {"a.dat", "a.dat=b.dat", false}, {"keep/a.dat", "deep/*.dat=keep", true},
		{"x", "out=.", true}, {"a[1].dat", "a[1].dat", true}, {"a[1", "a[1", true}, {".", "a.dat", true},
	} {
		g, err := Draft(&api.Job{Steps: []api.Step{newStep("make", nil, "", c.output), newStep("use", nil, c.input, "")}})
		if err != nil || (len(g.Needs(1)) > 0) != c.waits {
			t.Errorf("input %s, output %s: want waiting %v (error %v)", c.input, c.output, c.waits, err)
		}
	}
}

func TestUploadsWinOverAGuess(t *testing.T) {
	steps := []api.Step{newStep("a", nil, "prog data/$x.txt", "t$i.csv"), newStep("b", nil, "t0.csv", "**/*.png")}
	steps[0].For = append(values("x", "1"), count("i", 2)...)
	uploads, err := Uploads(&api.Job{Steps: steps})
	if want := []Upload{{Name: "prog", Optional: true}, {Item: 1, Name: "data/1.txt"}}; err != nil || !slices.Equal(uploads, want) {
		t.Fatalf("got %+v, %v", uploads, err)
	}
	if g := mustCompile(t, files("prog", "data/1.txt"), steps...); len(g.Needs(0)) > 0 {
		t.Fatal("an uploaded program waits for a glob of pictures")
	}
}

func TestConsumersShareAGate(t *testing.T) {
	g := mustCompile(t, nil, newStep("a", count("i", 1000), "", "raw-$i.dat"), newStep("b", count("i", 1000), "raw-*.dat", ""))
	if g.Gates() != 1 || len(g.Producers(0)) != 1000 || len(g.Consumers(0)) != 1000 {
		t.Fatalf("%d gates", g.Gates())
	}
}

func TestValuesAreNeverPatterns(t *testing.T) {
	g := mustCompile(t, files("*", "a", "[a].x", "a.x", "b[1].txt", "b1.txt"),
		newStep("s", values("v", "*"), "$v", ""), newStep("t", values("v", "[a]"), "$v.* b[1].txt", "$v-*.o c[1].o"))
	first, _ := g.Task(0, nil)
	second, _ := g.Task(1, nil)
	if inputNames(first) != "*" || inputNames(second) != "[a].x b[1].txt" {
		t.Errorf("got %q and %q", inputNames(first), inputNames(second))
	}
	if got, want := fmt.Sprint(second.Outputs), `[{{\[a\]-*.o  false false} true} {{c[1].o  false false} true} {{c[1].o  true false} false}]`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestSandboxNames(t *testing.T) {
	uploads := append(files("d/a.txt", "d/e/b.txt", "d.txt", "x/a.txt"), api.File{Name: "d/empty", Folder: true})
	made := func(int) ([]api.File, api.PilotID) { return files("out/1", "out/sub/2", "extra"), "pilot" }
	for inputs, want := range map[string]string{
		"d":                     "d/a.txt d/e/b.txt d/empty",
		"d=n":                   "n/a.txt n/e/b.txt n/empty",
		"d=.":                   "a.txt e/b.txt empty",
		"d/empty=. d/a.txt=.":   "a.txt",
		"d/**/*.txt=all":        "all/a.txt all/b.txt",
		"d/e*=.":                "e/b.txt empty",
		"d.txt d.txt *.txt":     "d.txt",
		"out":                   "out/1 out/sub/2",
		"out/sub=s out/*.none":  "s/2",
		"https://h/p/a%20b?x/y": "a b",
		"s3://bucket/k=data":    "data",
		"out/3":                 `input "out/3" was not made by task make/0`,
		"*/a.txt=.":             `two different inputs would both be named "a.txt" in the sandbox`,
		"d.txt=x x":             `input "x" is a file, and also the folder of input "x/a.txt"`,
	} {
		task, err := mustCompile(t, uploads, newStep("make", nil, "", "out"), newStep("use", nil, inputs, "")).Task(1, made)
		got := inputNames(task)
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", inputs, got, want)
		}
	}
}

func TestInputsFromNamedSteps(t *testing.T) {
	use := newStep("use", nil, "*.x", "")
	use.Inputs[0].Steps = []string{"a", "b"}
	g := mustCompile(t, files("1.x", "2.x", "3.x"), newStep("b", nil, "", ""), newStep("a", nil, "", ""), use)
	task, err := g.Task(2, func(task int) ([]api.File, api.PilotID) {
		if task == 0 {
			return files("1.x"), "b"
		}
		return files("1.x", "2.x"), "a"
	})
	var got []string
	for _, in := range task.Inputs {
		got = append(got, in.Name+":"+string(in.Producer))
	}
	if err != nil || fmt.Sprint(got, g.After(2)) != "[1.x:b 2.x:a 3.x:] [0 1]" {
		t.Fatal(got, g.After(2), err)
	}
}

func TestTooManyFilesFailOneTask(t *testing.T) {
	g := mustCompile(t, nil, newStep("a", count("i", api.MaxFilesPerTask+1), "", "*.o"), newStep("b", nil, "*.o", ""))
	_, err := g.Task(g.Size()-1, func(task int) ([]api.File, api.PilotID) { return []api.File{{Name: fmt.Sprint(task, ".o")}}, "" })
	if err == nil || !strings.Contains(err.Error(), "more than 100000 input files") {
		t.Fatal(err)
	}
}

func TestRefusals(t *testing.T) {
	with := func(change func(*api.Step)) api.Job {
		s := newStep("s", nil, "", "")
		change(&s)
		return api.Job{Steps: []api.Step{s}}
	}
	job := func(steps ...api.Step) api.Job { return api.Job{Steps: steps} }
	uploading := func(list ...api.File) api.Job {
		return api.Job{Steps: []api.Step{newStep("s", nil, "", "")}, Files: list}
	}
	for _, c := range []struct {
		job       api.Job
		key, want string
	}{
		{job(), "steps", "no steps"},
		{job(newStep("a/b", nil, "", "")), "", "cannot name a step"},
		{job(newStep("..", nil, "", "")), "", "cannot name a step"},
		{job(newStep("a", nil, "", ""), newStep("a", nil, "", "")), "", "same name"},
		{job(newStep("a", count("1x", 2), "", "")), "for", "cannot name a variable"},
		{job(newStep("a", append(count("x", 2), count("x", 2)...), "", "")), "for", "twice"},
		{job(newStep("a", append(count("x", 5000), count("y", 5000)...), "", "")), "for", "more than 10000000 tasks"},
		{job(newStep("a", values("x"), "", "")), "for", "at least one value"},
		{job(newStep("a", values("x", "a\x00"), "", "")), "for", "NUL"},
		{with(func(s *api.Step) {
			s.For = []api.Axis{{Vars: []string{"x"}, Range: &api.Range{First: math.MinInt64, Last: math.MaxInt64}}}
		}), "for", "more than"},
		{with(func(s *api.Step) { s.For = []api.Axis{{Vars: []string{"x", "y"}, Rows: [][]string{{"1"}}}} }), "for", "row 1"},
		{with(func(s *api.Step) { s.Args = []string{"x"} }), "run", "not both"},
		{with(func(s *api.Step) { s.Shell = "" }), "run", "no command"},
		{with(func(s *api.Step) {
			s.Shell, s.For, s.Args = "", values("x", strings.Repeat("y", 1e5)), []string{strings.Repeat("$x", 1e5)}
		}), "run", "2 MiB"},
		{with(func(s *api.Step) { s.Env = map[string]string{"A=B": ""} }), "env", "cannot name"},
		{with(func(s *api.Step) { s.Requirements = "Memory >" }), "requirements", "requirements"},
		{with(func(s *api.Step) { s.Attributes = map[string]string{"A": "("} }), "attributes", `"A"`},
		{with(func(s *api.Step) { s.Needs.MemoryBytes = -1 }), "memory", "negative"},
		{with(func(s *api.Step) { s.After = []string{"t"} }), "after", `no step "t"`},
		{with(func(s *api.Step) { s.After = []string{"s"} }), "after", "s -> s"},
		{with(func(s *api.Step) { s.Dir = "here" }), "dir", "absolute"},
		{with(func(s *api.Step) { s.Collect = ".." }), "collect", "leaves"},
		{with(func(s *api.Step) { s.For, s.Stdout = count("i", 2), "log" }), "stdout", "s/0 and s/1 both"},
		{job(newStep("a", nil, "y", "x"), newStep("b", nil, "x", "y")), "inputs", `a -> b -> a (a reads "y" from b; b reads "x" from a)`},
		{job(newStep("a", nil, "", "d/x d"), newStep("b", nil, "", "d/y")), "outputs", "inside it"},
		{job(newStep("a", nil, "", "d/x"), newStep("b", nil, "", "d")), "outputs", "inside it"},
		{job(newStep("a", values("v", "ok", "../x"), "", "$v")), "outputs", "leaves"},
		{job(newStep("a", nil, "", "{..,a}/*")), "outputs", "can leave"},
		{job(newStep("a", nil, "", "x=/etc/x")), "outputs", "absolute"},
		{job(newStep("a", nil, "", strings.Repeat("{a,b}", 40))), "outputs", "alternatives"},
		{job(newStep("a", nil, "/etc/passwd", "")), "inputs", "absolute"},
		{job(newStep("a", nil, "x", "x")), "inputs", "not an output of another step"},
		{job(newStep("a", nil, "https://host/", "")), "inputs", "as: NAME"},
		{uploading(api.File{Name: "x", CID: "bafy"}), "files", "not a CID"},
		{uploading(files("x", "x")...), "files", "twice"},
		{uploading(files("x/y", "x")...), "files", "as the folder"},
		{uploading(file("a/../b")), "files", "without"},
	} {
		_, err := Compile(&c.job)
		if e, ok := errors.AsType[*Error](err); !ok || e.Key != c.key || !strings.Contains(e.Message, c.want) {
			t.Errorf("got %#v, want key %q and %q", err, c.key, c.want)
		}
	}
}

func TestWorkIsBounded(t *testing.T) {
	c := newCompiler(strict)
	c.work = 1_000_000
	err := c.run(&api.Job{Steps: []api.Step{newStep("a", count("i", 2000), "", "x-$i"), newStep("b", count("i", 2000), "*-$i", "")}})
	if err == nil || !strings.Contains(err.Message, "too many file names") || c.work < -10_000 {
		t.Fatalf("error %v with %d units left", err, c.work)
	}
}

func FuzzCompile(f *testing.F) {
	seed, _ := json.Marshal(api.Job{Files: files("d/x"), Steps: []api.Step{
		newStep("a", values("v", "1", "[2"), "d=. http://h/f", "o-$v {p,q/**}/*.r=k"), newStep("b", count("i", 2), "o-* k/$i[a-z].r", ""),
	}})
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		var job api.Job
		if json.Unmarshal(data, &job) != nil {
			return
		}
		g, err := Compile(&job)
		for task := 0; err == nil && task < min(g.Size(), 20); task++ {
			got, _ := g.Task(task, func(int) ([]api.File, api.PilotID) { return files("o-1", "k/0a.r"), "" })
			for _, in := range got.Inputs {
				if clean, err := cleanName(in.Name); err != nil || clean != in.Name || clean == "." {
					t.Fatalf("input %q", in.Name)
				}
			}
		}
	})
}

func BenchmarkCompile(b *testing.B) {
	for name, steps := range map[string][]api.Step{
		"no-files": {newStep("a", count("i", 1e6), "", "")},
		"outputs":  {newStep("a", count("i", 1e6), "", "out-$i.dat")},
		"chain":    {newStep("a", count("i", 5e5), "", "a-$i.dat"), newStep("b", count("i", 5e5), "a-$i.dat", "b-$i.dat")},
		"merge":    {newStep("a", count("i", 1e6), "", "a-$i.dat"), newStep("b", nil, "a-*.dat", "all")},
		"suffixes": {newStep("a", count("i", 20_000), "", "a-$i.dat"), newStep("b", count("i", 1000), "*-$i.dat", "")},
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				mustCompile(b, nil, steps...)
			}
		})
	}
}
