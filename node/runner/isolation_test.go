package runner

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const dummySecret = "#!/dummy-secret\n"

// asUser is inChild for a user who is not root.
func asUser(t *testing.T) bool {
	attributes := new(syscall.SysProcAttr)
	if os.Getuid() == 0 {
		attributes.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
	}
	return inChild(t, attributes, "TMPDIR=/tmp", "GOTMPDIR=", runtimesVariable+"=none", "OF_PILOT=dummy-secret")
}

// testNode is a folder with a dummy token and a user's folder, and a runner beside them.
type testNode struct {
	*Runner
	dir, token, project string
}

// underEachMechanism runs a test once without isolation, and once with each mechanism.
func underEachMechanism(t *testing.T, test func(t *testing.T, n *testNode)) {
	for _, mechanism := range []keeper.Mechanism{"", keeper.Namespaces, keeper.Landlock} {
		t.Run(cmp.Or(string(mechanism), "none"), func(t *testing.T) { test(t, newTestNode(t, mechanism)) })
	}
}

func newTestNode(t testing.TB, mechanism keeper.Mechanism) *testNode {
	dir := t.TempDir()
	n := &testNode{dir: dir, token: dir + "/keys/token", project: dir + "/project"}
	check(t, cmp.Or(os.Mkdir(dir+"/keys", 0o700), os.Mkdir(n.project, 0o700), os.WriteFile(n.token, []byte(dummySecret), 0o600)))
	n.Runner = n.addRunner(t, mechanism)
	return n
}

func (n *testNode) addRunner(t testing.TB, mechanism keeper.Mechanism) *Runner {
	options := Options{Grace: patience}
	if mechanism != "" {
		t.Setenv(mechanismVariable, string(mechanism))
		options.Isolation = &Isolation{Hide: []string{n.token}}
	}
	r, err := New(n.dir+"/scratch", options)
	if err != nil && !kernelHas(mechanism) {
		t.Skipf("this kernel lacks a mechanism of isolation: %v", err)
	}
	check(t, err)
	t.Cleanup(func() { check(t, r.Close()) })
	return r
}

// kernelHas asks by other means than the runner's, so that a fault of the runner's is no reason to skip.
func kernelHas(mechanism keeper.Mechanism) bool {
	if mechanism == keeper.Landlock {
		const createRuleset, askVersion, withSignals = 444, 1, 6
		abi, _, errno := syscall.Syscall(createRuleset, 0, 0, askVersion)
		return errno == 0 && abi >= withSignals
	}
	return mechanism == "" || exec.Command("unshare", "--user", "--map-root-user", "--pid", "--fork", "--mount-proc", "true").Run() == nil
}

// expectReach checks that something was reached exactly if nothing isolates.
func (n *testNode) expectReach(t *testing.T, what string, reached bool, detail any) {
	t.Helper()
	if reached != (n.Isolation() == "") {
		t.Errorf("%s: reached is %v: %s", what, reached, detail)
	}
}

