package native

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/internal/yamlfile"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// reader reads the values that a job file's keys take.
type reader struct {
	*yamlfile.Reader
	session *source.Session
}

type pair = yamlfile.Pair

func (r *reader) texts(key string, n *yaml.Node) []string {
	var out []string
	for _, item := range r.Items(n) {
		out = append(out, r.Text(key, item))
	}
	return out
}

// dictionary reads names and values, and notes their places in the order of the names.
func (r *reader) dictionary(p pair, places *source.Places) map[string]string {
	entries := r.Pairs(p.Name, p.Value)
	if len(entries) == 0 {
		return nil
	}
	slices.SortFunc(entries, func(a, b pair) int { return strings.Compare(a.Name, b.Name) })
	out := map[string]string{}
	for _, e := range entries {
		out[e.Name] = r.Text(p.Name, e.Value)
		places.Add(p.Name, r.At(e.Key))
	}
	return out
}

func (r *reader) integer(p pair) int {
	text := r.Text(p.Name, p.Value)
	value, err := strconv.ParseInt(strings.TrimSuffix(strings.TrimSpace(text), ".0"), 10, 32)
	if err != nil {
		r.Fail(p.Value, "%s takes a whole number, such as 4, not %.40q", p.Name, text)
	}
	return int(value)
}

func (r *reader) boolean(p pair) bool {
	switch text := r.Text(p.Name, p.Value); strings.ToLower(text) {
	case "true", "yes":
		return true
	case "false", "no":
		return false
	default:
		r.Fail(p.Value, "%s takes true or false, not %.40q", p.Name, text)
		return false
	}
}

func (r *reader) bytes(p pair) int64 {
	size, err := units.Size(r.Text(p.Name, p.Value), 0)
	if err != nil {
		r.Fail(p.Value, "%s: %v", p.Name, err)
	}
	return size
}

func (r *reader) duration(p pair) time.Duration {
	d, err := units.Duration(r.Text(p.Name, p.Value))
	if err != nil {
		r.Fail(p.Value, "%s: %v", p.Name, err)
	}
	return d
}

func (r *reader) moment(p pair) time.Time {
	text := r.Text(p.Name, p.Value)
	for _, clock := range []string{"T15:04:05Z07:00", "T15:04Z07:00", "T15:04:05", "T15:04", ""} {
		spelled := strings.ReplaceAll(strings.Replace(text, " ", "T", 1), " ", "")
		if t, err := time.ParseInLocation(time.DateOnly+clock, spelled, time.Local); err == nil {
			return t.UTC()
		}
	}
	r.Fail(p.Value, "%s: %.40q is not a time: write it like 2027-01-31 18:00 or 2027-01-31T18:00:00Z", p.Name, text)
	return time.Time{}
}
