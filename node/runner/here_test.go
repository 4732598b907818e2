package runner

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/internal/environ"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// script is the task of a step whose run is a string.
func script(text string) api.Task { return api.Task{Argv: []string{"/bin/sh", "-c", text}} }

func here(t *testing.T, text string) api.Task {
	task := script(text)
	task.Here = true
	task.Dir = t.TempDir()
	return task
}

func wantText(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func wantFile(t *testing.T, path, want string) {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	wantText(t, string(data), want)
}

func TestTheSubmittersEnvironmentYieldsToThePilots(t *testing.T) {
	t.Parallel()
	s := sandbox(t)
	task := here(t, `module load; echo $HOME $OMP_NUM_THREADS $MKL_NUM_THREADS $CUDA_VISIBLE_DEVICES $TMPDIR $PATH $PYTHONPATH "$line"`)
	task.Env = []string{"line=$line:x", "PATH=$HOME/bin:${PATH}", "PYTHONPATH=/lib:$PYTHONPATH"}
	got := succeed(t, s, Spec{Task: task, Needs: api.Needs{Cpus: 4}, GPUs: []string{"2"}, Environment: []string{
		"HOME=/home/ada", "PATH=/venv:/bin", "OMP_NUM_THREADS=64", "MKL_NUM_THREADS=1", "CUDA_VISIBLE_DEVICES=0", "TMPDIR=/t",
		`BASH_FUNC_module%%=() { echo "module $1"; }`,
	}})
	wantText(t, got, "module load\n/home/ada 4 1 2 "+s.tmpdir()+" /home/ada/bin:/venv:/bin /lib $line:x\n")
}

func TestTasksGetWhatTheSitesSetupExported(t *testing.T) {
	t.Setenv(environ.SetupVariable, " SOLVER_HOME SLURM_JOB_ID")
	for _, name := range []string{"SOLVER_HOME", "SLURM_JOB_ID", "PILOTS_SECRET"} {
		t.Setenv(name, name)
	}
	wantText(t, succeed(t, sandbox(t), shell("echo $SOLVER_HOME $SLURM_JOB_ID $PILOTS_SECRET")), "SOLVER_HOME\n")
}

func TestHereNeverReplacesAFileWithAnInput(t *testing.T) {
	t.Parallel()
	task := here(t, "cat same sub/new -")
	task.Stdin = "mine"
	task.Stdout = "logs/out"
	task.Inputs = []api.TaskInput{{File: api.File{Name: "same"}}, {File: api.File{Name: "sub/new"}}}
	check(t, os.WriteFile(task.Dir+"/same", []byte("1"), 0o644))
	check(t, os.WriteFile(task.Dir+"/mine", []byte("3"), 0o644))
	run := func(same string) Result {
		s := sandbox(t)
		place(t, s, "same", same, 0o644)
		place(t, s, "sub/new", "2", 0o644)
		return s.Run(t.Context(), Spec{Task: task})
	}
	expect(t, run("1"), NoFault, "")
	wantFile(t, task.Dir+"/logs/out", "123")
	expect(t, run("other"), TaskFault, "a different file has that name")
	wantFile(t, task.Dir+"/same", "1")
}

func TestOutputsStayInTheUsersFolder(t *testing.T) {
	t.Parallel()
	s := sandbox(t)
	task := here(t, "echo a > scratch/a; echo said; echo > undeclared")
	check(t, os.Symlink(t.TempDir(), task.Dir+"/scratch"))
	task.Outputs = []api.TaskOutput{{Output: api.Output{Name: "scratch/a"}}}
	task.Stdout = "log"
	task.Collect = "main/0"
	succeed(t, s, Spec{Task: task})
	found, err := s.Outputs(task)
	check(t, err)
	if len(found) != 2 {
		t.Fatalf("found %+v", found)
	}
	for i, want := range []string{"said\n", "a\n"} {
		wantFile(t, found[i].Path, want)
		check(t, os.Remove(found[i].Path)) // as the cache takes it away
		wantFile(t, filepath.Join(task.Dir, found[i].Name), want)
	}
}

func TestTheFolderOfAnOutputExists(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"echo > out/deep/a", "mkdir -p other/..; rmdir other; echo > out/deep/a", "mkdir out out/deep && echo > out/deep/a", "./own"} {
		s := sandbox(t)
		place(t, s, "own", "#!/bin/sh -e\nmkdir out\nmkdir out/deep\necho > out/deep/a", 0o755)
		task := script(text)
		task.Inputs = []api.TaskInput{{File: api.File{Name: "own"}}}
		task.Outputs = []api.TaskOutput{{Output: api.Output{Name: "out/deep/a"}}, {Output: api.Output{Name: "plots/*.png"}, Glob: true}}
		succeed(t, s, Spec{Task: task})
		if found, err := s.Outputs(task); err != nil || len(found) != 1 || len(s.Unreturned()) > 0 {
			t.Errorf("%s: found %+v, %v, and left %+v", text, found, err, s.Unreturned())
		}
	}
}