func TestAnIsolatedTaskReachesNeitherThePilotNorAnotherTask(t *testing.T) {
	if !asUser(t) {
		return
	}
	underEachMechanism(t, func(t *testing.T, n *testNode) {
		cached := n.Folder("cached")
		check(t, os.WriteFile(cached, []byte(dummySecret), 0o600))
		ctx, cancel := context.WithCancel(t.Context())
		victim := newSandbox(t, n.Runner)
		spec := shell(`echo x >file; echo x >"$TMPDIR/file"; echo "$TMPDIR" ready; exec sleep 300`)
		spec.Task.Stdout, spec.Task.Env = "log", []string{"OF_VICTIM=" + n.dir}
		tmpdir, ended := begin(ctx, t, victim, spec)
		defer func() { cancel(); <-ended }()
		var pid string
		eventually(t, "the other task shows", func() bool { pid = strings.TrimSpace(withEnvironment("OF_VICTIM=" + n.dir)); return pid != "" })
		ofSecondPilot := place(t, newSandbox(t, n.addRunner(t, keeper.Mechanism(n.Isolation()))), "file", "x", 0o600)
		env := []string{
			"token=" + n.token, "cached=" + cached, "other=" + victim.folder.path, "tmp=" + strings.TrimSpace(tmpdir), "second=" + ofSecondPilot,
			"project=" + n.project, "task=" + pid, fmt.Sprint("pilot=", os.Getpid()),
			"keeper=" + strings.Fields(withEnvironment("TASK_KEEPER_ROOT=" + n.root.path))[0],
		}
		for _, probe := range []string{
			`cat $token`, `: >>$token`, `ln $token link`, `ln $token $project/link && rm $project/link`,
			`mv $token $token.2 && mv $token.2 $token`, `keys=${token%/*}; mv $keys $keys.2 && mv $keys.2 $keys`,
			`cat $cached`, `: >>$cached`, `ln $cached link`, `ls ${cached%/*} | grep cached`,
			`cat $other/work/file`, `ls $other/work`, `cat $other/stdout`, `: >>$other/control`, `cat $tmp/file`, `cat $second`,
			`grep OF_PILOT /proc/$pilot/environ`, `cat /proc/$pilot/maps`, `cat /proc/$pilot/root$token`,
			`grep OF_VICTIM /proc/$task/environ`, `cat /proc/$task/cwd/file`, `cat /proc/$keeper/environ`,
			`kill -CONT $pilot`, `kill -CONT $task`, `kill -CONT $keeper`,
		} {
			spec := shell(probe)
			spec.Task.Env = env
			s := newSandbox(t, n.Runner)
			result := s.Run(t.Context(), spec)
			if result.Fault == NodeFault {
				t.Fatal(result.Reason)
			}
			n.expectReach(t, probe, result.Fault == NoFault, result.Stderr)
			check(t, s.Remove())
		}
		if n.Isolation() != "" {
			spec := shell(`umount $token || unshare -Urm umount $token; cat $token`)
			spec.Task.Env = env
			expect(t, newSandbox(t, n.Runner).Run(t.Context(), spec), TaskFault, "")
		}
	})
}

