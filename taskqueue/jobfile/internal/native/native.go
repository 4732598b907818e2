// Package native reads and writes gaggle's own job file.
package native

import (
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/yamlfile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/table"
)

var (
	jobKeys  = []string{"name", "steps", "output_dir", "folders"}
	stepKeys = append([]string{
		"run", "for", "inputs", "outputs", "after", "env", "cpus", "memory", "disk", "gpus", "require_gpus", "nodes", "time", "requirements", "rank",
		"sites", "priority", "retries", "max_running", "not_before", "container",
		"stdin", "stdout", "stderr", "collect", "dir", "attributes", "group", "here", "setup", "uses",
	}, adaptKeys...)
)

var jobFile = yamlfile.Kind{
	Name:             "a job file",
	IfEmpty:          "the least that a job needs is a line such as run: echo hello",
	MaxExpandedBytes: 2 * api.MaxJobBytes,
	RefusesTags:      true,
	Synonyms: map[string]string{
		"command": "run", "cmd": "run", "script": "run", "shell": "run", "executable": "run", "mem": "memory", "ram": "memory",
		"cores": "cpus", "threads": "cpus", "timeout": "time", "walltime": "time", "needs": "after", "depends_on": "after",
		"environment": "env", "image": "container", "matrix": "for", "foreach": "for", "jobs": "steps", "tasks": "steps",
	},
}

// Parse reads a job file in YAML or JSON.
func Parse(s *source.Session, file source.File) (*source.Draft, error) {
	tree, err := jobFile.Parse(file)
	if err != nil {
		return nil, err
	}
	r := &reader{Reader: tree, session: s}
	root := tree.Root
	d := &source.Draft{Top: source.Places{Start: r.At(root)}}
	if root.Kind != yaml.MappingNode {
		return nil, r.At(root).Errorf("this is not a job file, a submit file, a DAG or JDL: a job file has the key run or steps, and names a table with for")
	}
	var loose []pair // a step's keys at the top of the file
	var steps []pair
	for _, p := range r.Pairs("a job", root) {
		d.Top.Add(p.Name, r.At(p.Key))
		switch p.Name {
		case "name":
			d.Job.Name = r.Text(p.Name, p.Value)
		case "output_dir":
			d.Job.OutputDir = r.Text(p.Name, p.Value)
		case "folders":
			d.Folders = r.folders(p, &d.Top)
		case "steps":
			steps = r.Pairs("steps", p.Value)
		default:
			if !slices.Contains(stepKeys, p.Name) {
				r.Unknown(p, "a job", slices.Concat(jobKeys, stepKeys))
			}
			loose = append(loose, p)
		}
	}
	switch _, hasSteps := d.Top.Keys["steps"]; {
	case !hasSteps:
		r.step(d, "main", root, loose)
	case len(loose) > 0:
		r.Fail(loose[0].Key, "%s belongs inside a step, as this file has steps", loose[0].Name)
	}
	for _, p := range steps {
		r.step(d, p.Name, p.Key, r.Pairs("step "+p.Name, p.Value))
	}
	return d, r.Err()
}

func (r *reader) folders(p pair, places *source.Places) map[string]string {
	folders := r.dictionary(p, places)
	for item, name := range slices.Sorted(maps.Keys(folders)) {
		badName := name == "" || name == ".." || strings.Contains(name, "/")
		if badName || folders[name] == "" {
			r.Keep(places.At(p.Name, item).Errorf("folders takes a name without slashes and a path, as in ref: /data/reference"))
		}
		folders[name] = ExpandHome(r.session, folders[name])
	}
	return folders
}

// ExpandHome replaces the ~ of ~ or ~/path by the submitter's home folder, if that is known.
func ExpandHome(s *source.Session, path string) string {
	home, _ := s.Getenv("HOME")
	if home != "" && (path == "~" || strings.HasPrefix(path, "~/")) {
		return filepath.Join(home, path[1:])
	}
	return path
}

func (r *reader) step(d *source.Draft, name string, start *yaml.Node, entries []pair) {
	s := api.Step{Name: name}
	places := source.Places{Start: r.At(start)}
	var axes *yaml.Node
	for _, p := range entries {
		places.Add(p.Name, r.At(p.Key))
		if p.Name == "for" {
			axes = p.Value
		} else if !slices.Contains(adaptKeys, p.Name) {
			r.stepKey(&s, p, &places)
		}
	}
	for _, p := range entries {
		r.adaptKey(&s, p, &places)
	}
	if _, ok := places.Keys["run"]; !ok {
		r.Fail(start, "step %.80s has no run: say which command it runs", name)
	}
	if axes != nil && r.Err() == nil {
		s.For = r.axes(d, &s, axes, &places, table.Used(append(templates(&s), s.Shell)...))
		WarnOfStrayNames(r.session, &s, places.At("for", -1))
	}
	d.Job.Steps = append(d.Job.Steps, s)
	d.Steps = append(d.Steps, places)
}

