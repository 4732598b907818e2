package runner

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// command says how to start a task, or returns the result of one that cannot start.
func (s *Sandbox) command(ctx context.Context, spec *Spec) (*keeper.Command, *Result) {
	task := &spec.Task
	work := s.folder.work.path
	if refusal := checkCommand(task); refusal != nil {
		return nil, refusal
	}
	if task.Dir != "" && !s.hidden().Allows(task.Dir) {
		return nil, failure(TaskFault, "cannot run in %q: it %s", task.Dir, hiddenProblem)
	}
	if refusal := s.prepareFolder(task); refusal != nil {
		return nil, refusal
	}
	env := s.environment(spec)
	if err := s.describeNodes(spec, env); err != nil {
		return nil, failure(NodeFault, "the pilot cannot write the list of the task's nodes: %v", err)
	}
	argv, err := s.commandLine(task, env)
	if err != nil {
		refusal := failure(NodeFault, "the pilot cannot write the task's script: %v", err)
		refusal.OutOfSpace = spaceFailure.MatchString(refusal.Reason)
		return nil, refusal
	}
	c := &keeper.Command{
		Argv: argv, Dir: cmp.Or(task.Dir, work), Stdin: task.Stdin, Copies: s.streamFiles(task),
		Time: spec.Needs.Time, Grace: cmp.Or(spec.Grace, s.runner.options.Grace),
		MemoryBytes: spec.Needs.MemoryBytes, DiskBytes: spec.Needs.DiskBytes, DiskDir: s.folder.path,
		Isolation: s.isolationOf(task), Cores: spec.Cores,
	}
	if task.Here {
		work = task.Dir
	}
	if c.Stdin != "" && !filepath.IsAbs(c.Stdin) {
		c.Stdin = filepath.Join(work, c.Stdin)
	}
	if task.Container != "" {
		return c, s.contain(ctx, c, spec, env)
	}
	c.Env = env.entries
	path := env.get("PATH")
	c.Path = findProgram(argv[0], path, c.Dir, work)
	if c.Path == "" || !c.Isolation.Hidden.Allows(c.Path) {
		refusal := failure(TaskFault, "%s", notFound(task, argv[0], path))
		refusal.ExitCode = exitNotFound
		return nil, refusal
	}
	return c, nil
}

func checkCommand(task *api.Task) *Result {
	if len(task.Argv) == 0 || task.Argv[0] == "" {
		return failure(TaskFault, "the task has no command")
	}
	total := 0
	for _, texts := range [...][]string{task.Argv, task.Env, {task.Stdin, task.Dir, task.Container}} {
		for _, text := range texts {
			total += len(text) + 8
			if strings.Contains(text, "\x00") {
				return failure(TaskFault, "%.80q holds a NUL byte, which cannot be passed to a program", text)
			}
		}
	}
	if total > keeper.MaxCommandBytes {
		return failure(TaskFault, "the command and its environment pass the limit of %s: put the data in an input file", size(keeper.MaxCommandBytes))
	}
	for _, entry := range task.Env {
		if strings.Index(entry, "=") < 1 {
			return failure(TaskFault, "the environment entry %.80q is not NAME=VALUE", entry)
		}
	}
	if task.Stdin != "" && !filepath.IsAbs(task.Stdin) && !isLocal(task.Stdin) {
		return failure(TaskFault, "the standard input %q leaves the sandbox: name an input, or an absolute path", task.Stdin)
	}
	if task.Dir != "" {
		if info, err := os.Stat(task.Dir); err != nil || !info.IsDir() || !filepath.IsAbs(task.Dir) {
			return failure(TaskFault, "cannot run in %q: it is not the absolute path of a folder on this node", task.Dir)
		}
	}
	return nil
}

// streamFiles names the files that receive the whole of stdout and stderr.
// Except with Here, they lie outside the task's folder, where no glob finds them.
func (s *Sandbox) streamFiles(task *api.Task) (files [2]string) {
	if task.Here {
		for stream, name := range [...]string{task.Stdout, task.Stderr} {
			if name != "" {
				files[stream] = filepath.Join(task.Dir, name)
			}
		}
		return files
	}
	if task.Stdout != "" {
		files[Stdout] = s.folder.path + "/stdout"
	}
	if task.Stderr != "" {
		files[Stderr] = s.folder.path + "/stderr"
		if filepath.Clean(task.Stderr) == filepath.Clean(task.Stdout) {
			files[Stderr] = files[Stdout]
		}
	}
	return files
}

// findProgram looks as a shell started in dir would, and then in dir and the sandbox.
// It prefers an executable file, and returns "" if there is no file at all.
func findProgram(name, path, dir, sandbox string) string {
	places := []string{dir, sandbox}
	if filepath.IsAbs(name) {
		places = []string{"/"}
	} else if !strings.Contains(name, "/") {
		places = append(filepath.SplitList(path), places...)
	}
	fallback := ""
	for _, place := range places {
		if !filepath.IsAbs(place) {
			place = dir + "/" + place
		}
		candidate := name
		if !filepath.IsAbs(name) {
			candidate = place + "/" + name
		}
		var stat syscall.Stat_t
		if syscall.Stat(candidate, &stat) != nil || stat.Mode&syscall.S_IFMT != syscall.S_IFREG {
			continue
		}
		if stat.Mode&0o111 != 0 {
			return candidate
		}
		fallback = cmp.Or(fallback, candidate)
	}
	return fallback
}