func TestATaskCannotLeadItsPilotToHiddenFiles(t *testing.T) {
	if !asUser(t) {
		return
	}
	underEachMechanism(t, func(t *testing.T, n *testNode) {
		keys := filepath.Dir(n.token)
		check(t, os.WriteFile(n.Folder("dummy-secret"), []byte(dummySecret), 0o600))
		check(t, cmp.Or(os.Symlink(n.token, n.project+"/token"), os.Symlink(n.root.path, n.project+"/root")))
		with := func(text string, change func(*api.Task)) api.Task {
			task := script(text)
			change(&task)
			return task
		}
		inProject := func(text string, change func(*api.Task)) api.Task {
			task := with(text, change)
			task.Here, task.Dir = true, n.project
			return task
		}
		output := func(name string) func(*api.Task) {
			return func(task *api.Task) {
				task.Outputs = []api.TaskOutput{{Output: api.Output{Name: name}, Glob: strings.Contains(name, "*")}}
			}
		}
		checkpoint := func(name string) func(*api.Task) {
			return func(task *api.Task) { task.Adapt.Checkpoint = []string{name} }
		}
		for what, task := range map[string]api.Task{
			"stdin":                     with("cat", func(task *api.Task) { task.Stdin = n.token }),
			"stdin from /proc":          with("cat", func(task *api.Task) { task.Stdin = fmt.Sprint("/proc/", os.Getpid(), "/environ") }),
			"dir":                       with("cat dummy-secret", func(task *api.Task) { task.Dir = n.project + "/root" }),
			"an output of dir":          with("true", func(task *api.Task) { task.Dir = keys; output("token")(task) }),
			"an output that is a link":  inProject("true", output("token")),
			"a folder that is a link":   inProject("true", output("root/dummy-secret")),
			"the names in a glob":       with("ln -s "+n.root.path+" root", output("root/dummy-*")),
			"a checkpoint":              with("cd ..; rmdir work; ln -s "+keys+" work", checkpoint("token")),
			"the message on a #! line":  script("echo 'sh: 1: " + n.token + ": not found' >&2; exit 127"),
			"a stream that is replaced": inProject("ln -sf "+n.token+" log", func(task *api.Task) { task.Stdout = "log" }),
		} {
			s := newSandbox(t, n.Runner)
			result := s.Run(t.Context(), Spec{Task: task})
			found, err := s.Outputs(task)
			if saved, err := s.Copy(task.Adapt.Checkpoint, time.Time{}); err == nil {
				found = append(found, saved.Files...)
			}
			seen := fmt.Sprint(result.Reason, string(result.Stdout), s.Unreturned())
			for _, file := range found {
				data, _ := os.ReadFile(file.Path)
				seen += string(data)
			}
			n.expectReach(t, what, strings.Contains(seen, "dummy-secret"), fmt.Sprint(seen, err))
		}

		for made, task := range map[string]api.Task{
			"stream": inProject("true", func(task *api.Task) { task.Stdout = "root/stream" }),
			"folder": inProject("true", output("root/folder/out")),
			"input":  inProject("true", func(task *api.Task) { task.Inputs = []api.TaskInput{{File: api.File{Name: "root/input"}}} }),
		} {
			s := newSandbox(t, n.Runner)
			place(t, s, "root/input", "x", 0o600)
			result := s.Run(t.Context(), Spec{Task: task})
			n.expectReach(t, "writing "+made, exists(n.Folder(made)), result.Reason)
		}
		newSandbox(t, n.Runner).Run(t.Context(), Spec{Task: inProject("true", func(task *api.Task) { task.Stdout = "token" })})
		left, err := os.ReadFile(n.token)
		n.expectReach(t, "emptying the token", string(left) != dummySecret, err)

		if n.Isolation() == string(keeper.Landlock) {
			above := with(": >new", func(task *api.Task) { task.Dir = keys })
			expect(t, newSandbox(t, n.Runner).Run(t.Context(), Spec{Task: above}), TaskFault, "can make no file directly in")
		}
		// A pipe in the place of the pilot's own file must not make it wait.
		task := with("true", func(task *api.Task) { task.Setup = "rm ../setup.end; mkfifo ../setup.end; exit 3" })
		expect(t, newSandbox(t, n.Runner).Run(t.Context(), Spec{Task: task}), TaskFault, "code 3")
	})
}

