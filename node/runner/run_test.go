package runner

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestEndings(t *testing.T) {
	t.Parallel()
	r := newRunner(t, Options{})
	argv := func(words ...string) api.Task { return api.Task{Argv: words} }
	cat := []string{"cat"}
	dir := t.TempDir()
	for _, c := range []struct {
		task           api.Task
		code           int
		reason, stdout string
	}{
		{task: argv("printf", "%s|", "a b", "[;'", "$HOME", ""), stdout: "a b|[;'|$HOME||"},
		{task: argv("./my-script"), stdout: "script\n"},
		{task: argv("my-script"), stdout: "script\n"},
		{task: argv("./bare", "x"), stdout: "bare x\n"},
		{task: api.Task{Argv: []string{"tool"}, Env: []string{"PATH=/nowhere:bin"}}, stdout: "tool\n"},
		{task: argv("cat")},
		{task: api.Task{Argv: cat, Stdin: "data"}, stdout: "data"},
		{task: api.Task{Argv: cat, Stdin: "/dev/null"}},
		{task: api.Task{Argv: []string{"pwd"}, Dir: dir}, stdout: dir + "\n"},
		{task: api.Task{Argv: []string{"./my-script"}, Dir: dir}, stdout: "script\n"},
		{task: argv("sh", "-c", "echo before; exit 3"), code: 3, reason: "exited with code 3", stdout: "before\n"},
		{task: argv("sh", "-c", "kill -KILL $$"), code: 137, reason: "killed by SIGKILL"},
		{task: argv("sh", "-c", "kill -HUP $$"), code: 129, reason: "killed by SIGHUP"},
		{task: argv("no-such-program"), code: 127, reason: `"no-such-program" was not found in the sandbox or on the PATH /`},
		{task: argv("./absent"), code: 127, reason: "list it among the inputs"},
		{task: argv("./data"), code: 126, reason: "chmod +x"},
		{task: argv("./foreign"), code: 126, reason: "another kind of machine"},
		{task: argv("./windows"), code: 127, reason: "Windows line ending"},
		{task: argv("./orphan"), code: 127, reason: `interpreter "/no/python"`},
		{task: argv("true", strings.Repeat("x", 1<<20)), code: 126, reason: "argument list too long"},
		{task: argv("true", strings.Repeat("x", 9<<20)), code: -1, reason: "limit of 8.0 MiB"},
		{task: argv("echo", "a\x00"), code: -1, reason: "NUL"},
		{task: argv(), code: -1, reason: "no command"},
		{task: api.Task{Argv: cat, Env: []string{"=x"}}, code: -1, reason: "NAME=VALUE"},
		{task: api.Task{Argv: cat, Stdin: "absent"}, code: -1, reason: `standard input from "absent"`},
		{task: api.Task{Argv: cat, Stdin: "bin"}, code: -1, reason: "is a directory"},
		{task: api.Task{Argv: cat, Stdin: "../control"}, code: -1, reason: "leaves the sandbox"},
		{task: api.Task{Argv: cat, Dir: dir + "/absent"}, code: -1, reason: "cannot run in"},
	} {
		s := newSandbox(t, r)
		place(t, s, "my-script", "#!/bin/sh\necho script", 0o755)
		place(t, s, "bin/tool", "#!/bin/sh\necho tool", 0o755)
		place(t, s, "bare", "echo bare $1", 0o755)
		place(t, s, "foreign", "\x7fELF\x00\x00", 0o755)
		place(t, s, "windows", "#!/bin/sh\r\ntrue", 0o755)
		place(t, s, "orphan", "#!/no/python\n", 0o755)
		place(t, s, "data", "data", 0o644)
		got := s.Run(t.Context(), Spec{Task: c.task})
		fault := TaskFault
		if c.code == 0 {
			fault = NoFault
		}
		if got.Fault != fault || got.ExitCode != c.code || !strings.Contains(got.Reason, c.reason) || string(got.Stdout) != c.stdout {
			t.Errorf("%.40q: fault %d, code %d, reason %q, stdout %q", c.task.Argv, got.Fault, got.ExitCode, got.Reason, got.Stdout)
		}
		check(t, s.Remove())
	}
}

func TestAnExecutableStillOpenForWriting(t *testing.T) {
	t.Parallel()
	s := sandbox(t)
	f, err := os.OpenFile(place(t, s, "my-script", "#!/bin/sh\n", 0o755), os.O_WRONLY, 0)
	check(t, err)
	succeed(t, s, Spec{Task: api.Task{Argv: []string{"./my-script"}}, Started: func() {
		time.AfterFunc(100*time.Millisecond, func() { _ = f.Close() })
	}})
}

