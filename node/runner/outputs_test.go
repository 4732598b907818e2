package runner

import (
	"errors"
	"maps"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// outputs renames every file away, as a pilot does, and returns the contents by name.
// An executable's name ends in "*" and a folder's in "/".
func outputs(t *testing.T, s *Sandbox, task api.Task) map[string]string {
	t.Helper()
	found, err := s.Outputs(task)
	check(t, err)
	got, cache := map[string]string{}, t.TempDir()
	for i, f := range found {
		if f.Folder {
			got[f.Name+"/"] = ""
			continue
		}
		moved := cache + "/" + strconv.Itoa(i)
		check(t, os.Rename(f.Path, moved))
		info, err := os.Lstat(moved)
		check(t, err)
		if !info.Mode().IsRegular() || info.Sys().(*syscall.Stat_t).Nlink != 1 || info.Size() != f.Size {
			t.Fatalf("%s is not a file of its own with %d bytes", f.Name, f.Size)
		}
		data, err := os.ReadFile(moved)
		check(t, err)
		if f.Executable {
			f.Name += "*"
		}
		got[f.Name] = string(data)
	}
	return got
}

// declare reads NAME or NAME>AS, with ? in front if it is optional.
func declare(words ...string) (list []api.TaskOutput) {
	for _, word := range words {
		word, optional := strings.CutPrefix(word, "?")
		name, as, _ := strings.Cut(word, ">")
		list = append(list, api.TaskOutput{Output: api.Output{Name: name, As: as, Optional: optional}, Glob: strings.Contains(name, "*")})
	}
	return list
}

func TestOutputs(t *testing.T) {
	t.Parallel()
	r, outside, shared := newRunner(t, Options{}), t.TempDir(), t.TempDir()
	check(t, os.WriteFile(outside+"/secret", []byte("s"), 0o600))
	type files = map[string]string
	const tree = "mkdir -p d/e d/empty; printf 1 > d/a.x; printf 2 > d/e/b.x; chmod +x d/e/b.x"
	for _, c := range []struct {
		name, script string
		task         api.Task
		want         files
		problem      string
	}{
		{name: "nothing", script: "true", task: api.Task{Collect: "s/0"}, want: files{}},
		{name: "new files", task: api.Task{Collect: "s/0"}, want: files{"s/0/.b": "", "s/0/it's é": "1", "s/0/link": "in"},
			script: tree + `; printf 1 > "it's é"; touch .b $HOME/h $TMPDIR/t; mkfifo p; ln -s input link; ln -s $outside/secret out; ln -s no broken`},
		{name: "new and declared", script: "touch a b", task: api.Task{Collect: ".", Outputs: declare("a>x/y")}, want: files{"x/y": "", "b": ""}},
		{name: "only declared", script: "touch a b", task: api.Task{Outputs: declare("./a", "?c", "z*", "input")}, want: files{"a": "", "input": "in"}},
		{name: "folder", script: tree + "; mkfifo d/p", task: api.Task{Outputs: declare("d/")}, want: files{"d/a.x": "1", "d/e/b.x*": "2", "d/empty/": ""}},
		{name: "spilt folder", script: tree, task: api.Task{Outputs: declare("d>.")}, want: files{"a.x": "1", "e/b.x*": "2", "empty/": ""}},
		{name: "glob", script: tree + "; mkfifo p.x", task: api.Task{Outputs: declare("**/*.x")}, want: files{"d/a.x": "1", "d/e/b.x*": "2"}},
		{name: "gathered glob", script: tree, task: api.Task{Outputs: declare("**/*.x>r")}, want: files{"r/a.x": "1", "r/b.x*": "2"}},
		{name: "glob of folders", script: tree, task: api.Task{Outputs: declare("d/**>r")}, want: files{"r/d/a.x": "1", "r/d/e/b.x*": "2", "r/d/empty/": ""}},
		{name: "glob below a pipe", script: "mkfifo p", task: api.Task{Outputs: declare("p/*")}, want: files{}},
		{name: "twice", script: "printf 1 > a", task: api.Task{Outputs: declare("a", "a*", "a>b")}, want: files{"a": "1", "b": "1"}},
		{name: "links", script: "mkdir d; printf 1 > d/a; ln -s d/a b; ln -s $PWD/d c; ln $outside/secret h",
			task: api.Task{Outputs: declare("b", "c", "d", "h")}, want: files{"b": "1", "c/a": "1", "d/a": "1", "h": "s"}},
		{name: "read-only", script: "mkdir d e; printf 1 > d/a; touch e/b; chmod 0 d/a d; chmod 500 e .",
			task: api.Task{Outputs: declare("d", "e/b")}, want: files{"d/a": "1", "e/b": ""}},
		{name: "streams", script: "printf 1; printf 2 >&2; touch a; exit 1",
			task: api.Task{Stdout: "log/o", Stderr: "e", Outputs: declare("a", "b")}, want: files{"log/o": "1", "e": "2"}},
		{name: "one stream", script: "printf 1; printf 2 >&2; printf 3", task: api.Task{Stdout: "o", Stderr: "o", Collect: "."}, want: files{"o": "123"}},
		{name: "stream also declared", script: "printf 1", task: api.Task{Stdout: "o", Outputs: declare("o")}, want: files{"o": "1"}},
		{name: "stream also made", script: "printf 1; printf 2 > o", task: api.Task{Stdout: "o", Collect: "."}, want: files{"o": "1"}},
		{name: "shared folder", script: "printf 1 > a; touch b", task: api.Task{Dir: shared, Collect: ".", Outputs: declare("a")}, want: files{"a": "1"}},

		{name: "missing", script: "touch reslt", task: api.Task{Outputs: declare("result"), Stdout: "o"},
			problem: `"result" is missing: the task ended without making it (its folder holds ["input" "reslt"])`},
		{name: "loop", script: "ln -s a a", task: api.Task{Outputs: declare("a")}, problem: "is missing"},
		{name: "pipe", script: "mkfifo a", task: api.Task{Outputs: declare("a")}, problem: "is a pipe"},
		{name: "device", script: "ln -s /dev/zero a", task: api.Task{Outputs: declare("a")}, problem: "leads out"},
		{name: "through a link", script: "ln -s $outside d", task: api.Task{Outputs: declare("d/secret")}, problem: "leads out"},
		{name: "replaced sandbox", script: "rm -r $PWD; ln -s $outside $PWD", task: api.Task{Collect: "."}, problem: "leads out"},
		{name: "name leaves", script: "true", task: api.Task{Outputs: declare("../control")}, problem: "leaves the sandbox"},
		{name: "place leaves", script: "true", task: api.Task{Outputs: declare("input>../x")}, problem: "outside the job's files"},
		{name: "clash", script: "mkdir a b; touch a/x b/x", task: api.Task{Outputs: declare("*/x>r")}, problem: "like another output"},
		{name: "not UTF-8", script: `touch "$(printf '\377')"`, task: api.Task{Collect: "."}, problem: "not UTF-8"},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newSandbox(t, r)
			place(t, s, "input", "in", 0o644)
			c.task.Argv, c.task.Env = shell(c.script).Task.Argv, []string{"outside=" + outside}
			s.Run(t.Context(), Spec{Task: c.task})
			if c.problem == "" {
				if got := outputs(t, s, c.task); !maps.Equal(got, c.want) {
					t.Errorf("got %q, want %q", got, c.want)
				}
			} else {
				found, err := s.Outputs(c.task)
				if _, ok := errors.AsType[*OutputError](err); !ok || !strings.Contains(err.Error(), c.problem) {
					t.Errorf("got %v, want %q", err, c.problem)
				}
				if len(found) != len(c.task.Stdout) {
					t.Errorf("found %v along with the error", found)
				}
			}
			check(t, s.Remove())
		})
	}
	if entries(outside) != 1 || entries(shared) != 2 {
		t.Error("files outside the sandbox were moved")
	}
}

func TestTooManyOutputs(t *testing.T) {
	t.Parallel()
	s := sandbox(t)
	task := api.Task{Argv: []string{"mkdir", "d"}}
	succeed(t, s, Spec{Task: task})
	for i := range api.MaxFilesPerTask + 1 {
		task.Outputs = append(task.Outputs, declare("d>"+strconv.Itoa(i))...)
	}
	if _, err := s.Outputs(task); err == nil || !strings.Contains(err.Error(), "limit of 100000 files") {
		t.Errorf("got %v", err)
	}
}
