// Package sbatch reads a script for Slurm's sbatch as a job of one step that runs here.
package sbatch

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// maxLauncherBytes is the longest single argument that Linux passes to a program.
const maxLauncherBytes = 128<<10 - 1

// Overrides is what the command line adds to a script. Zero values change nothing.
type Overrides struct {
	Name  string
	Array *Array
	Needs api.Needs
	Args  []string // the script's arguments
}

// Parse reads a script. As with sbatch, its paths are relative to the current folder and not to its own.
func (o Overrides) Parse(s *source.Session, file source.File) (*source.Draft, error) {
	directives, err := readDirectives(s, file)
	if err != nil {
		return nil, err
	}
	r := request{name: filepath.Base(file.Name)}
	// A place that no directive has is the first line.
	places := map[string]source.Pos{"chdir": file.At(1), "export": file.At(1)}
	for _, d := range directives {
		if err := r.apply(s, d); err != nil {
			return nil, d.at.Errorf("--%s: %w", d.name, err)
		}
		places[d.name] = d.at
	}
	r.override(o)
	submitDir, err := currentFolder()
	if err != nil {
		return nil, file.At(1).Errorf("the script cannot run in the current folder: %w", source.Cause(err))
	}
	step := api.Step{Name: "main", Here: true, Dir: source.Join(submitDir, r.chdir), Needs: r.needs(), Priority: r.priority}
	step.Needs.GPUShare = o.Needs.GPUShare
	if info, err := os.Stat(step.Dir); err != nil || !info.IsDir() {
		if err := s.Missing(places["chdir"], "--chdir: there is no folder %s", step.Dir); err != nil {
			return nil, err
		}
	}
	if r.array != nil {
		r.array.AddTo(&step)
	}
	exported := r.applyExport(s, places["export"], &step)
	l := launcher{request: &r, file: file, submitDir: submitDir, exported: exported}
	if step.Args, err = l.command(o.Args); err != nil {
		return nil, err
	}
	start := source.Places{Start: file.At(1)}
	return &source.Draft{Job: api.Job{Name: r.name, Steps: []api.Step{step}}, Top: start, Steps: []source.Places{start}}, nil
}

func currentFolder() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(dir)
}

// applyExport honours --export. Without ALL, the session keeps only the variables
// that are named, and the task starts from a login shell as it does under Slurm.
// It returns the variables that the directive gives a value, as NAME=VALUE.
func (r *request) applyExport(s *source.Session, at source.Pos, step *api.Step) (exported []string) {
	kept := []string{"HOME", "USER", "LOGNAME", "SHELL"}
	all := false
	login := true
	for item := range strings.SplitSeq(cmp.Or(r.export, "ALL"), ",") {
		name, _, hasValue := strings.Cut(item, "=")
		switch {
		case strings.EqualFold(item, "ALL"):
			all = true
			login = false
		case strings.EqualFold(item, "NIL"):
			login = false
		case strings.EqualFold(item, "NONE") || item == "":
		case !graph.IsIdentifier(name):
			s.Warnf(at, "--export: %.40q is ignored, as it does not name a variable", item)
		case hasValue:
			exported = append(exported, item)
		default:
			kept = append(kept, name)
		}
	}
	if login || r.loginEnv {
		step.Setup = "true"
	}
	if !all {
		s.Environ = slices.DeleteFunc(slices.Clone(s.Environ), func(entry string) bool {
			name, _, _ := strings.Cut(entry, "=")
			return !slices.Contains(kept, name)
		})
	}
	return exported
}