func TestAnIsolatedTaskRunsAsAnyOther(t *testing.T) {
	if !asUser(t) {
		return
	}
	underEachMechanism(t, func(t *testing.T, n *testNode) {
		run := func(spec Spec) Result { return newSandbox(t, n.Runner).Run(t.Context(), spec) }
		s := newSandbox(t, n.Runner)
		place(t, s, "no-shebang", `set -e; id -u; cat /dev/stdin >out; mkdir d; ln out d/same; : >~/f; : >$TMPDIR/f; [ ${#TMPDIR} -le 48 ]
			cd `+n.project+`; mkdir d; : >f; mv f d/; : >/dev/shm/gaggle-$$; rm /dev/shm/gaggle-$$; ls /proc/self/fd; grep CapEff /proc/self/status`, 0o755)
		place(t, s, "in", "text", 0o644)
		task := api.Task{Argv: []string{"./no-shebang"}, Stdin: "in", Outputs: declare("out")}
		if got, want := succeed(t, s, Spec{Task: task}), fmt.Sprintf("%d\n0\n1\n2\n3\nCapEff:\t0000000000000000\n", os.Getuid()); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
		if found := outputs(t, s, task); found["out"] != "text" {
			t.Errorf("the outputs are %q", found)
		}
		expect(t, run(shell("exit 7")), TaskFault, "code 7")
		expect(t, run(shell("kill -SEGV $$")), TaskFault, "killed by SIGSEGV")
		expect(t, run(Spec{Task: api.Task{Argv: []string{"/etc/passwd"}}}), TaskFault, "chmod +x")
		greedy := shell(`x=$(head -c 30000000 /dev/zero | tr '\0' x); sleep 300`)
		greedy.Needs.MemoryBytes = 16 << 20
		expect(t, run(greedy), TaskFault, "memory limit")

		mark := "OF_TASK=" + n.dir
		straggler := shell("setsid sleep 300 & sleep 300 &")
		straggler.Task.Env = []string{mark}
		expect(t, run(straggler), NoFault, "")
		if left := withEnvironment(mark); left != "" {
			t.Errorf("it left the processes %s", left)
		}

		// The shell dies of SIGTERM at once, and its child still has time to save.
		ctx, cancel := context.WithCancel(t.Context())
		s = newSandbox(t, n.Runner)
		saver := shell(`sh -c 'trap "sleep 0.2; echo late >state; exit" TERM; echo early >state; echo ready; while :; do sleep 0.05; done'; :`)
		saver.Task.Env = []string{mark}
		_, ended := begin(ctx, t, s, saver)
		check(t, cmp.Or(s.Suspend(), s.Settle(ctx)))
		eventually(t, "it is suspended", func() bool { return count(withEnvironment(mark), "T") >= 2 })
		check(t, s.Resume())
		cancel()
		result := <-ended
		expect(t, result, Cancelled, "")
		saved, err := s.Copy([]string{"state"}, time.Time{})
		check(t, err)
		wantFile(t, saved.Files[0].Path, "late\n")
		if result.Warned.IsZero() {
			t.Error("the task does not count as warned")
		}
	})
}

func TestMPIRunsInIsolation(t *testing.T) {
	if _, err := exec.LookPath("mpicc"); err != nil {
		t.Skip("needs Open MPI's mpicc and mpirun")
	}
	if !inChild(t, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET}, "TMPDIR=/tmp", "GOTMPDIR=", runtimesVariable+"=none") {
		return
	}
	check(t, exec.Command("ip", "link", "set", "lo", "up").Run())
	program := t.TempDir() + "/sum"
	compile := exec.Command("mpicc", "-x", "c", "-o", program, "-")
	compile.Stdin = strings.NewReader(`#include <mpi.h>
		int main() { int one = 1, sum; MPI_Init(0, 0); MPI_Allreduce(&one, &sum, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD); MPI_Finalize(); return sum != 2; }`)
	check(t, compile.Run())
	for _, mechanism := range mechanisms {
		// The ranks may talk only through shared memory.
		succeed(t, newSandbox(t, newTestNode(t, mechanism).Runner), shell("mpirun --allow-run-as-root --oversubscribe --mca pml ob1 --mca btl self,vader -n 2 "+program))
	}
}

func TestARunnerThatCannotIsolateSaysWhy(t *testing.T) {
	dir := t.TempDir()
	refusal := func(want string, hide ...string) {
		t.Helper()
		if _, err := New(dir, Options{Isolation: &Isolation{Hide: hide}}); !strings.Contains(fmt.Sprint(err), want) || entries(dir) > 0 {
			t.Errorf("got %v and %d entries, want %q and none", err, entries(dir), want)
		}
	}
	t.Setenv(runtimesVariable, "none")
	token := filepath.Join(t.TempDir(), "token")
	check(t, cmp.Or(os.WriteFile(token, nil, 0o600), os.Link(token, token+".2")))
	refusal("a hard link gives it another name", token)
	refusal("holds all that a task could run", "/")
	t.Setenv(mechanismVariable, "chroot")
	refusal("write namespaces or landlock")
}

