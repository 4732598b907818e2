package runner

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	defaultPath     = "/usr/local/bin:/usr/bin:/bin"
	controlVariable = "GAGGLE_CONTROL"
)

// threadVariables size the thread pools of libraries that would otherwise take every core of the node.
var threadVariables = [...]string{
	"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS",
	"JULIA_NUM_THREADS", "RAYON_NUM_THREADS", "ROOT_MAX_THREADS", "PYTHON_CPU_COUNT", "GOMAXPROCS",
}

// command says how to start a task, or returns the result of one that cannot start.
func (s *Sandbox) command(ctx context.Context, spec *Spec) (*keeper.Command, *Result) {
	task := &spec.Task
	work := s.folder.work.path
	if refusal := checkCommand(task); refusal != nil {
		return nil, refusal
	}
	c := &keeper.Command{
		Argv: task.Argv, Dir: cmp.Or(task.Dir, work), Stdin: task.Stdin, Copies: s.streamFiles(task),
		Time: spec.Needs.Time, Grace: cmp.Or(spec.Grace, s.runner.options.Grace),
		MemoryBytes: spec.Needs.MemoryBytes, DiskBytes: spec.Needs.DiskBytes, DiskDir: s.folder.path,
	}
	if c.Stdin != "" && !filepath.IsAbs(c.Stdin) {
		c.Stdin = filepath.Join(work, c.Stdin)
	}
	env := s.environment(spec)
	if task.Container != "" {
		return c, s.contain(ctx, c, spec, env)
	}
	c.Env = env.entries
	path := env.get("PATH")
	c.Path = findProgram(task.Argv[0], path, c.Dir, work)
	if c.Path == "" {
		where := "on this node"
		if !strings.Contains(task.Argv[0], "/") {
			where = "in the sandbox or on the PATH " + path
		} else if !filepath.IsAbs(task.Argv[0]) {
			where = "in the sandbox: list it among the inputs"
		}
		refusal := failure(TaskFault, "the program %q was not found %s", task.Argv[0], where)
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
// They lie outside the task's folder, where no glob finds them.
func (s *Sandbox) streamFiles(task *api.Task) (files [2]string) {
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

// environment is a list of NAME=VALUE in which a later value replaces an earlier one.
type environment struct {
	entries []string
	index   map[string]int
}

func newEnvironment(capacity int) *environment {
	return &environment{entries: make([]string, 0, capacity), index: make(map[string]int, capacity)}
}

func (e *environment) set(name, value string) {
	if i, ok := e.index[name]; ok {
		e.entries[i] = name + "=" + value
		return
	}
	e.index[name] = len(e.entries)
	e.entries = append(e.entries, name+"="+value)
}

func (e *environment) get(name string) string {
	if i, ok := e.index[name]; ok {
		return e.entries[i][len(name)+1:]
	}
	return ""
}

// environment lets a task replace the defaults, but not what says who it is and which GPUs it has.
func (s *Sandbox) environment(spec *Spec) *environment {
	e := newEnvironment(24 + len(spec.Task.Env))
	cpus := strconv.Itoa(max(spec.Needs.Cpus, 1))
	if spec.Task.Container == "" { // an image brings its own
		e.set("PATH", s.runner.path)
	}
	e.set("LANG", s.runner.lang)
	e.set("HOME", s.folder.home.path)
	e.set("TMPDIR", s.folder.tmp.path)
	for _, name := range threadVariables {
		e.set(name, cpus)
	}
	for _, entry := range spec.Task.Env {
		name, value, _ := strings.Cut(entry, "=")
		e.set(name, value)
	}
	e.set("GAGGLE_TASK", spec.Task.ID.String())
	e.set("GAGGLE_ATTEMPT", strconv.Itoa(max(spec.Attempt, 1)))
	e.set("GAGGLE_SITE", spec.Site)
	e.set("GAGGLE_PILOT", spec.Pilot)
	e.set("GAGGLE_CPUS", cpus)
	e.set(controlVariable, s.ControlFile())
	// An empty list hides every GPU. HIP's own variable counts within ROCR's, so it stays unset.
	gpus := strings.Join(spec.GPUs, ",")
	e.set("CUDA_VISIBLE_DEVICES", gpus)
	e.set("ROCR_VISIBLE_DEVICES", gpus)
	return e
}

// taskPath keeps the entries of the pilot's PATH that mean the same in a sandbox.
func taskPath(pilots string) string {
	dirs := slices.DeleteFunc(filepath.SplitList(pilots), func(dir string) bool { return !filepath.IsAbs(dir) })
	return cmp.Or(strings.Join(dirs, ":"), defaultPath)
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