func TestAScriptNamesItsInterpreter(t *testing.T) {
	t.Parallel()
	r := newRunner(t, Options{})
	run := func(text string) Result { return newSandbox(t, r).Run(t.Context(), Spec{Task: script(text)}) }
	wantText(t, string(run("#! /usr/bin/env bash\na=(x y); echo ${a[1]}").Stdout), "y\n")
	expect(t, run("#!/bin/sh -e\nfalse\ntrue"), TaskFault, "exited with code 1")
	expect(t, run("#!/no/python\n"), TaskFault, `"/no/python" was not found`)
}

func TestSetup(t *testing.T) {
	t.Parallel()
	r := newRunner(t, Options{})
	home := t.TempDir()
	check(t, os.WriteFile(home+"/.profile", []byte("echo welcome; cd /; PATH=/login:$PATH; export OWN=reset; load() { false; export LOADED=$1; }"), 0o644))
	for _, c := range []struct{ setup, stdout, reason string }{
		{setup: "load x\ncat\n[ -f absent ] && . absent", stdout: "x own /first data"},
		{setup: "true\n\nls absent\necho went on", reason: "its setup failed at line 3 (ls absent): exited with code 2: ls: cannot access"},
		{setup: "fail() { return 3; }\nfail", reason: "at line 2 (fail): exited with code 3"},
		{setup: "if then", reason: "its setup failed: exited with code 2: setup: line 1"},
		{setup: "exit 0", reason: "before the command could start"},
		{setup: "rm data", stdout: " own /first ", reason: "exited with code 1"},
	} {
		s := newSandbox(t, r)
		place(t, s, "data", "data", 0o644)
		task := script(`printf '%s ' "$LOADED" $OWN ${PATH%%:*}; cat && test -f data`)
		task.Env = []string{"HOME=" + home, "OWN=own", "PATH=/first:$PATH"}
		task.Setup = c.setup
		if c.reason == "" {
			task.Stdin = "data"
		}
		got := s.Run(t.Context(), Spec{Task: task})
		if string(got.Stdout) != c.stdout || !strings.Contains(got.Reason, c.reason) || (got.Fault == NoFault) != (c.reason == "") {
			t.Errorf("%q: fault %d, reason %q, stdout %q", c.setup, got.Fault, got.Reason, got.Stdout)
		}
		if commandRan := c.stdout != ""; commandRan && strings.Contains(got.Reason, "setup") {
			t.Errorf("%q: the setup is blamed: %s", c.setup, got.Reason)
		}
	}
}

func TestAProgramThatCannotStartGetsTheSameReasonUnderAShell(t *testing.T) {
	t.Parallel()
	r := newRunner(t, Options{})
	reason := func(argv ...string) string {
		s := newSandbox(t, r)
		place(t, s, "foreign", "\x7fELF\x00\x00", 0o755)
		place(t, s, "windows", "#!/bin/sh\r\ntrue", 0o755)
		place(t, s, "orphan", "#!/no/python\n", 0o755)
		place(t, s, "data", "data", 0o644)
		return s.Run(t.Context(), Spec{Task: api.Task{Argv: argv}}).Reason
	}
	for _, sh := range []string{"/bin/sh", "bash"} {
		for _, program := range []string{"absent", "./absent", "/no/such", "./foreign", "./windows", "./orphan", "./data"} {
			wantText(t, reason(sh, "-c", "true; "+program+" x"), reason(program, "x"))
		}
		wantText(t, reason(sh, "-c", "orphan"), `the program "orphan" is in the task's folder, where a shell does not look: write ./orphan`)
		wantText(t, reason(sh, "-c", "exit 127"), "exited with code 127, which a shell gives when a command is not found")
	}
}
