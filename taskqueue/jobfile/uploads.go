package jobfile

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// finder gathers the local files that a job's inputs name.
type finder struct {
	session *source.Session
	tree    source.Tree
	files   map[string]api.File
	walked  map[string]bool
}

func findUploads(s *source.Session, d *source.Draft, wanted []graph.Upload) (files []api.File, paths []string, err error) {
	const warningsPerInput = 3
	f := finder{s, s.Tree(d.Folders), map[string]api.File{}, map[string]bool{}}
	missing := map[source.Pos]int{}
	for _, u := range wanted {
		at := d.At(u.Step, "inputs", u.Item)
		step := &d.Job.Steps[u.Step]
		names, err := f.match(u, len(step.Inputs[u.Item].Steps) > 0)
		for i := 0; err == nil && !u.InPlace && i < len(names); i++ {
			err = f.add(names[i], nil)
		}
		if err != nil {
			return nil, nil, at.Errorf("%w", err)
		}
		if len(names) > 0 || u.Optional {
			continue
		}
		problem := "does not exist"
		if u.Glob != "" {
			problem = "matches no file"
		}
		if len(d.Job.Steps) > 1 {
			problem += ", and no other step declares it as an output"
		}
		missing[at]++
		if missing[at] > warningsPerInput {
			s.Warnf(at, "more inputs on this line are missing")
		} else if err := s.Missing(at, "input %q %s", s.Show(f.tree.Local(u.Name)), problem); err != nil {
			return nil, nil, err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(f.files)) {
		files = append(files, f.files[name])
		paths = append(paths, f.tree.Local(name))
	}
	return files, paths, nil
}

// match lists the local files and folders that an input names. A glob over what
// named steps made takes no local file: it could match the whole folder.
func (f *finder) match(u graph.Upload, fromSteps bool) ([]string, error) {
	_, err := os.Stat(f.tree.Local(u.Name))
	switch {
	case err == nil:
		return []string{u.Name}, nil
	case u.Glob != "" && !fromSteps:
		return f.tree.Glob(u.Glob)
	case u.Glob != "" || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR):
		return nil, nil
	}
	return nil, f.failure(u.Name, err)
}

func (f *finder) failure(name string, err error) error {
	return fmt.Errorf("input %q: %w", f.session.Show(f.tree.Local(name)), source.Cause(err))
}

// add takes a file, or a folder with all in it. above holds the folders being walked.
func (f *finder) add(name string, above []fs.FileInfo) error {
	if _, done := f.files[name]; done || f.walked[name] {
		return nil
	}
	if len(f.files)+len(f.walked) >= source.MaxFiles {
		return fmt.Errorf("the job has more than %d input files: pack them in archives", source.MaxFiles)
	}
	local := f.tree.Local(name)
	info, err := os.Stat(local)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return f.failure(name, errors.New("it is a link to a file that does not exist"))
	case err != nil:
		return f.failure(name, err)
	case info.Mode().IsRegular():
		f.files[name] = api.File{Name: name, Size: info.Size(), Executable: info.Mode()&0o111 != 0}
		return nil
	case !info.IsDir():
		return f.failure(name, errors.New("it is neither a regular file nor a folder"))
	case slices.ContainsFunc(above, func(folder fs.FileInfo) bool { return os.SameFile(folder, info) }):
		return f.failure(name, errors.New("it is a link to a folder that holds it"))
	}
	entries, err := os.ReadDir(local)
	if err != nil {
		return f.failure(name, err)
	}
	f.walked[name] = true
	if len(entries) == 0 {
		f.files[name] = api.File{Name: name, Folder: true}
	}
	for _, entry := range entries {
		if err := f.add(name+"/"+entry.Name(), append(above, info)); err != nil {
			return err
		}
	}
	return nil
}

// checkTasks expands each step's first task, to catch now what would fail every
// task later. It also marks a program that is uploaded as executable.
func (l *Loaded) checkTasks(s *source.Session) error {
	for i, step := range l.Job.Steps {
		first, count := l.graph.Span(i)
		if step.Shell != "" || !strings.Contains(program(step.Args), "$") {
			count = 1 // every task runs the same program
		}
		for task := first; task < first+min(count, source.MaxFiles); task++ {
			t, err := l.graph.Task(task, nil)
			if err != nil {
				return l.draft.At(i, "inputs", -1).Errorf("step %s: %w", step.Name, err)
			}
			name, relative := strings.CutPrefix(program(t.Argv), "./")
			if !relative || t.Dir != "" {
				break
			}
			if at := slices.IndexFunc(t.Inputs, func(in api.TaskInput) bool { return in.Name == name }); at >= 0 {
				if number, err := strconv.Atoi(t.Inputs[at].CID); err == nil {
					l.Job.Files[number].Executable = true
				}
				continue
			}
			wrapped := step.Shell == "" && t.Argv[0] == "/bin/sh"
			if wrapped || task != first {
				continue
			}
			independent := len(l.graph.Needs(task))+len(l.graph.After(i)) == 0
			if independent && isFile(s.Local(name)) {
				s.Warnf(l.draft.At(i, "run", -1), "step %s runs ./%s, which is not among its inputs and so will not be there", step.Name, name)
			}
		}
	}
	return nil
}

// program returns what a command runs, looking through sh -c SCRIPT, and through
// a script that runs its arguments with "$@".
func program(argv []string) string {
	if len(argv) >= 3 && argv[0] == "/bin/sh" && argv[1] == "-c" {
		if words := strings.Fields(argv[2]); len(argv) > 4 && slices.Contains(words, `"$@"`) {
			return program(argv[4:])
		} else if len(words) > 0 {
			return words[0]
		}
	}
	return argv[0]
}
