package native

import (
	"slices"
	"strconv"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// This file reads and writes the keys for work that adapts while it runs.

var adaptKeys = []string{"temp", "split", "checkpoint", "checkpoint_exit_code", "migrate", "max_memory", "backup"}

// adaptKey comes after a step's other keys, since temp may speak of its outputs.
func (r *reader) adaptKey(s *api.Step, p pair, places *source.Places) {
	switch p.Name {
	case "temp":
		r.temp(s, p, places)
	case "split":
		s.Split = r.split(p)
	case "checkpoint":
		s.Adapt.Checkpoint = r.texts(p.Name, p.Value)
	case "checkpoint_exit_code":
		s.Adapt.CheckpointExit = r.integer(p)
	case "max_memory":
		s.Adapt.MaxMemoryBytes = r.bytes(p)
	case "backup":
		s.Adapt.Backup = r.boolean(p)
	case "migrate":
		for _, q := range r.Pairs(p.Name, p.Value) {
			switch q.Name {
			case "min_progress":
				s.Adapt.MinProgress = r.positive(q)
			case "per":
				s.Adapt.Per = r.duration(q)
			case "rank_gain":
				s.Adapt.RankGain = r.positive(q)
			default:
				r.Unknown(q, p.Name, []string{"min_progress", "per", "rank_gain"})
			}
		}
	}
}

func (r *reader) positive(p pair) float64 {
	text := r.Text(p.Name, p.Value)
	x, err := strconv.ParseFloat(text, 64)
	if err != nil || !(x > 0 && x < 1e300) {
		r.Fail(p.Value, "%s takes a number above 0, such as 0.5, not %.40q", p.Name, text)
	}
	return x
}

// temp marks the outputs that it names, and adds those that the step has not declared.
func (r *reader) temp(s *api.Step, p pair, places *source.Places) {
	n := r.Resolve(p.Value)
	unquoted := n.Kind == yaml.ScalarNode && n.Style == 0
	if unquoted && (n.Value == "true" || n.Value == "false") {
		r.Fail(n, "temp lists the outputs that stay in the cache, as in temp: [part-$i.dat]")
	}
	for _, item := range r.Items(p.Value) {
		out := r.output(item)
		i := slices.IndexFunc(s.Outputs, func(declared api.Output) bool { return declared.Name == out.Name })
		if i < 0 {
			places.Add("outputs", r.At(item))
			i = len(s.Outputs)
			s.Outputs = append(s.Outputs, out)
		}
		s.Outputs[i].Temp = true
	}
}

func (r *reader) split(p pair) *api.Split {
	split := new(api.Split)
	hasRange := false
	for _, q := range r.Pairs(p.Name, p.Value) {
		switch q.Name {
		case "over":
			over, err := ParseRange(r.Text(q.Name, q.Value))
			hasRange = over != nil
			if hasRange {
				split.Over = *over
			} else if err != nil {
				r.Fail(q.Value, "over: %v", err)
			}
		case "target":
			split.Target = r.duration(q)
		default:
			r.Unknown(q, p.Name, []string{"over", "target"})
		}
	}
	if !hasRange || split.Target == 0 {
		r.Fail(p.Key, "split takes a range and a time for each chunk, as in {over: 0..999999, target: 5m}")
	}
	return split
}

// each returns what a variable of for says, if it is {each: GLOB}.
func (r *reader) each(p pair) *api.Each {
	if n := r.Resolve(p.Value); n.Kind == yaml.MappingNode {
		if pairs := r.Pairs(p.Name, n); len(pairs) == 1 && pairs[0].Name == "each" {
			return &api.Each{Var: p.Name, Glob: r.Text("each", pairs[0].Value)}
		}
	}
	return nil
}

func (m mapping) adapt(s *api.Step) {
	if split := s.Split; split != nil {
		n := newMapping(yaml.FlowStyle)
		n.plain("over", rangeText(&split.Over))
		n.plain("target", units.FormatDuration(split.Target))
		m.set("split", n.Node)
	}
	a := &s.Adapt
	migrate := newMapping(yaml.FlowStyle)
	m.texts("checkpoint", a.Checkpoint)
	m.integer("checkpoint_exit_code", a.CheckpointExit)
	if a.Per > 0 {
		migrate.plain("min_progress", strconv.FormatFloat(a.MinProgress, 'g', -1, 64))
		migrate.plain("per", units.FormatDuration(a.Per))
	}
	if a.RankGain > 0 {
		migrate.plain("rank_gain", strconv.FormatFloat(a.RankGain, 'g', -1, 64))
	}
	if len(migrate.Content) > 0 {
		m.set("migrate", migrate.Node)
	}
	m.size("max_memory", a.MaxMemoryBytes)
	if a.Backup {
		m.plain("backup", "true")
	}
}
