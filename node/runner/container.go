package runner

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
)

// containers holds the paths of the node's container runtimes; "" where there is none.
type containers struct {
	apptainer, podman string

	mu         sync.Mutex
	ociRuntime string // Podman's, once it has been asked
}

func findContainers() *containers {
	c := new(containers)
	find := func(name string) string {
		path, err := exec.LookPath(name)
		if err != nil {
			return ""
		}
		return path
	}
	c.apptainer = find("apptainer")
	if c.apptainer == "" {
		c.apptainer = find("singularity")
	}
	c.podman = find("podman")
	return c
}

// askPodman returns the name of Podman's OCI runtime. Asking also starts the process that
// holds a user's namespace for all containers, which must not be any one task's descendant.
func (c *containers) askPodman(ctx context.Context, env []string) (string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ociRuntime != "" {
		return c.ociRuntime, nil
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	info := exec.CommandContext(ctx, c.podman, "info", "--format={{.Host.OCIRuntime.Name}}")
	info.Env = env
	info.Dir = "/"
	info.WaitDelay = time.Second
	name, err := info.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return "", fmt.Errorf("%w: %.500s", err, bytes.TrimSpace(exit.Stderr))
	} else if err != nil {
		return "", err
	}
	c.ociRuntime = string(bytes.TrimSpace(name))
	return c.ociRuntime, nil
}

// Containers lists the container runtimes on the pilot's PATH: "apptainer" (which
// stands for Singularity too), "podman", both or neither.
func (r *Runner) Containers() []string {
	var names []string
	if r.containers.apptainer != "" {
		names = append(names, "apptainer")
	}
	if r.containers.podman != "" {
		names = append(names, "podman")
	}
	return names
}

// contain makes c run the task in its container, where the sandbox has the same path as outside.
func (s *Sandbox) contain(ctx context.Context, c *keeper.Command, spec *Spec, env *environment) *Result {
	image := spec.Task.Container
	have := s.runner.containers
	if strings.HasPrefix(image, "-") {
		return failure(TaskFault, "%q is not the name of a container image", image)
	}
	mounts := []string{s.folder.path}
	if spec.Task.Dir != "" {
		mounts = append(mounts, spec.Task.Dir)
	}
	if i := slices.IndexFunc(mounts, func(m string) bool { return strings.ContainsAny(m, ":,") }); i >= 0 {
		return failure(NodeFault, "cannot mount %q in a container, because its path holds a colon or a comma", mounts[i])
	}
	local := image
	if !filepath.IsAbs(local) {
		local = filepath.Join(c.Dir, image)
	}
	reference, isDocker := strings.CutPrefix(image, "docker://")
	hasScheme := strings.Contains(image, "://")
	info, err := os.Stat(local)
	startsAsPath := hasAnyPrefix(image, "/", "./")
	endsAsImageFile := strings.HasSuffix(image, ".sif") || strings.HasSuffix(image, ".simg")
	isPath := !hasScheme && (startsAsPath || endsAsImageFile)
	switch {
	case isPath && err != nil:
		return failure(TaskFault, "the container image %q was not found: list it among the inputs, or give a path that every node has", image)
	case isPath && have.apptainer != "":
		s.apptainer(c, spec, env, mounts, local)
	case isPath && info.IsDir() && have.podman != "":
		// The overlay keeps the image unchanged, as Apptainer does.
		return s.podman(ctx, c, spec, env, mounts, "--rootfs", local+":O")
	case hasScheme && have.apptainer != "":
		s.apptainer(c, spec, env, mounts, image)
	case isPath || (hasScheme && !isDocker):
		return failure(NodeFault, "the container image %q needs Apptainer, which is not on this pilot's PATH", image)
	case have.podman != "":
		return s.podman(ctx, c, spec, env, mounts, reference)
	case have.apptainer != "":
		s.apptainer(c, spec, env, mounts, "docker://"+image)
	default:
		return failure(NodeFault, "the task needs a container, and neither Apptainer nor Podman is on this pilot's PATH")
	}
	return nil
}

