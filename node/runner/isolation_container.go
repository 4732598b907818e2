package runner

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/hidden"
)

// A container's runtime starts outside its task's isolation. This file sees to it that the
// container has its own processes and none of the hidden files, and that the task cannot steer the runtime.

// apptainerApart leaves out the folders that Apptainer would bind by itself, such as /tmp, and hides
// the node's processes. It also leaves out the node's /dev, which apptainerDevices brings back.
var apptainerApart = []string{"--contain", "--pid", "--no-mount", "hostfs"}

const apptainerDevices = "/dev:/dev"

// maxEnvFileLine is less than the longest line that Podman reads from an --env-file.
const maxEnvFileLine = 32 << 10

// mountSource returns the path by which a runtime is to open a file or folder that a task has named.
func (s *Sandbox) mountSource(name string) (string, *Result) {
	if !s.isIsolated() {
		return name, nil
	}
	path, err := filepath.EvalSymlinks(name)
	if err != nil {
		return "", failure(TaskFault, "cannot give %q to a container: %v", name, err)
	}
	isKernels := hidden.Within(path, "/proc") || hidden.Within(path, "/sys")
	if isKernels || s.hidden().LiesBelow(path) || strings.ContainsAny(path, ":,") {
		return "", failure(TaskFault, "cannot give %q to a container, since it or something in it %s: name another folder", name, hiddenProblem)
	}
	return path, nil
}

// podmanEnvFile takes the variables that fit on a line to a file, where they can neither steer
// Podman nor be read by another task. It returns Podman's flags for all of them.
func (s *Sandbox) podmanEnvFile(entries []string) (flags []string, err error) {
	var lines strings.Builder
	for _, entry := range entries {
		name, _, _ := strings.Cut(entry, "=")
		if shellName.MatchString(name) && !strings.ContainsAny(entry, "\r\n") && len(entry) < maxEnvFileLine {
			lines.WriteString(entry + "\n")
		} else {
			flags = append(flags, "--env="+entry)
		}
	}
	file, err := s.privateFile()
	if err != nil {
		return nil, err
	}
	defer file.Close()
	_, err = file.WriteString(lines.String())
	return append(flags, "--env-file="+file.Name()), err
}

// folders lists where the runtimes keep other tasks' containers, and the settings that say what they mount.
func (c *containers) folders(ctx context.Context) []string {
	var folders []string
	if c.podman != "" {
		// The state of rootless containers, with their variables, lies beside RunRoot.
		const format = "{{.Store.GraphRoot}}\n{{.Store.RunRoot}}\n{{.Store.RunRoot}}/../libpod\n{{.Store.RunRoot}}/../{{.Host.OCIRuntime.Name}}"
		folders = strings.Split(c.call(ctx, c.podman, "info", "--format="+format).text, "\n")
		if config, err := os.UserConfigDir(); err == nil {
			_ = os.MkdirAll(config+"/containers", 0o700) // or a task could make it; if the pilot cannot, then no task can
			folders = append(folders, config+"/containers")
		}
	}
	if home, err := os.UserHomeDir(); err == nil && c.apptainer != "" {
		folders = append(folders, home+"/.apptainer", home+"/.singularity")
	}
	return slices.DeleteFunc(folders, func(path string) bool { return !filepath.IsAbs(path) || !isOwnFolder(path) })
}

// namesLocalFiles says whether a runtime might read an image from a path inside its name.
func namesLocalFiles(image string) bool {
	if strings.Contains(image, "://") && !hasAnyPrefix(image, registrySchemes...) {
		return true
	}
	reference := strings.TrimPrefix(image, "docker://")
	return hasAnyPrefix(reference, localTransports...) || hasAnyPrefix(reference, "sif:", "tarball:", "ostree:", "-")
}
