package runner

import (
	"cmp"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/environ"
)

const (
	defaultPath     = environ.DefaultPath
	controlVariable = "GAGGLE_CONTROL"
)

// threadVariables size the thread pools of libraries that would otherwise take every core of the node.
var threadVariables = [...]string{
	"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS",
	"JULIA_NUM_THREADS", "RAYON_NUM_THREADS", "ROOT_MAX_THREADS", "PYTHON_CPU_COUNT", "GOMAXPROCS",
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

func (e *environment) setAll(entries []string) {
	for _, entry := range entries {
		name, value, _ := strings.Cut(entry, "=")
		e.set(name, value)
	}
}

func (e *environment) get(name string) string {
	if i, ok := e.index[name]; ok {
		return e.entries[i][len(name)+1:]
	}
	return ""
}

var variableReference = regexp.MustCompile(`\$(\w+|\{\w+\})`)

// extend returns the value of a search path, such as PATH or PYTHONPATH, that names itself
// as in /x:$PATH, with the variables that are set replaced. It returns any other value as it is.
func (e *environment) extend(name, value string) string {
	if !strings.HasSuffix(name, "PATH") {
		return value
	}
	isOwnName := func(element string) bool { return element == "$"+name || element == "${"+name+"}" }
	elements := strings.Split(value, ":")
	if !slices.ContainsFunc(elements, isOwnName) {
		return value
	}
	before := e.get(name)
	if name == "PATH" {
		before = cmp.Or(before, defaultPath)
	}
	if before == "" {
		// An empty element would stand for the current folder.
		elements = slices.DeleteFunc(elements, isOwnName)
	}
	return variableReference.ReplaceAllStringFunc(strings.Join(elements, ":"), func(reference string) string {
		if isOwnName(reference) {
			return before
		}
		return cmp.Or(e.get(strings.Trim(reference, "${}")), reference)
	})
}

// environment lets a task replace the defaults, but not what says who it is and which GPUs it has.
func (s *Sandbox) environment(spec *Spec) *environment {
	e := newEnvironment(24 + len(spec.Task.Env) + len(spec.Environment))
	cpus := max(spec.Needs.Cpus, 1)
	e.set("LANG", s.runner.lang)
	if spec.Task.Container == "" { // an image brings its own
		e.setAll(s.runner.siteExports)
		e.set("PATH", s.runner.path)
	}
	e.set("HOME", s.folder.home.path)
	e.setAll(spec.Environment)
	if spec.Task.Here {
		e.set("PWD", spec.Task.Dir)
	}
	e.set("TMPDIR", s.tmpdir())
	for _, name := range threadVariables {
		// The submitter or the site may ask for fewer threads than the task has cores, but not for more.
		threads, err := strconv.Atoi(e.get(name))
		if err != nil || threads < 1 || threads > cpus {
			e.set(name, strconv.Itoa(defaultThreads(spec)))
		}
	}
	e.setMPIDefaults(spec)
	for _, entry := range spec.Task.Env {
		name, value, _ := strings.Cut(entry, "=")
		e.set(name, e.extend(name, value))
	}
	e.set("GAGGLE_TASK", spec.Task.ID.String())
	e.set("GAGGLE_ATTEMPT", strconv.Itoa(max(spec.Attempt, 1)))
	e.set("GAGGLE_SITE", spec.Site)
	e.set("GAGGLE_PILOT", spec.Pilot)
	e.set("GAGGLE_CPUS", strconv.Itoa(cpus))
	e.set(controlVariable, s.ControlFile())
	e.setGPUs(spec)
	return e
}

// siteExports picks, from the pilot's environment, what its factory's setup has exported for tasks.
func siteExports(pilots []string) []string {
	names := strings.Fields(environ.Get(pilots, environ.SetupVariable))
	return slices.DeleteFunc(environ.Portable(pilots), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return !slices.Contains(names, name)
	})
}

// taskPath keeps the entries of the pilot's PATH that mean the same in a sandbox, each once.
func taskPath(pilots string) string {
	var dirs []string
	for _, dir := range filepath.SplitList(pilots) {
		if filepath.IsAbs(dir) && !slices.Contains(dirs, dir) {
			dirs = append(dirs, dir)
		}
	}
	return cmp.Or(strings.Join(dirs, ":"), defaultPath)
}