func TestEnvironment(t *testing.T) {
	for _, name := range []string{"PYTHONPATH", "LD_LIBRARY_PATH", "SLURM_JOB_ID", "GAGGLE_TOKEN_FILE", "CUDA_VISIBLE_DEVICES"} {
		t.Setenv(name, "7")
	}
	t.Setenv("PATH", ".:/usr/bin::/bin")
	t.Setenv("LANG", "")
	inherited, err := syscall.Open(os.DevNull, syscall.O_RDONLY, 0)
	check(t, err)
	high, _, _ := syscall.Syscall(syscall.SYS_FCNTL, uintptr(inherited), syscall.F_DUPFD, 20)
	defer syscall.Close(inherited)
	defer syscall.Close(int(high))
	r := newRunner(t, Options{})

	s := newSandbox(t, r)
	got := strings.Fields(succeed(t, s, Spec{
		Task: api.Task{
			ID: api.TaskID{Job: 7, Step: "fit", Index: 3}, Argv: []string{"env"},
			Env: []string{"seed=1", "seed=$(id)", "MKL_NUM_THREADS=1", "GAGGLE_SITE=elsewhere", "CUDA_VISIBLE_DEVICES=0"},
		},
		Needs: api.Needs{Cpus: 4}, Attempt: 2, Site: "cern", Pilot: "p", GPUs: []string{"2", "5"},
	}))
	want := strings.Fields(`LANG=C.UTF-8 seed=$(id) MKL_NUM_THREADS=1
		GAGGLE_TASK=7/fit/3 GAGGLE_ATTEMPT=2 GAGGLE_SITE=cern GAGGLE_PILOT=p GAGGLE_CPUS=4
		OMP_NUM_THREADS=4 OPENBLAS_NUM_THREADS=4 NUMEXPR_NUM_THREADS=4 JULIA_NUM_THREADS=4 RAYON_NUM_THREADS=4
		ROOT_MAX_THREADS=4 PYTHON_CPU_COUNT=4 GOMAXPROCS=4 CUDA_VISIBLE_DEVICES=2,5 ROCR_VISIBLE_DEVICES=2,5`)
	path := "/usr/bin:/bin"
	if exists("/usr/bin/srun") {
		path = r.Folder("bin") + ":" + path // in a Slurm job, srun's wrapper comes first
	}
	want = append(want, "PATH="+path, "HOME="+s.folder.home.path, "TMPDIR="+s.tmpdir(), "GAGGLE_CONTROL="+s.ControlFile())
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}

	rest := succeed(t, newSandbox(t, r), shell(`echo "[${CUDA_VISIBLE_DEVICES-unset}]" $GAGGLE_CPUS; ls /proc/$$/fd; grep SigBlk /proc/self/status`))
	if want := "[] 1\n0\n1\n2\nSigBlk:\t0000000000000000\n"; rest != want {
		t.Errorf("got %q, want %q", rest, want)
	}
}

func TestLongLogsKeepHeadAndTail(t *testing.T) {
	t.Parallel()
	var all []byte
	for i := 1; i <= 400_000; i++ {
		all = append(strconv.AppendInt(all, int64(i), 10), 0xff)
	}
	s := sandbox(t)
	spec := shell(`seq 400000 | LC_ALL=C tr '\n' '\377'; printf '\0e' >&2`)
	spec.Task.Stdout = "whole"
	result := s.Run(t.Context(), spec)
	const kept = keeper.KeptBytes
	want := fmt.Appendf(nil, "%s\n[gaggle: %d bytes cut]\n%s", all[:kept], len(all)-2*kept, all[len(all)-kept:])
	if !bytes.Equal(result.Stdout, want) || string(result.Stderr) != "\x00e" {
		t.Errorf("kept %d bytes of stdout, and %q", len(result.Stdout), result.Stderr)
	}
	if got := outputs(t, s, spec.Task); got["whole"] != string(all) {
		t.Errorf("the file holds %d bytes of %d", len(got["whole"]), len(all))
	}
}

func TestTailFollowsARunningTask(t *testing.T) {
	t.Parallel()
	s := sandbox(t)
	gate, _ := s.Path("gate")
	check(t, syscall.Mkfifo(gate, 0o600))
	_, results := begin(t.Context(), t, s, shell("echo oops >&2; echo ready; cat gate"))
	tail := func(stream Stream, offset int64, want string) {
		t.Helper()
		if data, next, err := s.Tail(t.Context(), stream, offset); string(data) != want || next != offset+int64(len(want)) || err != nil {
			t.Errorf("from %d: %q, %d, %v; want %q", offset, data, next, err, want)
		}
	}
	tail(Stdout, 6, "")
	var readers sync.WaitGroup
	for i := range 4 {
		readers.Go(func() { tail(Stderr, int64(i), "oops\n"[i:]) })
	}
	readers.Wait()
	check(t, os.WriteFile(gate, []byte("more"), 0))
	<-results
	tail(Stdout, 6, "more")
}