func (r *reader) stepKey(s *api.Step, p pair, places *source.Places) {
	if field := textField(s, p.Name); field != nil {
		*field = r.Text(p.Name, p.Value)
		return
	}
	switch p.Name {
	case "inputs", "outputs", "after", "sites":
		for _, item := range r.Items(p.Value) {
			places.Add(p.Name, r.At(item))
		}
	}
	switch p.Name {
	case "run":
		if r.Resolve(p.Value).Kind == yaml.SequenceNode {
			s.Args = r.texts(p.Name, p.Value)
		} else {
			s.Shell = r.Text(p.Name, p.Value)
		}
	case "inputs":
		for _, item := range r.Items(p.Value) {
			s.Inputs = append(s.Inputs, r.input(item))
		}
	case "outputs":
		for _, item := range r.Items(p.Value) {
			s.Outputs = append(s.Outputs, r.output(item))
		}
		if s.Outputs == nil && r.Resolve(p.Value).Kind == yaml.SequenceNode {
			s.Outputs = []api.Output{graph.NoOutputs}
		}
	case "here":
		s.Here = r.boolean(p)
	case "setup":
		s.Setup = strings.Join(r.texts(p.Name, p.Value), "\n")
	case "after":
		s.After = r.texts(p.Name, p.Value)
	case "sites":
		s.Sites = r.texts(p.Name, p.Value)
	case "env":
		s.Env = r.dictionary(p, places)
	case "attributes":
		s.Attributes = r.dictionary(p, places)
	case "cpus":
		s.Needs.Cpus = r.integer(p)
		if s.Needs.Cpus == 0 {
			r.Fail(p.Value, "cpus must be at least 1")
		}
	case "nodes":
		s.Needs.Nodes = r.integer(p)
		if s.Needs.Nodes == 0 {
			r.Fail(p.Value, "nodes must be at least 1: leave it out for a task that shares a pilot with others")
		}
	case "gpus":
		if err := s.Needs.SetGPUs(r.Text(p.Name, p.Value)); err != nil {
			r.Fail(p.Value, "gpus: %v", err)
		}
	case "memory":
		s.Needs.MemoryBytes = r.bytes(p)
	case "disk":
		s.Needs.DiskBytes = r.bytes(p)
	case "time":
		s.Needs.Time = r.duration(p)
	case "uses":
		s.Needs.Uses = r.uses(p)
	case "priority":
		s.Priority = r.integer(p)
	case "retries":
		s.Retries = r.integer(p)
	case "max_running":
		s.MaxRunning = r.integer(p)
	case "not_before":
		s.NotBefore = r.moment(p)
	default:
		r.Unknown(p, "a step", stepKeys)
	}
}

// textField returns the field behind a key that takes plain text, or nil.
func textField(s *api.Step, key string) *string {
	switch key {
	case "requirements":
		return &s.Requirements
	case "require_gpus":
		return &s.RequireGPUs
	case "rank":
		return &s.Rank
	case "container":
		return &s.Container
	case "stdin":
		return &s.Stdin
	case "stdout":
		return &s.Stdout
	case "stderr":
		return &s.Stderr
	case "collect":
		return &s.Collect
	case "dir":
		return &s.Dir
	case "group":
		return &s.Group
	}
	return nil
}

func (r *reader) input(n *yaml.Node) (in api.Input) {
	if r.Resolve(n).Kind != yaml.MappingNode {
		return api.Input{From: r.Text("inputs", n)}
	}
	for _, p := range r.Pairs("an input", n) {
		switch p.Name {
		case "from":
			in.From = r.Text(p.Name, p.Value)
		case "as":
			in.As = r.Text(p.Name, p.Value)
		case "steps":
			in.Steps = r.texts(p.Name, p.Value)
		default:
			r.Unknown(p, "an input", []string{"from", "as", "steps"})
		}
	}
	if in.From == "" {
		r.Fail(n, "the input has no from")
	}
	return in
}

func (r *reader) output(n *yaml.Node) (out api.Output) {
	if r.Resolve(n).Kind != yaml.MappingNode {
		return api.Output{Name: r.Text("outputs", n)}
	}
	for _, p := range r.Pairs("an output", n) {
		switch p.Name {
		case "from":
			out.Name = r.Text(p.Name, p.Value)
		case "as":
			out.As = r.Text(p.Name, p.Value)
		case "optional":
			out.Optional = r.boolean(p)
		default:
			r.Unknown(p, "an output", []string{"from", "as", "optional"})
		}
	}
	if out.Name == "" {
		r.Fail(n, "the output has no from")
	}
	return out
}
