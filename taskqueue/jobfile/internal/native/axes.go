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
	for _, item := range r.Items(n) {
		if r.Resolve(item).Kind == yaml.MappingNode {
			for _, p := range r.Pairs("for", item) {
				if each := r.each(p); each != nil {
					if s.Each != nil {
						r.Fail(p.Key, "only one variable of a step can take {each: GLOB}")
					}
					s.Each = each
					continue
				}
				places.Add("for", r.At(p.Key))
				axes = append(axes, r.axis(d, p))
			}
			continue
		}
		name := r.Text("for", item)
		if rangePattern.MatchString(name) {
			r.Fail(item, "the range needs a variable, as in for: {i: %s}", name)
		}
		if r.Err() == nil {
			axis, err := table.Load(r.session, r.At(item), name, used)
			r.Keep(err)
			places.Add("for", r.At(item))
			axes = append(axes, axis)
			r.Spend(item, 4*len(axis.Rows)*len(axis.Vars))
		}
	}
	return axes
}

func (r *reader) axis(d *source.Draft, p pair) api.Axis {
	var axis api.Axis
	for name := range strings.SplitSeq(p.Name, ",") {
		axis.Vars = append(axis.Vars, strings.TrimSpace(name))
	}
	switch n := r.Resolve(p.Value); n.Kind {
	case yaml.SequenceNode:
		for _, item := range n.Content {
			if len(axis.Vars) == 1 {
				axis.Rows = append(axis.Rows, []string{r.Text(p.Name, item)})
			} else if row := r.texts(p.Name, item); len(row) == len(axis.Vars) {
				axis.Rows = append(axis.Rows, row)
			} else {
				r.Fail(item, "the row has %d values for %d variables", len(row), len(axis.Vars))
			}
		}
		r.warnOfUnexpanded(p, axis)
	case yaml.MappingNode:
		for _, q := range r.Pairs(p.Name, n) {
			if q.Name != "files" {
				r.Unknown(q, p.Name, []string{"files", "each"})
			}
			axis.Rows = r.files(d, q)
		}
	default:
		var err error
		if axis.Range, err = ParseRange(n.Value); err != nil {
			r.Fail(n, "%s: %v", p.Name, err)
		} else if axis.Range == nil {
			if n.Value == "" || strings.ContainsAny(n.Value, ",*") || dashedRange.MatchString(n.Value) {
				r.Fail(p.Key, "%s: %.40q is unclear: write a range as 1..100, values as [a, b] or files as {files: GLOB}", p.Name, n.Value)
			}
			axis.Rows = [][]string{{n.Value}}
			r.warnOfUnexpanded(p, axis)
		}
	}
	return axis
}

func (r *reader) warnOfUnexpanded(p pair, axis api.Axis) {
	WarnOfUnexpanded(r.session, r.At(p.Key), axis, Cures{
		Range: "write a range as " + p.Name + ": 1..100, without brackets",
		Glob:  "write " + p.Name + ": {files: GLOB} for the files that match",
	})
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
	pattern := r.Text(p.Name, p.Value)
	if r.Err() != nil {
		return nil
	}
	tree := r.session.Tree(d.Folders)
	names, err := tree.Glob(pattern)
	if err != nil {
		r.Fail(p.Value, "files: %v", err)
	}
	wantsHidden := strings.Contains("/"+path.Clean(pattern), "/.")
	for _, name := range names {
		if !wantsHidden && strings.Contains("/"+name, "/.") {
			continue
		}
		if info, err := os.Stat(tree.Local(name)); err == nil && !info.IsDir() {
			rows = append(rows, []string{name})
			r.Spend(p.Value, len(name))
		}
	}
	if rows == nil {
		r.Keep(r.session.Missing(r.At(p.Value), "no file matches %s", r.session.Show(pattern)))
		return [][]string{{pattern}}
	}
	return rows
}
