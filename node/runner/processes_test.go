package runner

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// inChild runs the test again in a process with these attributes. It returns true there, and false here once that has passed.
func inChild(t *testing.T, attributes *syscall.SysProcAttr, env ...string) bool {
	const variable = "GAGGLE_INSIDE"
	if os.Getenv(variable) == t.Name() {
		return true
	}
	t.Parallel()
	child := exec.Command("/proc/self/exe", "-test.run=^"+t.Name()+"$", "-test.v")
	child.Env = append(append(os.Environ(), env...), variable+"="+t.Name())
	child.Dir = "/"
	child.SysProcAttr = attributes
	out, err := child.CombinedOutput()
	switch {
	case child.ProcessState == nil:
		t.Skipf("it takes root to make namespaces: %v", err)
	case err != nil || strings.Contains(string(out), "fatal error"):
		t.Fatalf("%v\n%s", err, out)
	case strings.Contains(string(out), "--- SKIP"):
		t.Skipf("%s", out)
	}
	return false
}

// underLimit is inChild for an unprivileged user with a hard limit. A user namespace gives it a count of processes of its own.
func underLimit(t *testing.T, resource int, limit uint64) bool {
	const inside, nobody = 1000, 65534
	uid, gid := os.Getuid(), os.Getgid()
	if uid == 0 {
		uid, gid = nobody, nobody
	}
	attributes := &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER,
		UidMappings: []syscall.SysProcIDMap{{ContainerID: inside, HostID: uid, Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{ContainerID: inside, HostID: gid, Size: 1}},
		Credential:  &syscall.Credential{Uid: inside, Gid: inside, NoSetGroups: true},
	}
	if !inChild(t, attributes, "TMPDIR=/tmp", "GOTMPDIR=", "GOMAXPROCS=2") {
		return false
	}
	check(t, unix.Setrlimit(resource, &unix.Rlimit{Cur: limit, Max: limit}))
	return true
}

func ofStep(step, script string) Spec {
	spec := shell(script)
	spec.Task.ID = api.TaskID{Job: 1, Step: step}
	return spec
}

// runToEnd runs a task again for as long as it is postponed, as a pilot and its queue would.
func runToEnd(t *testing.T, r *Runner, spec Spec) Result {
	for spec.Attempt = 1; ; spec.Attempt++ {
		s, err := r.Sandbox()
		if err != nil {
			return *failure(NodeFault, "%v", err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		result := s.Run(ctx, spec)
		cancel()
		if err := s.Remove(); err != nil {
			t.Error(err)
		}
		if !result.Postponed || spec.Attempt == 12 {
			return result
		}
	}
}

func allSucceed(t *testing.T, r *Runner, tasks int, spec Spec) {
	var all sync.WaitGroup
	for range tasks {
		all.Go(func() {
			if result := runToEnd(t, r, spec); result.Fault != NoFault {
				t.Errorf("%s: %s\n%.300s", spec.Task.ID.Step, result.Reason, result.Stderr)
			}
		})
	}
	all.Wait()
}

func TestTasksTakeTurnsUnderAProcessLimit(t *testing.T) {
	if !underLimit(t, unix.RLIMIT_NPROC, 128) {
		return
	}
	r := newRunner(t, Options{})
	if tasks, limit := r.MaxTasks(); tasks < 4 || tasks > 10 || !strings.Contains(limit, "128 processes and threads (ulimit -u)") {
		t.Errorf("%d tasks fit %s", tasks, limit)
	}
	allSucceed(t, r, 24, ofStep("narrow", "sleep 0.2"))
	// Each fits alone, and no three together.
	allSucceed(t, r, 6, ofStep("wide", "for i in $(seq 30); do sleep 0.3 & done; wait"))
}

func TestAForkLoopIsEndedAndSparesOtherTasks(t *testing.T) {
	if !underLimit(t, unix.RLIMIT_NPROC, 160) {
		return
	}
	r := newRunner(t, Options{})
	ctx, cancel := context.WithCancel(t.Context())
	// It has more processes than it reserved, but not the most.
	_, bystander := begin(ctx, t, newSandbox(t, r), ofStep("bystander", "for i in 1 2 3 4 5 6; do sleep 300 & done; echo ready; wait"))
	var all sync.WaitGroup
	for step, script := range map[string]string{
		"gives up": `for i in $(seq 500); do sleep 60 & done; wait`,
		"insists":  `exec bash -c 'for i in {1..500}; do setsid sleep 60 & done; wait'`,
		"doubles":  `exec bash -c 'f() { if (($1)); then f $(($1-1)) & f $(($1-1)) & fi; exec sleep 60; }; f 8'`,
	} {
		all.Go(func() {
			result := runToEnd(t, r, ofStep(step, script))
			if result.Fault != TaskFault || !strings.Contains(result.Reason, "too many processes for its node's limit of 160") {
				t.Errorf("the loop that %s ended with fault %d: %s\n%.300s", step, result.Fault, result.Reason, result.Stderr)
			}
		})
	}
	allSucceed(t, r, 6, ofStep("other", "sleep 0.1; sleep 0.1"))
	all.Wait()
	cancel()
	expect(t, <-bystander, Cancelled, "")
}

func TestTasksTakeTurnsUnderALimitOnOpenFiles(t *testing.T) {
	if underLimit(t, unix.RLIMIT_NOFILE, 48) {
		allSucceed(t, newRunner(t, Options{}), 24, ofStep("any", "sleep 0.02"))
	}
}

func TestALimitWithNoRoomForATaskIsNamed(t *testing.T) {
	if !underLimit(t, unix.RLIMIT_NPROC, 13) {
		return
	}
	if _, err := New(t.TempDir(), Options{}); !strings.Contains(fmt.Sprint(err), "(ulimit -u) leaves no room") {
		t.Errorf("got %v", err)
	}
}

// OpenPBS counts, suspends and kills the processes whose session is the job's: see
// injob and kill_session in its src/resmom/linux/mom_mach.c.
func TestATaskStaysInThePilotsSessionButNotAtItsTerminal(t *testing.T) {
	if !inChild(t, &syscall.SysProcAttr{Setsid: true}) {
		return
	}
	// The first terminal that a session's leader opens becomes its own.
	master, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	check(t, err)
	check(t, unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(master, unix.TIOCGPTN)
	check(t, err)
	for _, path := range []string{fmt.Sprint("/dev/pts/", number), "/dev/tty"} {
		_, err = unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
		check(t, err)
	}
	got := succeed(t, sandbox(t), shell(`cut -d' ' -f6 /proc/$$/stat /proc/$PPID/stat; (: </dev/tty) || echo no terminal`))
	if want := fmt.Sprintf("%d\n%[1]d\nno terminal\n", os.Getpid()); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAKilledKeeperLeavesNoProcessThatHid(t *testing.T) {
	t.Parallel()
	printed, results := begin(t.Context(), t, sandbox(t), shell(`echo $PPID; (setsid env -i sh -c 'echo $$ ready; exec sleep 300' &); sleep 300`))
	keeper, hidden, _ := strings.Cut(printed, "\n")
	kill(t, keeper, syscall.SIGKILL)
	expect(t, <-results, NodeFault, "was killed")
	eventually(t, "it is dead", func() bool { return living(hidden) == 0 })
}
