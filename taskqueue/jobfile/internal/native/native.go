// Package native reads and writes gaggle's own job file.
package native

import (
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/table"
)

var (
	jobKeys  = []string{"name", "steps", "output_dir", "folders"}
	stepKeys = append([]string{
		"run", "for", "inputs", "outputs", "after", "env", "cpus", "memory", "disk", "gpus", "time", "requirements", "rank",
		"sites", "priority", "retries", "max_running", "not_before", "container",
		"stdin", "stdout", "stderr", "collect", "dir", "attributes", "group",
	}, adaptKeys...)
)

// Parse reads a job file in YAML or JSON.
func Parse(s *source.Session, file source.File) (*source.Draft, error) {
	root, err := parseTree(file)
	if err != nil {
		return nil, err
	}
	r := &reader{session: s, file: file}
	d := &source.Draft{Top: source.Places{Start: r.at(root)}}
	if root.Kind != yaml.MappingNode {
		return nil, r.at(root).Errorf("this is not a job file, a submit file, a DAG or JDL: a job file has the key run or steps, and names a table with for")
	}
	var loose, steps []pair
	for _, p := range r.pairs("a job", root) {
		d.Top.Add(p.name, r.at(p.key))
		switch p.name {
		case "name":
			d.Job.Name = r.text(p.name, p.value)
		case "output_dir":
			d.Job.OutputDir = r.text(p.name, p.value)
		case "folders":
			d.Folders = r.folders(p, &d.Top)
		case "steps":
			steps = r.pairs("steps", p.value)
		default:
			if !slices.Contains(stepKeys, p.name) {
				r.unknown(p, slices.Concat(jobKeys, stepKeys))
			}
			loose = append(loose, p)
		}
	}
	switch _, hasSteps := d.Top.Keys["steps"]; {
	case !hasSteps:
		r.step(d, "main", root, loose)
	case len(loose) > 0:
		r.fail(loose[0].key, "%s belongs inside a step, as this file has steps", loose[0].name)
	}
	for _, p := range steps {
		r.step(d, p.name, p.key, r.pairs("step "+p.name, p.value))
	}
	return d, r.err
}

func (r *reader) folders(p pair, places *source.Places) map[string]string {
	folders := r.dictionary(p, places)
	for item, name := range slices.Sorted(maps.Keys(folders)) {
		if name == "" || name == ".." || strings.Contains(name, "/") || folders[name] == "" {
			r.keep(places.At(p.name, item).Errorf("folders takes a name without slashes and a path, as in ref: /data/reference"))
		}
	}
	return folders
}

func (r *reader) step(d *source.Draft, name string, start *yaml.Node, entries []pair) {
	s := api.Step{Name: name}
	places := source.Places{Start: r.at(start)}
	var axes *yaml.Node
	for _, p := range entries {
		places.Add(p.name, r.at(p.key))
		if p.name == "for" {
			axes = p.value
		} else if !slices.Contains(adaptKeys, p.name) {
			r.stepKey(&s, p, &places)
		}
	}
	for _, p := range entries {
		r.adaptKey(&s, p, &places)
	}
	if _, ok := places.Keys["run"]; !ok {
		r.fail(start, "step %.80s has no run: say which command it runs", name)
	}
	if axes != nil && r.err == nil {
		s.For = r.axes(d, &s, axes, &places, table.Used(append(templates(&s), s.Shell)...))
		WarnOfStrayNames(r.session, &s, places.At("for", -1))
	}
	d.Job.Steps, d.Steps = append(d.Job.Steps, s), append(d.Steps, places)
}

func (r *reader) stepKey(s *api.Step, p pair, places *source.Places) {
	if field := textField(s, p.name); field != nil {
		*field = r.text(p.name, p.value)
		return
	}
	switch p.name {
	case "inputs", "outputs", "after", "sites":
		for _, item := range r.items(p.value) {
			places.Add(p.name, r.at(item))
		}
	}
	switch p.name {
	case "run":
		if r.resolve(p.value).Kind == yaml.SequenceNode {
			s.Args = r.texts(p.name, p.value)
		} else {
			s.Shell = r.text(p.name, p.value)
		}
	case "inputs":
		for _, item := range r.items(p.value) {
			s.Inputs = append(s.Inputs, r.input(item))
		}
	case "outputs":
		for _, item := range r.items(p.value) {
			s.Outputs = append(s.Outputs, r.output(item))
		}
		if s.Outputs == nil && r.resolve(p.value).Kind == yaml.SequenceNode {
			s.Outputs = []api.Output{graph.NoOutputs}
		}
	case "after":
		s.After = r.texts(p.name, p.value)
	case "sites":
		s.Sites = r.texts(p.name, p.value)
	case "env":
		s.Env = r.dictionary(p, places)
	case "attributes":
		s.Attributes = r.dictionary(p, places)
	case "cpus":
		s.Needs.Cpus = r.integer(p)
		if s.Needs.Cpus == 0 {
			r.fail(p.value, "cpus must be at least 1")
		}
	case "gpus":
		s.Needs.GPUs = r.integer(p)
	case "memory":
		s.Needs.MemoryBytes = r.bytes(p)
	case "disk":
		s.Needs.DiskBytes = r.bytes(p)
	case "time":
		s.Needs.Time = r.duration(p)
	case "priority":
		s.Priority = r.integer(p)
	case "retries":
		s.Retries = r.integer(p)
	case "max_running":
		s.MaxRunning = r.integer(p)
	case "not_before":
		s.NotBefore = r.moment(p)
	default:
		r.unknown(p, stepKeys)
	}
}

// textField returns the field behind a key that takes plain text, or nil.
func textField(s *api.Step, key string) *string {
	switch key {
	case "requirements":
		return &s.Requirements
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
	if r.resolve(n).Kind != yaml.MappingNode {
		return api.Input{From: r.text("inputs", n)}
	}
	for _, p := range r.pairs("an input", n) {
		switch p.name {
		case "from":
			in.From = r.text(p.name, p.value)
		case "as":
			in.As = r.text(p.name, p.value)
		case "steps":
			in.Steps = r.texts(p.name, p.value)
		default:
			r.unknown(p, []string{"from", "as", "steps"})
		}
	}
	if in.From == "" {
		r.fail(n, "the input has no from")
	}
	return in
}

func (r *reader) output(n *yaml.Node) (out api.Output) {
	if r.resolve(n).Kind != yaml.MappingNode {
		return api.Output{Name: r.text("outputs", n)}
	}
	for _, p := range r.pairs("an output", n) {
		switch p.name {
		case "from":
			out.Name = r.text(p.name, p.value)
		case "as":
			out.As = r.text(p.name, p.value)
		case "optional":
			out.Optional = r.boolean(p)
		default:
			r.unknown(p, []string{"from", "as", "optional"})
		}
	}
	if out.Name == "" {
		r.fail(n, "the output has no from")
	}
	return out
}
