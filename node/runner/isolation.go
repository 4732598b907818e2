package runner

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// mechanismVariable, if set, names the only mechanism of isolation that a pilot may use.
const mechanismVariable = "GAGGLE_ISOLATION"

// hiddenProblem follows the name of something that a task may not reach.
const hiddenProblem = "is hidden from tasks on this pilot, which isolates them"

// cannotIsolate starts the reason of a task whose helper has failed.
const cannotIsolate = "the pilot cannot isolate the task: "

// mechanisms are in the order in which they are tried.
var mechanisms = []keeper.Mechanism{keeper.Namespaces, keeper.Landlock}

// Isolation keeps each task from the runner's process, from its folder, and from other tasks.
type Isolation struct {
	// Hide lists further files and folders that no task may reach. They must exist.
	Hide []string
}

// isolationProbe is a task that says which promise does not hold. It gets a hidden file and the pilot's process id.
const isolationProbe = `echo own >own || { echo "a task cannot write in its sandbox"; exit 1; }
if (: <"$1") 2>/dev/null; then echo "a task can still read hidden files"; exit 1; fi
# In a PID namespace, the pilot's id may be this task's or its init's.
read -r first </proc/1/comm
if [ "$2" = $$ ] || { [ "$first" = task-init ] && [ -e "/proc/1/task/$2" ]; }; then exit 0; fi
if (: <"/proc/$2/environ") 2>/dev/null; then echo "a task can still read the pilot's environment"; exit 1; fi
if kill -0 "$2" 2>/dev/null; then echo "a task can still signal the pilot"; exit 1; fi`

// Isolation returns the mechanism that isolates tasks: "namespaces", "landlock", or "" for none.
func (r *Runner) Isolation() string { return string(r.isolation.Mechanism) }

// CheckFile fails if an open file is hidden from tasks, so that the caller must not read it for one.
func (r *Runner) CheckFile(file *os.File) error { return r.isolation.Hidden.Check(int(file.Fd())) }

// isolate settles what to hide, and chooses the first mechanism under which a task cannot reach it.
func (r *Runner) isolate(hide []string) (err error) {
	candidates := mechanisms
	if setting := keeper.Mechanism(os.Getenv(mechanismVariable)); slices.Contains(mechanisms, setting) {
		candidates = []keeper.Mechanism{setting}
	} else if setting != "" {
		return fmt.Errorf("%s holds %q: write %s or %s", mechanismVariable, setting, keeper.Namespaces, keeper.Landlock)
	}
	r.isolation.Readable = r.readableFolders()
	own := []string{hidden.Parent(r.root.path)}
	paths, err := resolveHidden(slices.Concat(own, hide, r.isolation.Readable, r.runtimes().folders(r.closing)))
	if err != nil {
		return err
	}
	r.isolation.Hidden.Paths = paths
	r.isolation.Pinned = movableParents(paths)

	bait := r.Folder("hidden")
	if err := os.WriteFile(bait, nil, 0o600); err != nil {
		return err
	}
	defer os.Remove(bait)
	var problems []string
	for _, mechanism := range candidates {
		r.isolation.Mechanism = mechanism
		err := r.probeIsolation(bait)
		if err == nil {
			return nil
		}
		problems = append(problems, fmt.Sprintf("with %s, %v", mechanism, err))
	}
	return fmt.Errorf("%s. It takes unprivileged user namespaces, or the Landlock of Linux 6.12", strings.Join(problems, "; "))
}

// readableFolders lists the hidden folders that hold something for every task.
func (r *Runner) readableFolders() (folders []string) {
	if r.allocation.Bin != "" {
		folders = append(folders, r.allocation.Bin)
	}
	if r.root.makePrivateAlias() {
		folders = append(folders, hidden.Parent(r.root.privateAlias))
	}
	return folders
}

// probeIsolation uses a mechanism, since a kernel may report features that it then refuses.
func (r *Runner) probeIsolation(bait string) error {
	s, err := r.Sandbox()
	if err != nil {
		return err
	}
	argv := []string{"/bin/sh", "-c", isolationProbe, "sh", bait, strconv.Itoa(os.Getpid())}
	result := s.Run(r.closing, Spec{Task: api.Task{Argv: argv}, Needs: api.Needs{Time: checkTimeout}})
	if said := lastLine(result.Stdout); said != "" {
		err = errors.New(said)
	} else if result.Fault != NoFault {
		err = errors.New(strings.TrimPrefix(result.Reason, cannotIsolate))
	}
	return errors.Join(err, s.Remove())
}

// hidden is what the sandbox's task may not reach.
func (s *Sandbox) hidden() hidden.Set {
	return hidden.Set{Paths: s.runner.isolation.Hidden.Paths, Own: s.folder.path}
}

func (s *Sandbox) isIsolated() bool { return s.runner.isolation.Mechanism != "" }

// isolationOf leaves a container's runtime outside, where it can mount. The container then isolates the task.
func (s *Sandbox) isolationOf(task *api.Task) keeper.Isolation {
	isolation := s.runner.isolation
	isolation.Hidden = s.hidden()
	if task.Container != "" {
		isolation.Mechanism = ""
	}
	return isolation
}

// explainLandlock adds the likely cause to the failure of a task that runs in a folder above hidden files.
func (s *Sandbox) explainLandlock(task *api.Task, result *Result) {
	if s.isolationOf(task).Mechanism != keeper.Landlock || task.Dir == "" || result.Fault != TaskFault {
		return
	}
	if dir, err := filepath.EvalSymlinks(task.Dir); err == nil && s.hidden().LiesBelow(dir) {
		result.Reason += fmt.Sprintf("; on this pilot a task can make no file directly in %s, since hidden files lie below it", task.Dir)
	}
}

// privateFolder is beside an isolated task's own, and hidden from it.
func (s *Sandbox) privateFolder() string { return s.folder.path + "-private" }

// privateFile makes a file that goes with the sandbox, and that an isolated task cannot reach.
func (s *Sandbox) privateFile() (*os.File, error) {
	if !s.isIsolated() {
		return os.CreateTemp(s.folder.path, "copy")
	}
	if err := os.MkdirAll(s.privateFolder(), 0o700); err != nil {
		return nil, err
	}
	return os.CreateTemp(s.privateFolder(), "")
}

// openWork opens the folder that the task runs in, but follows no link by which an isolated task has led it elsewhere.
func (s *Sandbox) openWork() (*os.Root, error) {
	if !s.isIsolated() {
		return os.OpenRoot(s.folder.work.path)
	}
	own, err := os.OpenRoot(s.folder.path)
	if err != nil {
		return nil, err
	}
	defer own.Close()
	return own.OpenRoot(filepath.Base(s.folder.work.path))
}

// visibleFS is a folder in which nothing hidden can be listed.
type visibleFS struct {
	fs.StatFS
	base   string
	hidden hidden.Set
}

func (v visibleFS) ReadDir(name string) (entries []fs.DirEntry, err error) {
	err = v.hidden.At(filepath.Join(v.base, name), func(fixed string) error {
		entries, err = os.ReadDir(fixed)
		return err
	})
	return entries, err
}
