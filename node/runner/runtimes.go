package runner

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
)

const (
	// runtimesVariable, if set, lists the only container runtimes that a pilot may use.
	runtimesVariable = "GAGGLE_CONTAINERS"
	checkTimeout     = 30 * time.Second
	// runtimeThreads is about how many threads a runtime has while it starts a container.
	runtimeThreads = 32
	// absentProgram is what a check runs, since it has no image. A runtime that gets as far as to miss it has made a container.
	absentProgram = "/absent"
	// initMissedProgram is what Podman's init then says. Rootless Podman with crun may take 20 seconds more
	// to end, so a call gives it only exitGrace, in which it normally removes the container.
	initMissedProgram = "failed to exec pid1"
	exitGrace         = 2 * time.Second
)

var runtimeNames = []string{"apptainer", "singularity", "podman"}

// cannotContain matches what Apptainer says on a node that gives it neither user namespaces nor setuid.
var cannotContain = regexp.MustCompile(`(?im)^\W*(error|fatal)\b.*(namespace|setuid|setgroups|starter|permitted).*$`)

// containers holds the node's container runtimes.
type containers struct {
	root     string // the runner's
	isolated bool   // a container must have its own processes
	check    sync.Once
	// The fields down to problems do not change after the check. A path is empty unless that runtime works.
	apptainer, podman string
	noEval            bool     // Apptainer has the flag --no-eval
	podmanFlags       []string // those of podman run that every task needs
	problems          []error

	podmanStarted atomic.Bool
	images        images
}

// Containers lists the container runtimes on the pilot's PATH that work: "apptainer" (which
// stands for Singularity too), "podman", both or neither. The first call tries them out.
func (r *Runner) Containers() []string {
	have := r.runtimes()
	var names []string
	if have.apptainer != "" {
		names = append(names, "apptainer")
	}
	if have.podman != "" {
		names = append(names, "podman")
	}
	return names
}

// ContainerProblems says why each runtime that is on the PATH, but not among Containers, does not work.
func (r *Runner) ContainerProblems() []error { return r.runtimes().problems }

func (r *Runner) runtimes() *containers {
	c := r.containers
	c.check.Do(func() {
		for _, name := range c.allowedRuntimes() {
			path, err := exec.LookPath(name)
			if err != nil || (name != "podman" && c.apptainer != "") {
				continue
			}
			if err := r.checkRuntime(name, path); err != nil {
				c.problems = append(c.problems, fmt.Errorf("%s does not work on this node: %w", path, err))
			}
		}
	})
	return c
}

func (c *containers) allowedRuntimes() (names []string) {
	setting := os.Getenv(runtimesVariable)
	if setting == "" {
		return runtimeNames
	}
	for name := range strings.FieldsSeq(strings.ReplaceAll(setting, ",", " ")) {
		if slices.Contains(runtimeNames, name) {
			names = append(names, name)
		} else if name != "none" {
			c.problems = append(c.problems, fmt.Errorf("%s holds %q: write none, or some of %s", runtimesVariable, name, strings.Join(runtimeNames, ",")))
		}
	}
	return names
}

func (r *Runner) checkRuntime(name, path string) error {
	c := r.containers
	if r.processes.total < runtimeThreads {
		return errors.New("the limit on processes leaves no room for its threads")
	}
	empty, err := os.MkdirTemp(c.root, "empty-")
	if err != nil {
		return err
	}
	defer keeper.RemoveAll(empty) //nolint:errcheck // it goes with the runner's folder at the latest
	shared := c.beginTrial(r.closing, path, empty)
	ctx, cancel := context.WithTimeoutCause(r.closing, checkTimeout, fmt.Errorf("it did not answer within %v", checkTimeout))
	defer cancel()
	if name == "podman" {
		err = c.checkPodman(ctx, shared, path)
	} else {
		err = c.checkApptainer(ctx, shared, path)
	}
	shared.end(ctx, err != nil)
	return err
}

func (c *containers) checkApptainer(ctx context.Context, t *trial, path string) error {
	help := t.call(ctx, path, "exec", "--help")
	if help.err != nil {
		return help.err
	}
	// Versions differ in what they say of an empty image, so only a known complaint about the node counts.
	if c.isolated && !strings.Contains(help.text, "--no-mount") {
		return errors.New("it lacks --no-mount, without which a container may see hidden files: upgrade it")
	}
	run := t.call(ctx, path, "exec", "--cleanenv", t.empty, absentProgram)
	if run.status < 0 {
		return run.err
	}
	if complaint := cannotContain.FindString(run.text); run.err != nil && complaint != "" {
		return fmt.Errorf("%.500s", complaint)
	}
	c.apptainer = path
	c.noEval = strings.Contains(help.text, "--no-eval")
	return nil
}

