package config

import (
	"regexp"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/yamlfile"
)

const maxFileBytes = 1 << 20

var factoryFile = yamlfile.Kind{
	Name:             "a factory file",
	IfEmpty:          "it needs `sites:` and a list of sites",
	MaxBytes:         maxFileBytes,
	MaxExpandedBytes: 64 << 20,
}

// reader reads a factory file's tree as fields. In this file null always stands for nothing.
type reader struct{ *yamlfile.Reader }

// field is a value, with the key that it stands under and the line of that key or list item.
type field struct {
	key  string
	line int
	*yaml.Node
}

func (r *reader) failAt(line int, format string, args ...any) {
	r.Keep(r.File.At(line).Errorf(format, args...))
}

var noBreakIndent = regexp.MustCompile(`(?m)^ *\x{a0}`)

// checkIndentation refuses no-break spaces, which YAML would pass on to the shell as part of a command.
func (r *reader) checkIndentation() {
	if found := noBreakIndent.FindStringIndex(r.File.Text); found != nil {
		r.Keep(r.File.AtOffset(found[0]).Errorf("this line is indented with no-break spaces, as text from a web page may be: type plain spaces"))
	}
}

// fields returns a mapping's fields.
func (r *reader) fields(f field) (list []field) {
	for _, p := range r.Pairs(f.key, f.Node) {
		list = append(list, field{p.Name, p.Key.Line, r.Resolve(p.Value)})
	}
	return list
}

// items returns a list's items. Anything else is a list of one.
func (r *reader) items(f field) (list []field) {
	if yamlfile.IsNull(f.Node) {
		return nil
	}
	if f.Kind != yaml.SequenceNode {
		return []field{f}
	}
	for _, item := range r.Items(f.Node) {
		list = append(list, field{f.key, item.Line, r.Resolve(item)})
	}
	return list
}

// unknown refuses a field of parent.
func (r *reader) unknown(f, parent field, known []string) {
	r.Unknown(yamlfile.Pair{Name: f.key, Key: &yaml.Node{Line: f.line}}, parent.key, known)
}
