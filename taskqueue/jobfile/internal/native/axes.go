package native

import (
	"fmt"
	"os"
	"path"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/table"
)

// axes reads the value of for: a table's name, variables, or a list of both.
func (r *reader) axes(d *source.Draft, s *api.Step, n *yaml.Node, places *source.Places, used map[string]bool) []api.Axis {
	var axes []api.Axis
	for _, item := range r.items(n) {
		if r.resolve(item).Kind == yaml.MappingNode {
			for _, p := range r.pairs("for", item) {
				if each := r.each(p); each != nil {
					if s.Each != nil {
						r.fail(p.key, "only one variable of a step can take {each: GLOB}")
					}
					s.Each = each
					continue
				}
				places.Add("for", r.at(p.key))
				axes = append(axes, r.axis(d, p))
			}
			continue
		}
		name := r.text("for", item)
		if rangePattern.MatchString(name) {
			r.fail(item, "the range needs a variable, as in for: {i: %s}", name)
		}
		if r.err == nil {
			axis, err := table.Load(r.session, r.at(item), name, used)
			r.keep(err)
			places.Add("for", r.at(item))
			axes = append(axes, axis)
			r.size += 4 * len(axis.Rows) * len(axis.Vars)
			if r.size > 2*api.MaxJobBytes {
				r.fail(item, "the job is larger than %d MiB: split it", api.MaxJobBytes>>20)
			}
		}
	}
	return axes
}

func (r *reader) axis(d *source.Draft, p pair) api.Axis {
	var axis api.Axis
	for name := range strings.SplitSeq(p.name, ",") {
		axis.Vars = append(axis.Vars, strings.TrimSpace(name))
	}
	switch n := r.resolve(p.value); n.Kind {
	case yaml.SequenceNode:
		for _, item := range n.Content {
			if len(axis.Vars) == 1 {
				axis.Rows = append(axis.Rows, []string{r.text(p.name, item)})
			} else if row := r.texts(p.name, item); len(row) == len(axis.Vars) {
				axis.Rows = append(axis.Rows, row)
			} else {
				r.fail(item, "the row has %d values for %d variables", len(row), len(axis.Vars))
			}
		}
	case yaml.MappingNode:
		for _, q := range r.pairs(p.name, n) {
			if q.name != "files" {
				r.unknown(q, []string{"files", "each"})
			}
			axis.Rows = r.files(d, q)
		}
	default:
		var err error
		if axis.Range, err = ParseRange(n.Value); err != nil {
			r.fail(n, "%s: %v", p.name, err)
		} else if axis.Range == nil {
			if n.Value == "" || strings.ContainsAny(n.Value, ",*") || dashedRange.MatchString(n.Value) {
				r.fail(p.key, "%s: %.40q is unclear: write a range as 1..100, values as [a, b] or files as {files: GLOB}", p.name, n.Value)
			}
			axis.Rows = [][]string{{n.Value}}
		}
	}
	return axis
}

var (
	rangePattern = regexp.MustCompile(`^\s*(-?)(\d+)\s*\.\.\s*(-?)(\d+)\s*$`)
	nearRange    = regexp.MustCompile(`^[^/,]*\w\s*(\.\.|…)[^/,]*$`)
	dashedRange  = regexp.MustCompile(`^\d+\s*[-–:]\s*\d+$`)
)

// ParseRange reads FIRST..LAST. It returns nil for text that is not meant as a range.
func ParseRange(text string) (*api.Range, error) {
	m := rangePattern.FindStringSubmatch(text)
	if m == nil {
		if nearRange.MatchString(text) {
			return nil, fmt.Errorf("%.40q is not a range: write two whole numbers, as in 1..100, or list the values", text)
		}
		return nil, nil
	}
	first, err1 := strconv.ParseInt(m[1]+m[2], 10, 64)
	last, err2 := strconv.ParseInt(m[3]+m[4], 10, 64)
	if err1 != nil || err2 != nil {
		return nil, fmt.Errorf("the numbers in %.60q are too large", text)
	}
	r := &api.Range{First: first, Last: last}
	for _, digits := range []string{m[4], m[2]} {
		if len(digits) > 1 && digits[0] == '0' {
			r.Width = len(digits)
		}
	}
	return r, nil
}

// files lists the files that match a glob. As in a shell, a wildcard does not match a leading dot.
func (r *reader) files(d *source.Draft, p pair) (rows [][]string) {
	pattern := r.text(p.name, p.value)
	if r.err != nil {
		return nil
	}
	tree := r.session.Tree(d.Folders)
	names, err := tree.Glob(pattern)
	if err != nil {
		r.fail(p.value, "files: %v", err)
	}
	wantsHidden := strings.Contains("/"+path.Clean(pattern), "/.")
	for _, name := range names {
		if info, err := os.Stat(tree.Local(name)); err == nil && !info.IsDir() && (wantsHidden || !strings.Contains("/"+name, "/.")) {
			rows = append(rows, []string{name})
			r.size += len(name)
		}
	}
	if rows == nil {
		r.keep(r.session.Missing(r.at(p.value), "no file matches %s", r.session.Show(pattern)))
		return [][]string{{pattern}}
	}
	return rows
}