func TestLimits(t *testing.T) {
	t.Parallel()
	self, err := filepath.Abs(os.Args[0])
	check(t, err)
	for _, c := range []struct {
		name, script string
		needs        api.Needs
		reason       string
	}{
		{"time", "trap '' TERM; sleep 300", api.Needs{Time: 2 * time.Second}, "time limit of 2s"},
		{"time while printing", "yes", api.Needs{Time: 2 * time.Second}, "time limit of 2s"},
		{"memory of the whole tree", `for i in 1 2 3; do (setsid "$self" hold 80 &); done; sleep 300`, api.Needs{MemoryBytes: 200 << 20}, "memory limit of 200 MiB"},
		{"disk", "head -c 2M /dev/urandom > $TMPDIR/x; sleep 300", api.Needs{DiskBytes: 1 << 20}, "disk limit of 1.0 MiB"},
		{"disk at the end", "head -c 2M /dev/urandom > x", api.Needs{DiskBytes: 1 << 20}, "disk limit of 1.0 MiB"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			spec := shell("echo printed; " + c.script)
			spec.Needs, spec.Task.Env = c.needs, []string{"self=" + self}
			result := sandbox(t).Run(t.Context(), spec)
			expect(t, result, TaskFault, c.reason)
			if !bytes.HasPrefix(result.Stdout, []byte("printed\n")) || result.PeakMemoryBytes <= c.needs.MemoryBytes {
				t.Errorf("stdout %.20q, peak memory %d", result.Stdout, result.PeakMemoryBytes)
			}
		})
	}
}

func TestForkedWorkersShareTheirMemory(t *testing.T) {
	t.Parallel()
	// Sixteen subshells hold the same 8 MB.
	spec := shell(`x=$(head -c 8000000 /dev/zero | tr '\0' x); for i in $(seq 16); do (sleep 1; :) & done; wait`)
	spec.Needs = api.Needs{MemoryBytes: 100 << 20, DiskBytes: 1 << 20, Time: patience}
	result := sandbox(t).Run(t.Context(), spec)
	expect(t, result, NoFault, "")
	if result.PeakMemoryBytes < 8e6 || result.CPUTime <= 0 || result.Finished.Sub(result.Started) < time.Second {
		t.Errorf("peak memory %d, CPU time %v, from %v to %v", result.PeakMemoryBytes, result.CPUTime, result.Started, result.Finished)
	}
}

func TestSuspend(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	s := sandbox(t)
	if s.Suspend() == nil {
		t.Error("suspended a task that had not started")
	}
	pids, results := begin(ctx, t, s, shell(brood+"echo ready; wait"))
	for _, step := range []struct {
		do     func() error
		states string
	}{{s.Suspend, "T"}, {s.Resume, "RS"}, {s.Suspend, "T"}} {
		check(t, step.do())
		eventually(t, "all processes are in state "+step.states, func() bool { return count(pids, step.states) == 5 })
	}
	cancel()
	if result := <-results; result.Fault != Cancelled || result.ExitCode != 143 || living(pids) != 0 {
		t.Errorf("fault %d, exit code %d, %d processes live", result.Fault, result.ExitCode, living(pids))
	}
}

func TestSuspendedTimeDoesNotCount(t *testing.T) {
	t.Parallel()
	const limit, pause = time.Second, 1500 * time.Millisecond
	s, spec := sandbox(t), shell("sleep 300")
	spec.Needs.Time = limit
	spec.Started = func() {
		check(t, s.Suspend())
		// An answer shows that the keeper has seen the request before it.
		go func() {
			_, _, _ = s.Tail(t.Context(), Stdout, 0)
			time.AfterFunc(pause, func() { _ = s.Resume() })
		}()
	}
	result := s.Run(t.Context(), spec)
	expect(t, result, TaskFault, "time limit")
	if took := result.Finished.Sub(result.Started); took < limit+pause {
		t.Errorf("ended after %v", took)
	}
}

func TestCancellingRacesWithEnding(t *testing.T) {
	t.Parallel()
	r := newRunner(t, Options{Linger: time.Millisecond})
	var slots sync.WaitGroup
	for slot := range 4 {
		slots.Go(func() {
			for i := range 60 {
				s, err := r.Sandbox()
				if err != nil {
					t.Error(err)
					return
				}
				timeout := patience
				if i%2 == 0 {
					timeout = time.Duration(i) * 50 * time.Microsecond
				}
				ctx, cancel := context.WithTimeout(t.Context(), timeout)
				word := fmt.Sprint(slot, "-", i)
				got := s.Run(ctx, Spec{Task: api.Task{Argv: []string{"echo", word}}})
				cancel()
				mayStop := got.Fault == Cancelled && timeout != patience
				if !mayStop && (got.Fault != NoFault || string(got.Stdout) != word+"\n") {
					t.Errorf("task %s: %q, %q", word, got.Reason, got.Stdout)
				}
				if err := s.Remove(); err != nil {
					t.Error(err)
				}
			}
		})
	}
	slots.Wait()
}

func TestAFullDiskIsTheNodesFault(t *testing.T) {
	dir := t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"); err != nil {
		t.Skipf("needs the right to mount a small file system: %v", err)
	}
	defer func() { check(t, syscall.Unmount(dir, syscall.MNT_DETACH)) }()
	r, err := New(dir, Options{})
	check(t, err)
	defer r.Close()
	toStream := shell("yes")
	toStream.Task.Stdout = "out"
	for reason, spec := range map[string]Spec{"disk is full": shell("yes > x"), "no space left": toStream} {
		s := newSandbox(t, r)
		expect(t, s.Run(t.Context(), spec), NodeFault, reason)
		check(t, s.Remove())
	}
}
