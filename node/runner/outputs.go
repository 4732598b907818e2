package runner

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxEntries bounds the work on links to folders, which can multiply a small tree.
const maxEntries = 10 * api.MaxFilesPerTask

// Found is an output file, or an empty folder.
type Found struct {
	// Name is its place in the job's tree.
	Name string
	// Path is a readable, regular file in the sandbox that has no other name and belongs to
	// no other Found. The caller may rename it away. It is empty for a folder.
	Path       string
	Size       int64
	Executable bool
	Folder     bool
	Temp       bool // as its Output says
}

// OutputError says that a task did not leave the outputs it declared.
// Any other error from Outputs is the node's fault.
type OutputError struct {
	Name    string // in the sandbox
	Problem string
}

func (e *OutputError) Error() string { return fmt.Sprintf("the output %q %s", e.Name, e.Problem) }

// Outputs finds what the task left, sorted by name. If the task failed, or along with
// an error, it returns only the files that hold the task's Stdout and Stderr.
//
// A link gives the bytes of its target, which must be inside the sandbox. Other links and
// special files are left to Unreturned, unless a required output names them. A task with a
// Dir has its declared outputs copied from there.
func (s *Sandbox) Outputs(task api.Task) ([]Found, error) {
	s.mu.Lock()
	removed := s.removed
	failed := s.failed
	ended := s.logs != nil
	s.mu.Unlock()
	if removed {
		return nil, ErrClosed
	} else if !ended {
		return nil, errors.New("the task has not ended")
	}
	c := collector{
		sandbox: s, folder: s.folder, hidden: s.hidden(), here: task.Here,
		sources: map[string]string{}, taken: map[string]bool{}, accounted: map[string]coverage{},
	}
	err := c.streams(&task, s.streamFiles(&task))
	streams := len(c.found)
	if err == nil && !failed {
		if err = c.declared(&task); err == nil {
			err = c.undeclared(&task, s.placed)
		}
	}
	if err != nil {
		c.found = c.found[:streams]
	} else if !failed {
		s.removeEmptyOutputFolders(&task)
		c.findLeftovers(&task, s.placed)
		s.mu.Lock()
		s.unreturned = c.unreturned
		s.mu.Unlock()
	}
	slices.SortFunc(c.found, func(a, b Found) int { return cmp.Compare(a.Name, b.Name) })
	return c.found, err
}

// collector gathers the outputs of one task. No process of it is left, so paths
// mean the same when they are used as when they were checked, unless another task changes
// them. So for an isolated task it opens files only through hidden, and copies each output.
type collector struct {
	sandbox *Sandbox
	hidden  hidden.Set
	folder  *folder
	base    string // holds the outputs; has no links in it
	shared  bool   // base is not ours to change
	here    bool   // base is the user's own folder, whose links may lead anywhere

	found   []Found
	sources map[string]string // the real path behind each name in the job's tree
	taken   map[string]bool   // real paths
	entries int

	// accounted holds the paths that are not left over, and the folders above them.
	accounted  map[string]coverage
	unreturned []api.Unreturned
}

// entry is something in base, with its links resolved.
type entry struct {
	name string // relative to base, as the task would say it
	real string
	info fs.FileInfo
}

func (c *collector) streams(task *api.Task, files [2]string) error {
	for i, name := range [...]string{task.Stdout, task.Stderr} {
		if name == "" {
			continue
		}
		c.base = c.folder.path
		file := path.Base(files[i])
		if task.Here {
			c.base = task.Dir
			c.shared = true
			file = name
		}
		// The file is missing if the task never started.
		if e, err := c.resolve(file); err == nil && e.info.Mode().IsRegular() {
			if err := c.add(e, path.Clean(name), nil); err != nil {
				return err
			}
		}
	}
	return nil
}

// isStream says whether a name in the job's tree is that of the task's Stdout or Stderr.
func isStream(task *api.Task, name string) bool {
	name = path.Clean(name)
	return name != "." && (name == path.Clean(task.Stdout) || name == path.Clean(task.Stderr))
}

