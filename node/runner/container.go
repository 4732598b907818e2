package runner

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
)

// variablesFile lies in a sandbox's folder. It exports the variables that an old Apptainer would spoil.
const variablesFile = "/variables"

var (
	registrySchemes = []string{"docker://", "library://", "oras://", "shub://", "http://", "https://"}
	localTransports = []string{"dir:", "oci:", "oci-archive:", "docker-archive:", "docker-daemon:", "containers-storage:"}
)

var shellName = regexp.MustCompile(`^[A-Za-z_]\w*$`)

// contain makes c run the task in its container, where the sandbox has the same path as outside.
func (s *Sandbox) contain(ctx context.Context, c *keeper.Command, spec *Spec, env *environment) *Result {
	image := spec.Task.Container
	have := s.runner.runtimes()
	if strings.HasPrefix(image, "-") {
		return failure(TaskFault, "%q is not the name of a container image", image)
	}
	mounts := []string{s.folder.path}
	if spec.Task.Dir != "" {
		mounts = append(mounts, spec.Task.Dir)
	}
	if i := slices.IndexFunc(mounts, func(m string) bool { return strings.ContainsAny(m, ":,") }); i >= 0 {
		fault := NodeFault
		if mounts[i] == spec.Task.Dir {
			fault = TaskFault
		}
		return failure(fault, "cannot mount %q in a container, because its path holds a colon or a comma", mounts[i])
	}
	for i, path := range mounts {
		source, refusal := s.mountSource(path)
		if refusal != nil {
			return refusal
		}
		mounts[i] = source + ":" + path
	}
	if short := s.tmpdir(); short != s.folder.tmp.path {
		mounts = append(mounts, s.folder.tmp.path+":"+short)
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
	if isPath && err == nil {
		var refusal *Result
		local, refusal = s.mountSource(local)
		if refusal != nil {
			return refusal
		}
	}
	switch {
	case s.isIsolated() && !isPath && namesLocalFiles(image):
		return failure(TaskFault, "a pilot that isolates tasks takes no image such as %q: name one in a registry, or give a plain path", image)
	case isPath && err != nil:
		return failure(TaskFault, "the container image %q was not found: list it among the inputs, or give a path that every node has", image)
	case isPath && have.apptainer != "":
		return s.apptainer(ctx, c, spec, env, mounts, local)
	case isPath && info.IsDir() && have.podman != "":
		// The overlay keeps the image unchanged, as Apptainer does.
		return s.podman(ctx, c, spec, env, mounts, "--rootfs", local+":O")
	case hasScheme && have.apptainer != "":
		return s.apptainer(ctx, c, spec, env, mounts, image)
	case isPath || (hasScheme && !isDocker):
		return failure(NodeFault, "the container image %q needs Apptainer, which is not on this pilot's PATH or does not work there", image)
	case have.podman != "":
		return s.podman(ctx, c, spec, env, mounts, reference)
	case have.apptainer != "":
		return s.apptainer(ctx, c, spec, env, mounts, "docker://"+image)
	default:
		return failure(NodeFault, "the task needs a container, and neither Apptainer nor Podman works on this pilot's node")
	}
}

func hasAnyPrefix(text string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(text, p) })
}

func (s *Sandbox) apptainer(ctx context.Context, c *keeper.Command, spec *Spec, env *environment, mounts []string, image string) *Result {
	if hasAnyPrefix(image, registrySchemes...) {
		file, refusal := s.fetchImage(ctx, spec, image, true)
		if refusal != nil {
			return refusal
		}
		image = file
	}
	c.Path = s.runner.containers.apptainer
	argv := []string{c.Path, "exec", "--cleanenv"}
	// Without --no-eval, Apptainer passes the values of variables through a shell.
	variables := env.entries
	if s.runner.containers.noEval {
		argv = append(argv, "--no-eval")
	} else {
		var err error
		if variables, err = s.exportByFile(c, variables); err != nil {
			return failure(NodeFault, "the pilot cannot pass on the task's variables: %v", err)
		}
	}
	if s.isIsolated() {
		argv = append(argv, apptainerApart...)
		if !s.hidden().LiesBelow("/dev") {
			mounts = append(mounts, apptainerDevices)
		}
	}
	argv = append(argv, "--home", s.folder.home.path, "--bind", strings.Join(mounts, ","), "--pwd", c.Dir)
	outer := runtimeEnvironment(s.runner.path, false)
	outer.set(controlVariable, s.ControlFile()) // marks the runtime as the task's
	forGPUs, _ := gpuFlags(spec)
	argv = append(argv, forGPUs...)
	prefix := strings.ToUpper(filepath.Base(c.Path)) + "ENV_"
	for _, entry := range variables {
		if name, value, _ := strings.Cut(entry, "="); name != "HOME" { // only --home may set it
			outer.set(prefix+name, value)
		}
	}
	c.Argv = slices.Concat(argv, []string{image}, c.Argv)
	c.Env = outer.entries
	return nil
}

// exportByFile has the container's own shell set the variables whose values mean something to
// a shell, and returns the others. How to escape them for Apptainer differs from version to version.
func (s *Sandbox) exportByFile(c *keeper.Command, entries []string) (others []string, err error) {
	var script strings.Builder
	for _, entry := range entries {
		name, value, _ := strings.Cut(entry, "=")
		if !strings.ContainsAny(value, "$`\\\"\n") {
			others = append(others, entry)
		} else if shellName.MatchString(name) {
			script.WriteString("export " + name + "='" + strings.ReplaceAll(value, "'", `'\''`) + "'\n")
		} else {
			return nil, fmt.Errorf("this version of Apptainer cannot set %q", name)
		}
	}
	if script.Len() == 0 {
		return others, nil
	}
	path := s.folder.path + variablesFile
	c.Argv = slices.Concat([]string{"/bin/sh", "-c", `. "$0" && exec "$@"`, path}, c.Argv)
	return others, os.WriteFile(path, []byte(script.String()), 0o600)
}

func (s *Sandbox) podman(ctx context.Context, c *keeper.Command, spec *Spec, env *environment, mounts []string, image ...string) *Result {
	// A name with one of Podman's other transports stands for files of the node or of the sandbox.
	if image[0] != "--rootfs" && !hasAnyPrefix(image[0], localTransports...) {
		if _, refusal := s.fetchImage(ctx, spec, image[0], false); refusal != nil {
			return refusal
		}
	} else {
		s.runner.containers.startPodman(ctx) // as a fetch does
	}
	have := s.runner.containers
	c.Path = have.podman
	name := "gaggle-" + strings.ToLower(rand.Text())
	argv := slices.Concat([]string{c.Path, "run"}, have.podmanFlags, []string{"--interactive", "--name", name, "--workdir", c.Dir})
	for _, mount := range mounts {
		argv = append(argv, "--volume", mount)
	}
	_, forGPUs := gpuFlags(spec)
	argv = append(argv, forGPUs...)
	outer := runtimeEnvironment(s.runner.path, false)
	variables := env.entries
	if s.isIsolated() {
		flags, err := s.podmanEnvFile(variables)
		if err != nil {
			return failure(NodeFault, "the pilot cannot pass on the task's variables: %v", err)
		}
		argv = append(argv, flags...)
		outer.set(controlVariable, s.ControlFile()) // marks the runtime as the task's
		variables = nil
	}
	for _, entry := range variables {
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
