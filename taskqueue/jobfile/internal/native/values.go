package native

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// reader walks a file's nodes. It keeps the first error and then yields zero
// values, so that callers need not check at every key.
type reader struct {
	session *source.Session
	file    source.File
	err     error
	size    int
}

func (r *reader) at(n *yaml.Node) source.Pos { return r.file.At(n.Line) }

func (r *reader) fail(n *yaml.Node, format string, args ...any) {
	r.keep(r.at(n).Errorf(format, args...))
}

func (r *reader) keep(err error) {
	if r.err == nil {
		r.err = err
	}
}

// resolve follows an alias. Aliases can make a small file stand for a huge job, so it counts.
func (r *reader) resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	r.size += 4 + len(n.Value)
	if r.size > 2*api.MaxJobBytes {
		r.fail(n, "the job is larger than %d MiB: split it", api.MaxJobBytes>>20)
	}
	if strings.HasPrefix(n.Tag, "!") && !strings.HasPrefix(n.Tag, "!!") {
		r.fail(n, "YAML reads %.40s as a tag: quote a value that starts with !", n.Tag)
	}
	if r.err != nil {
		return &yaml.Node{Kind: yaml.ScalarNode}
	}
	return n
}

// text returns a value as it was typed.
func (r *reader) text(key string, n *yaml.Node) string {
	n = r.resolve(n)
	if n.Kind == yaml.MappingNode {
		r.fail(n, "%s takes text here, not keys: quote a value that holds a colon and a space, or braces", key)
	} else if n.Kind != yaml.ScalarNode {
		r.fail(n, "%s takes one value here, not a list: quote a value that starts with [", key)
	}
	return n.Value
}

// items returns a list's items. One value alone is a list of one.
func (r *reader) items(n *yaml.Node) []*yaml.Node {
	switch n = r.resolve(n); {
	case n.Kind == yaml.SequenceNode:
		return n.Content
	case isBlank(n):
		return nil
	}
	return []*yaml.Node{n}
}

func (r *reader) texts(key string, n *yaml.Node) []string {
	var out []string
	for _, item := range r.items(n) {
		out = append(out, r.text(key, item))
	}
	return out
}

type pair struct {
	name       string
	key, value *yaml.Node
}

// pairs returns a mapping's entries in order, and then those that << merges in.
func (r *reader) pairs(what string, n *yaml.Node) []pair { return r.merge(what, n, 0) }

func (r *reader) merge(what string, n *yaml.Node, depth int) []pair {
	n = r.resolve(n)
	if isBlank(n) {
		return nil
	} else if n.Kind != yaml.MappingNode {
		r.fail(n, "%s takes entries of the form NAME: VALUE", what)
		return nil
	} else if depth > 16 {
		r.fail(n, "merges with << nest too deeply")
		return nil
	}
	if depth > 0 {
		r.size += 200 // a merge costs far more than a value
	}
	var own, merged []pair
	lines := map[string]int{}
	for i := 0; i+1 < len(n.Content) && r.err == nil; i += 2 {
		key := n.Content[i]
		value := n.Content[i+1]
		name := r.text(what, key)
		if key.Tag == "!!merge" {
			for _, base := range r.items(value) {
				merged = append(merged, r.merge(what, base, depth+1)...)
			}
			continue
		}
		if line, twice := lines[name]; twice {
			r.fail(key, "%.80q is given twice, first on line %d", name, line)
		}
		lines[name] = key.Line
		own = append(own, pair{name, key, value})
	}
	for _, p := range merged {
		if _, overridden := lines[p.name]; !overridden {
			lines[p.name] = p.key.Line
			own = append(own, p)
		}
	}
	return own
}

// dictionary reads names and values, and notes their places in the order of the names.
func (r *reader) dictionary(p pair, places *source.Places) map[string]string {
	entries := r.pairs(p.name, p.value)
	if len(entries) == 0 {
		return nil
	}
	slices.SortFunc(entries, func(a, b pair) int { return strings.Compare(a.name, b.name) })
	out := map[string]string{}
	for _, e := range entries {
		out[e.name] = r.text(p.name, e.value)
		places.Add(p.name, r.at(e.key))
	}
	return out
}

// otherWords are what other tools call our keys.
var otherWords = map[string]string{
	"command": "run", "cmd": "run", "script": "run", "shell": "run", "executable": "run", "mem": "memory", "ram": "memory",
	"cores": "cpus", "threads": "cpus", "timeout": "time", "walltime": "time", "needs": "after", "depends_on": "after",
	"environment": "env", "image": "container", "matrix": "for", "foreach": "for", "jobs": "steps", "tasks": "steps",
}

func (r *reader) unknown(p pair, known []string) {
	nearest, _ := source.Nearest(p.name, known)
	if ours := otherWords[strings.ToLower(p.name)]; slices.Contains(known, ours) {
		nearest = ours
	}
	r.fail(p.key, "unknown key %.80q: the nearest known key is %q", p.name, nearest)
}

func (r *reader) integer(p pair) int {
	text := r.text(p.name, p.value)
	value, err := strconv.ParseInt(strings.TrimSuffix(strings.TrimSpace(text), ".0"), 10, 32)
	if err != nil {
		r.fail(p.value, "%s takes a whole number, such as 4, not %.40q", p.name, text)
	}
	return int(value)
}

func (r *reader) boolean(p pair) bool {
	switch text := r.text(p.name, p.value); strings.ToLower(text) {
	case "true", "yes":
		return true
	case "false", "no":
	default:
		r.fail(p.value, "%s takes true or false, not %.40q", p.name, text)
	}
	return false
}

func (r *reader) bytes(p pair) int64 {
	size, err := units.Size(r.text(p.name, p.value), 0)
	if err != nil {
		r.fail(p.value, "%s: %v", p.name, err)
	}
	return size
}

func (r *reader) duration(p pair) time.Duration {
	d, err := units.Duration(r.text(p.name, p.value))
	if err != nil {
		r.fail(p.value, "%s: %v", p.name, err)
	}
	return d
}

func (r *reader) moment(p pair) time.Time {
	text := r.text(p.name, p.value)
	for _, clock := range []string{"T15:04:05Z07:00", "T15:04Z07:00", "T15:04:05", "T15:04", ""} {
		spelled := strings.ReplaceAll(strings.Replace(text, " ", "T", 1), " ", "")
		if t, err := time.ParseInLocation(time.DateOnly+clock, spelled, time.Local); err == nil {
			return t.UTC()
		}
	}
	r.fail(p.value, "%s: %.40q is not a time: write it like 2027-01-31 18:00 or 2027-01-31T18:00:00Z", p.name, text)
	return time.Time{}
}
