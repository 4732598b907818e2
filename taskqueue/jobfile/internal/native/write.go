package native

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// Write spells a draft as a job file that Parse reads back to the same job.
func Write(d *source.Draft) ([]byte, error) {
	top := newMapping(0)
	steps := newMapping(0)
	top.text("name", d.Job.Name)
	top.text("output_dir", d.Job.OutputDir)
	top.dictionary("folders", d.Folders)
	for i := range d.Job.Steps {
		steps.set(d.Job.Steps[i].Name, stepNode(&d.Job.Steps[i]))
	}
	top.set("steps", steps.Node)
	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := encoder.Encode(top.Node); err != nil {
		return nil, err
	}
	err := encoder.Close()
	return out.Bytes(), err
}

func scalar(text string) *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
	// A block keeps a script readable, but cannot hold every kind of white space.
	odd := func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }
	padded := strings.HasPrefix(text, "\n") || strings.HasPrefix(text, " ") || strings.HasSuffix(text, "\n\n")
	if text == "<<" || padded || strings.ContainsFunc(text, odd) {
		n.Style = yaml.DoubleQuotedStyle
	}
	return n
}

// list puts short lists of plain values on one line.
func list(items []*yaml.Node) *yaml.Node {
	n := &yaml.Node{Kind: yaml.SequenceNode, Content: items}
	width := 0
	for _, item := range items {
		width += len(item.Value) + 2
		if item.Kind != yaml.ScalarNode || width > 100 {
			return n
		}
	}
	n.Style = yaml.FlowStyle
	return n
}

func textList(texts []string) *yaml.Node {
	var items []*yaml.Node
	for _, text := range texts {
		items = append(items, scalar(text))
	}
	return list(items)
}

// mapping builds a YAML mapping. Its typed setters leave zero values out.
type mapping struct{ *yaml.Node }

func newMapping(style yaml.Style) mapping {
	return mapping{&yaml.Node{Kind: yaml.MappingNode, Style: style}}
}

func (m mapping) set(key string, value *yaml.Node) { m.Content = append(m.Content, scalar(key), value) }

func (m mapping) plain(key, value string) {
	m.set(key, &yaml.Node{Kind: yaml.ScalarNode, Value: value})
}

func (m mapping) text(key, value string) {
	if value != "" {
		m.set(key, scalar(value))
	}
}

func (m mapping) texts(key string, values []string) {
	if len(values) > 0 {
		m.set(key, textList(values))
	}
}

func (m mapping) integer(key string, value int) {
	if value != 0 {
		m.plain(key, strconv.Itoa(value))
	}
}

func (m mapping) size(key string, value int64) {
	if value != 0 {
		m.plain(key, units.FormatSize(value))
	}
}

func (m mapping) dictionary(key string, values map[string]string) {
	if len(values) == 0 {
		return
	}
	entries := newMapping(0)
	for _, name := range slices.Sorted(maps.Keys(values)) {
		entries.set(name, scalar(values[name]))
	}
	m.set(key, entries.Node)
}

func stepNode(s *api.Step) *yaml.Node {
	m := newMapping(0)
	if len(s.For) > 0 || s.Each != nil {
		m.set("for", axesNode(s.For, s.Each))
	}
	if s.Here {
		m.plain("here", "true")
	}
	m.text("setup", s.Setup)
	m.text("run", s.Shell)
	m.texts("run", s.Args)
	m.texts("after", s.After)
	m.dictionary("env", s.Env)
	var inputs, outputs, temps []*yaml.Node
	for _, in := range s.Inputs {
		inputs = append(inputs, transferNode(in.From, in.As, in.Steps, false))
	}
	for _, out := range s.Outputs {
		if out.Temp {
			temps = append(temps, transferNode(out.Name, out.As, nil, out.Optional))
		} else if out != graph.NoOutputs {
			outputs = append(outputs, transferNode(out.Name, out.As, nil, out.Optional))
		}
	}
	if len(s.Inputs) > 0 {
		m.set("inputs", list(inputs))
	}
	if len(s.Outputs) > len(temps) {
		m.set("outputs", list(outputs))
	}
	if len(temps) > 0 {
		m.set("temp", list(temps))
	}
	m.adapt(s)
	for _, key := range []string{"collect", "stdin", "stdout", "stderr", "dir", "container", "requirements", "rank", "group"} {
		m.text(key, *textField(s, key))
	}
	m.dictionary("attributes", s.Attributes)
	m.integer("cpus", s.Needs.Cpus)
	m.size("memory", s.Needs.MemoryBytes)
	m.size("disk", s.Needs.DiskBytes)
	if s.Needs.GPUs != 0 {
		m.plain("gpus", s.Needs.GPUsText())
	}
	m.text("require_gpus", s.RequireGPUs)
	m.integer("nodes", s.Needs.Nodes)
	if s.Needs.Time != 0 {
		m.plain("time", units.FormatDuration(s.Needs.Time))
	}
	if s.Needs.Uses != "" {
		m.set("uses", usesNode(s.Needs.Uses))
	}
	m.texts("sites", s.Sites)
	m.integer("priority", s.Priority)
	m.integer("retries", s.Retries)
	m.integer("max_running", s.MaxRunning)
	if !s.NotBefore.IsZero() {
		m.plain("not_before", s.NotBefore.Format(time.RFC3339Nano))
	}
	return m.Node
}

func transferNode(from, as string, steps []string, optional bool) *yaml.Node {
	if as == "" && len(steps) == 0 && !optional {
		return scalar(from)
	}
	m := newMapping(yaml.FlowStyle)
	m.text("from", from)
	m.text("as", as)
	m.texts("steps", steps)
	if optional {
		m.plain("optional", "true")
	}
	return m.Node
}

func axesNode(axes []api.Axis, each *api.Each) *yaml.Node {
	m := newMapping(0)
	for _, axis := range axes {
		key := strings.Join(axis.Vars, ", ")
		if r := axis.Range; r != nil {
			m.plain(key, rangeText(r))
			continue
		}
		var rows []*yaml.Node
		for _, row := range axis.Rows {
			if len(row) == 1 {
				rows = append(rows, scalar(row[0]))
			} else {
				n := textList(row)
				n.Style = yaml.FlowStyle
				rows = append(rows, n)
			}
		}
		m.set(key, list(rows))
	}
	if each != nil {
		n := newMapping(yaml.FlowStyle)
		n.text("each", each.Glob)
		m.set(each.Var, n.Node)
	}
	return m.Node
}

func rangeText(r *api.Range) string { return padded(r.First, r.Width) + ".." + padded(r.Last, r.Width) }

func padded(n int64, width int) string {
	if n < 0 {
		width++
	}
	return fmt.Sprintf("%0*d", width, n)
}