func (c *collector) declared(task *api.Task) (err error) {
	c.base = c.folder.work.path
	c.shared = task.Dir != ""
	if c.shared && len(task.Outputs) > 0 {
		if c.base, err = filepath.EvalSymlinks(task.Dir); err != nil {
			return err
		}
	}
	for _, output := range task.Outputs {
		if !isLocal(output.Name) {
			return &OutputError{output.Name, "leaves the sandbox"}
		}
		before := len(c.found)
		output.Name = path.Clean(output.Name)
		if output.Glob {
			err = c.glob(output.Output)
		} else if !isStream(task, cmp.Or(output.As, output.Name)) {
			err = c.named(output.Output)
		}
		for i := before; i < len(c.found); i++ {
			c.found[i].Temp = output.Temp
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *collector) named(output api.Output) error {
	e, err := c.resolve(output.Name)
	switch {
	case output.Optional && c.passOver(output.Name, e, err):
		return nil
	case errors.Is(err, fs.ErrNotExist):
		return &OutputError{output.Name, "is missing: the task ended without making it" + c.hint(output.Name)}
	case err != nil:
		return err
	case !e.info.IsDir() && !e.info.Mode().IsRegular():
		return &OutputError{output.Name, specialFile}
	}
	name := path.Clean(cmp.Or(output.As, output.Name))
	if name == "." && !e.info.IsDir() {
		name = path.Base(output.Name)
	}
	return c.add(e, name, nil)
}

// hint shows what lies where an output should, since the usual cause is a slip in its name.
func (c *collector) hint(missing string) string {
	parent, err := c.resolve(path.Dir(missing))
	if err != nil || !parent.info.IsDir() {
		return ""
	}
	f, err := c.hidden.OpenFile(parent.real, os.O_RDONLY, 0)
	if err != nil {
		return ""
	}
	defer f.Close()
	const shown = 5
	names, _ := f.Readdirnames(shown + 1)
	if len(names) == 0 || len(names) > shown {
		return ""
	}
	slices.Sort(names)
	return fmt.Sprintf(" (its folder holds %q)", names)
}

func (c *collector) glob(output api.Output) error {
	var matches []string
	files := os.DirFS(c.base)
	if c.sandbox.isIsolated() {
		files = visibleFS{files.(fs.StatFS), c.base, c.hidden}
	}
	err := doublestar.GlobWalk(files, output.Name, func(match string, _ fs.DirEntry) error {
		matches = append(matches, match)
		if len(matches) > maxEntries {
			return tooMany(output.Name)
		}
		return nil
	}, doublestar.WithNoFollow())
	if errors.Is(err, doublestar.ErrBadPattern) {
		return &OutputError{output.Name, "is not a valid pattern"}
	} else if err != nil {
		return err
	}
	slices.Sort(matches)
	folders := map[string]bool{}
	for _, match := range matches {
		// What lies in a folder that matched has come with it.
		above := path.Dir(match)
		for above != "." && !folders[above] {
			above = path.Dir(above)
		}
		if match == "." || folders[above] {
			continue
		}
		e, err := c.resolve(match)
		if c.passOver(match, e, err) {
			continue
		} else if err != nil {
			return err
		}
		if e.info.IsDir() {
			folders[match] = true
		}
		if output.As != "" {
			match = path.Join(output.As, path.Base(match))
		}
		if err := c.add(e, match, nil); err != nil {
			return err
		}
	}
	return nil
}

// undeclared collects the files at the top of the sandbox that are neither inputs nor declared.
func (c *collector) undeclared(task *api.Task, placed map[string]bool) error {
	if task.Collect == "" || task.Here || c.folder.work.untouched() {
		return nil
	}
	c.base = c.folder.work.path
	c.shared = false
	top, err := c.resolve(".")
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	names, err := c.list(top)
	if err != nil {
		return err
	}
	inputs := make(map[string]bool, len(task.Inputs))
	for _, input := range task.Inputs {
		inputs[path.Clean(input.Name)] = !input.Restored
	}
	names = slices.DeleteFunc(names, func(name string) bool {
		isInput := inputs[name] || placed[name]
		isDeclared := c.taken[c.base+"/"+name] || isStream(task, path.Join(task.Collect, name))
		return isInput || isDeclared
	})
	for _, name := range names {
		e, err := c.resolve(name)
		// Nobody asked for it by name, so one that cannot be read is no reason to fail.
		if c.passOver(name, e, err) || err != nil || e.info.IsDir() {
			continue
		}
		if err := c.add(e, path.Join(task.Collect, name), nil); err != nil {
			return err
		}
	}
	return nil
}