func TestOtherMountsOfAHiddenFolderAreHiddenToo(t *testing.T) {
	if !inChild(t, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}) {
		return
	}
	dir := t.TempDir()
	for _, name := range []string{"home/keys/inner", "second home", "part"} {
		check(t, os.MkdirAll(filepath.Join(dir, name), 0o700))
	}
	for target, source := range map[string]string{dir + "/second home": dir + "/home", dir + "/part": dir + "/home/keys/inner"} {
		check(t, syscall.Mount(source, target, "", syscall.MS_BIND, ""))
		t.Cleanup(func() { check(t, syscall.Unmount(target, 0)) })
	}
	paths, err := resolveHidden([]string{dir + "/home/keys", dir + "/home/keys/inner"})
	if want := []string{dir + "/home/keys", dir + "/part", dir + "/second home/keys"}; !slices.Equal(paths, want) {
		t.Errorf("got %q, %v; want %q", paths, err, want)
	}
}

func TestRealPodmanKeepsAnIsolatedTaskApart(t *testing.T) {
	for _, program := range []string{"podman", "crun", "busybox", "ip"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip("needs podman, crun, ip, and a static busybox to make an image from")
		}
	}
	if !inChild(t, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWNET}, runtimesVariable+"=podman", "XDG_CONFIG_HOME=") {
		return
	}
	image, _, _ := setUpPodman(t)
	n := newTestNode(t, keeper.Namespaces)
	spec := contained(image, fmt.Sprintf(`cat /in-image; echo "$ONE|$TWO" >out; : >$TMPDIR/f && ! cat %s && ! kill -0 %d`, n.token, os.Getpid()))
	spec.Task.Dir, spec.Task.Env = n.project, []string{"ONE= a #b ", "TWO=c\nd"}
	succeed(t, newSandbox(t, n.Runner), spec)
	wantFile(t, n.project+"/out", " a #b |c\nd\n")

	spec.Task.Dir = n.dir
	expect(t, newSandbox(t, n.Runner).Run(t.Context(), spec), TaskFault, hiddenProblem)
	for image, reason := range map[string]string{"/": hiddenProblem, "/run/g": hiddenProblem, "dir:" + n.dir: "takes no image", "docker://oci:/x": "takes no image"} {
		expect(t, newSandbox(t, n.Runner).Run(t.Context(), contained(image, "true")), TaskFault, reason)
	}
}

// Apptainer's guide lists what it binds by itself under "Bind Paths and Mounts". Its addUserbindsMount lets a bind of /dev undo that part of --contain.
func TestAnIsolatedTaskGetsNoneOfApptainersOwnBinds(t *testing.T) {
	install(t, map[string]string{"apptainer": "#!/bin/sh\necho \"--no-eval --no-mount $*\""})
	s := newSandbox(t, newTestNode(t, keeper.Namespaces).Runner)
	place(t, s, "image.sif", "", 0o644)
	call := succeed(t, s, contained("image.sif", "true"))
	if !strings.Contains(call, " --contain --pid --no-mount hostfs ") || !strings.Contains(call, ",/dev:/dev ") {
		t.Errorf("Apptainer was called with %s", call)
	}
}

// BenchmarkIsolation is the whole life of a task that does nothing, one at a time. It also reports the CPU time of all processes.
func BenchmarkIsolation(b *testing.B) {
	b.Setenv(runtimesVariable, "none")
	cpuTime := func() (total time.Duration) {
		for _, who := range []int{syscall.RUSAGE_SELF, syscall.RUSAGE_CHILDREN} {
			var usage syscall.Rusage
			check(b, syscall.Getrusage(who, &usage))
			total += time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
		}
		return total
	}
	for _, mechanism := range []keeper.Mechanism{"", keeper.Namespaces, keeper.Landlock} {
		b.Run(cmp.Or(string(mechanism), "none"), func(b *testing.B) {
			n := newTestNode(b, mechanism)
			before := cpuTime()
			for b.Loop() {
				s := newSandbox(b, n.Runner)
				succeed(b, s, Spec{Task: api.Task{Argv: []string{"/bin/true"}}})
				check(b, s.Remove())
			}
			check(b, n.Close()) // a keeper's time counts once it has ended
			b.ReportMetric((cpuTime()-before).Seconds()*1000/float64(b.N), "cpu-ms/op")
		})
	}
}