func (c *containers) checkPodman(ctx context.Context, t *trial, path string) error {
	info := t.call(ctx, path, "info", "--format={{.Host.OCIRuntime.Name}}")
	if info.err != nil {
		return info.err
	}
	// Only the container's root is the pilot's user, who owns the sandbox.
	common := []string{"--rm", "--network=host", "--user=0:0", "--log-driver=none", "--http-proxy=false", "--security-opt=label=disable", "--entrypoint="}
	if c.isolated {
		common = append(common, "--pid=private")
	}
	// A task should not be process 1, which SIGTERM does not end.
	choices := [][]string{{"--pid=host"}}
	if c.isolated {
		choices = [][]string{{"--init"}, nil}
	}
	if slices.Contains(strings.Split(info.text, "\n"), "crun") {
		// Only crun can keep a container in the batch job's cgroup. Podman then insists on a PID namespace,
		// and the program for --init may not be installed.
		choices = [][]string{{"--cgroups=disabled", "--init"}, {"--cgroups=disabled"}}
	}
	var run answer
	for _, choice := range choices {
		flags := slices.Concat(common, choice)
		run = t.call(ctx, slices.Concat([]string{path, "run"}, flags, []string{"--rootfs", t.empty, absentProgram})...)
		if run.err == nil || run.status == exitNotFound || strings.Contains(run.text, initMissedProgram) {
			c.podman = path
			c.podmanFlags = flags
			return nil
		}
	}
	return run.err
}

// startPodman starts the process that holds a user's namespace for all containers, which must not be any one task's descendant.
// Any command does that. The check may not have, if it had another pilot's answers.
func (c *containers) startPodman(ctx context.Context) {
	if c.podmanStarted.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if c.call(ctx, c.podman, "ps", "--quiet").err == nil {
		c.podmanStarted.Store(true)
	}
}

// answer is how a call of a runtime ended.
type answer struct {
	text   string // the end of what it printed
	status int    // -1 if it did not exit
	err    error  // with its last line
}

// call runs a runtime for the pilot itself, outside any task's limits.
func (c *containers) call(ctx context.Context, argv ...string) answer {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	output := callOutput{answered: sync.OnceFunc(func() { time.AfterFunc(exitGrace, cancel) })}
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	command.Env = runtimeEnvironment(taskPath(os.Getenv("PATH")), true).entries
	if filepath.Base(argv[0]) != "podman" {
		command.Env = append(command.Env, "TMPDIR="+c.root) // where it unpacks an image
	}
	command.Dir = c.root
	command.Stdout = &output
	command.Stderr = &output
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	command.WaitDelay = time.Second
	err := command.Run()
	a := answer{text: string(output.last), status: command.ProcessState.ExitCode()}
	if a.status == 0 {
		return a
	}
	a.err = cmp.Or(context.Cause(ctx), err)
	if said := lastLine(output.last); said != "" {
		a.err = fmt.Errorf("%w: %.500s", a.err, bytes.ToValidUTF8([]byte(said), nil))
	}
	return a
}

// callOutput keeps the end of what a runtime prints, and calls answered if that proves a container to have started.
type callOutput struct {
	last     []byte
	answered func()
}

func (o *callOutput) Write(data []byte) (int, error) {
	const kept = 64 << 10
	o.last = append(o.last, data...)
	o.last = o.last[max(0, len(o.last)-kept):]
	if bytes.Contains(o.last, []byte(initMissedProgram)) {
		o.answered()
	}
	return len(data), nil
}

// runtimeEnvironment is what a runtime needs of the pilot's environment to find its settings and its images.
// The task sees none of it. Apptainer would pass on the proxies, passwords and all, so only a fetch gets those.
func runtimeEnvironment(path string, withProxies bool) *environment {
	e := newEnvironment(64)
	// A batch job inherits these from a login session on another node. Without them Podman makes a folder of its own.
	sessionIsStale := !isOwnFolder(os.Getenv("XDG_RUNTIME_DIR"))
	for _, entry := range os.Environ() {
		name, value, _ := strings.Cut(entry, "=")
		if sessionIsStale && (name == "XDG_RUNTIME_DIR" || name == "DBUS_SESSION_BUS_ADDRESS") {
			continue
		}
		if configuresRuntime(name) && (withProxies || !isProxy(name)) {
			e.set(name, value)
		}
	}
	e.set("PATH", path)
	return e
}

func isOwnFolder(path string) bool {
	var stat syscall.Stat_t
	return syscall.Stat(path, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFDIR && int(stat.Uid) == os.Geteuid()
}

func isProxy(name string) bool { return strings.HasSuffix(strings.ToUpper(name), "_PROXY") }

func configuresRuntime(name string) bool {
	name = strings.ToUpper(name)
	return isProxy(name) ||
		slices.Contains([]string{"PATH", "HOME", "USER", "TMPDIR", "DBUS_SESSION_BUS_ADDRESS", "REGISTRY_AUTH_FILE"}, name) ||
		hasAnyPrefix(name, "XDG_", "CONTAINER_", "CONTAINERS_", "STORAGE_", "APPTAINER_", "SINGULARITY_")
}
