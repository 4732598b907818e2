package scenario

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/internal/yamlfile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

var scenarioFile = yamlfile.Kind{
	Name:             "a scenario file",
	IfEmpty:          "a scenario has `sites` and `jobs`",
	MaxBytes:         1 << 20,
	MaxExpandedBytes: 256 << 20,
	ReplacesDamage:   true,
}

// reader reads the values that a scenario's keys take.
type reader struct{ *yamlfile.Reader }

// field is a value with its key.
type field struct {
	*yaml.Node
	key string
}

// keys says what to do with each key that a mapping may have.
type keys map[string]func(field)

// entries visits a mapping's entries, until the first error.
func (r *reader) entries(f field, visit func(key *yaml.Node, value field)) {
	for _, p := range r.FilledPairs(f.key, f.Node) {
		value := r.Resolve(p.Value)
		if r.Err() != nil {
			return
		}
		visit(p.Key, field{value, p.Name})
	}
}

func (r *reader) mapping(f field, known keys) {
	r.entries(f, func(key *yaml.Node, value field) {
		if read := known[value.key]; read != nil {
			read(value)
		} else {
			r.Unknown(yamlfile.Pair{Name: value.key, Key: key}, f.key, slices.Sorted(maps.Keys(known)))
		}
	})
}

func (r *reader) hasKey(f field, key string) bool {
	return slices.ContainsFunc(r.Pairs(f.key, f.Node), func(p yamlfile.Pair) bool { return p.Name == key })
}

// list visits a list's items, until the first error. Item is what messages call one.
func (r *reader) list(f field, item string, most int, visit func(field)) {
	if f.Kind != yaml.SequenceNode || len(f.Content) == 0 || len(f.Content) > most {
		r.Fail(f.Node, "%s must be a list of 1 to %d entries, each starting with -", f.key, most)
	}
	for _, n := range r.Items(f.Node) {
		value := r.Resolve(n)
		if r.Err() != nil {
			return
		}
		visit(field{value, item})
	}
}

func (r *reader) text(f field) string {
	if f.Kind != yaml.ScalarNode || f.Tag == "!!null" || strings.TrimSpace(f.Value) == "" {
		r.Fail(f.Node, "%s needs one value", f.key)
	}
	return strings.TrimSpace(f.Value)
}

func (r *reader) choice(f field, choices ...string) string {
	text := r.text(f)
	if !slices.Contains(choices, text) {
		r.Fail(f.Node, "%s is one of %s, not %.40q", f.key, strings.Join(choices, ", "), text)
	}
	return text
}

// parsed reads a value between two bounds.
func parsed[T int | int64 | float64 | time.Duration](r *reader, f field, text string, least, most T, parse func(string) (T, error)) T {
	value, err := parse(strings.TrimSpace(text))
	within := value >= least && value <= most // false of NaN too
	_, notNumber := errors.AsType[*strconv.NumError](err)
	if notNumber || (err == nil && !within) {
		r.Fail(f.Node, "%s must be from %v to %v, not %.40q", f.key, least, most, text)
	} else if err != nil {
		r.Fail(f.Node, "%s: %v", f.key, err)
	}
	if r.Err() != nil {
		return least
	}
	return value
}

func parseFloat(text string) (float64, error) { return strconv.ParseFloat(text, 64) }

func parseSize(text string) (int64, error) { return units.Size(text, 0) }

func (r *reader) count(into *int, least, most int) func(field) {
	return func(f field) { *into = parsed(r, f, r.text(f), least, most, strconv.Atoi) }
}

func (r *reader) fraction(into *float64, most float64) func(field) {
	return func(f field) { *into = parsed(r, f, r.text(f), 0, most, parseFloat) }
}

func (r *reader) gpus(into *api.Needs) func(field) {
	return func(f field) {
		if err := into.SetGPUs(r.text(f)); err != nil {
			r.Fail(f.Node, "gpus: %v", err)
		}
	}
}

func (r *reader) size(into *int64) func(field) {
	return func(f field) { *into = parsed(r, f, r.text(f), 0, 1<<50, parseSize) }
}

func (r *reader) duration(into *time.Duration, least, most time.Duration) func(field) {
	return func(f field) { *into = parsed(r, f, r.text(f), least, most, units.Duration) }
}

func (r *reader) bandwidth(into *float64) func(field) {
	return func(f field) {
		*into = float64(parsed(r, f, strings.TrimSuffix(r.text(f), "/s"), 1<<10, 1<<50, parseSize))
	}
}

// between reads one value, or two as LOW..HIGH.
func between[T float64 | time.Duration](r *reader, low, high *T, least, most T, parse func(string) (T, error)) func(field) {
	return func(f field) {
		first, last, isRange := strings.Cut(r.text(f), "..")
		if !isRange {
			last = first
		}
		*low = parsed(r, f, first, least, most, parse)
		*high = parsed(r, f, last, *low, most, parse)
	}
}
