package runner

import (
	"os"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/environ"
	"github.com/gaggle-sched/gaggle/node/runner/internal/allocation"
)

// BatchName returns the batch system's name for this host, if it has its own.
func BatchName() string { return os.Getenv(allocation.NameVariable) }

// describeNodes lets a task start processes on its own nodes, and on no others.
func (s *Sandbox) describeNodes(spec *Spec, env *environment) error {
	job := s.runner.allocation
	if job.Bin != "" && spec.Task.Container == "" {
		env.set("PATH", job.Bin+":"+env.get("PATH"))
	}
	if len(spec.Nodes) == 0 {
		return nil
	}
	variables, err := job.Describe(spec.Nodes, s.folder.path)
	for _, entry := range variables {
		name, value, _ := strings.Cut(entry, "=")
		// The step may replace any but gaggle's own.
		if strings.HasPrefix(name, "GAGGLE_") || environ.Get(spec.Task.Env, name) == "" {
			env.set(name, value)
		}
	}
	return err
}

// defaultThreads is the size of thread pools for a task that asks for none. One that has several
// nodes is taken to start a process for each core.
func defaultThreads(spec *Spec) int {
	if len(spec.Nodes) > 1 {
		return 1
	}
	return max(spec.Needs.Cpus, 1)
}