// runtimeEnvironment is what a runtime needs of the pilot's environment to find
// its settings, its images and the network. The task sees none of it.
func (s *Sandbox) runtimeEnvironment() *environment {
	e := newEnvironment(64)
	for _, entry := range os.Environ() {
		if name, value, _ := strings.Cut(entry, "="); configuresRuntime(name) {
			e.set(name, value)
		}
	}
	e.set("PATH", s.runner.path)
	return e
}

func configuresRuntime(name string) bool {
	name = strings.ToUpper(name)
	return strings.HasSuffix(name, "_PROXY") ||
		slices.Contains([]string{"PATH", "HOME", "USER", "TMPDIR", "DBUS_SESSION_BUS_ADDRESS", "REGISTRY_AUTH_FILE"}, name) ||
		hasAnyPrefix(name, "XDG_", "CONTAINER_", "CONTAINERS_", "STORAGE_", "APPTAINER_", "SINGULARITY_")
}

func hasAnyPrefix(text string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(text, p) })
}

func (s *Sandbox) apptainer(c *keeper.Command, spec *Spec, env *environment, mounts []string, image string) {
	c.Path = s.runner.containers.apptainer
	// Without --no-eval, Apptainer passes the values of variables through a shell.
	argv := []string{c.Path, "exec", "--cleanenv", "--no-eval", "--home", s.folder.home.path,
		"--bind", strings.Join(mounts, ","), "--pwd", c.Dir}
	outer := s.runtimeEnvironment()
	outer.set(controlVariable, s.ControlFile()) // marks the runtime as the task's
	forGPUs, _ := gpuFlags(spec)
	argv = append(argv, forGPUs...)
	prefix := strings.ToUpper(filepath.Base(c.Path)) + "ENV_"
	for _, entry := range env.entries {
		if name, value, _ := strings.Cut(entry, "="); name != "HOME" { // only --home may set it
			outer.set(prefix+name, value)
		}
	}
	c.Argv = slices.Concat(argv, []string{image}, c.Argv)
	c.Env = outer.entries
}

func (s *Sandbox) podman(ctx context.Context, c *keeper.Command, spec *Spec, env *environment, mounts []string, image ...string) *Result {
	ociRuntime, err := s.runner.containers.askPodman(ctx, s.runtimeEnvironment().entries)
	if ctx.Err() != nil {
		return failure(Cancelled, cancelled)
	} else if err != nil {
		return failure(NodeFault, "Podman does not work on this node: %v", err)
	}
	c.Path = s.runner.containers.podman
	name := "gaggle-" + strings.ToLower(rand.Text())
	// Without --pid=host the task would be process 1, which SIGTERM does not end.
	argv := []string{c.Path, "run", "--rm", "--interactive", "--name", name, "--network=host", "--pid=host",
		"--log-driver=none", "--http-proxy=false", "--security-opt=label=disable", "--entrypoint=", "--workdir", c.Dir}
	if ociRuntime == "crun" {
		// This keeps the container in the batch job's cgroup. No other runtime can.
		argv = append(argv, "--cgroups=disabled")
	}
	for _, mount := range mounts {
		argv = append(argv, "--volume", mount+":"+mount)
	}
	_, forGPUs := gpuFlags(spec)
	argv = append(argv, forGPUs...)
	outer := s.runtimeEnvironment()
	for _, entry := range env.entries {
		// Other users can read a command line, so values stay off it unless they would steer Podman itself.
		if name, value, _ := strings.Cut(entry, "="); configuresRuntime(name) || hasAnyPrefix(name, "LD_", "GO", "_") {
			argv = append(argv, "--env="+entry)
		} else {
			argv = append(argv, "--env="+name)
			outer.set(name, value)
		}
	}
	c.Argv = slices.Concat(argv, image, c.Argv)
	c.Env = outer.entries
	c.Cleanup = []string{c.Path, "rm", "--force", "--ignore", "--time=0", name}
	return nil
}
