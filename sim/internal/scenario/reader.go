package scenario

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
)

const maxFileBytes = 1 << 20

// reader turns YAML into values. It keeps the first error, and reads nothing after it.
type reader struct {
	path string
	err  error
}

// decoded undoes a byte-order mark, and the UTF-16 that one may announce.
func decoded(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

var yamlPlace = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)

func parseYAML(path string) (*yaml.Node, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(decoded(file), maxFileBytes+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s: a scenario file may have 1 MiB at most", path)
	}
	for i, line := range bytes.Split(data, []byte("\n")) {
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("%s:%d: this is not UTF-8 text: save the file as UTF-8", path, i+1)
		}
	}
	var document, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(bytes.TrimRight(data, "\x1a")))
	if err = decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%s:1: the file is empty: a scenario has `sites` and `jobs`", path)
	} else if err == nil {
		if err = decoder.Decode(&second); errors.Is(err, io.EOF) || (err == nil && second.Content[0].Tag == "!!null") {
			return document.Content[0], nil
		} else if err == nil {
			return nil, fmt.Errorf("%s:%d: a second document starts here, and a scenario is one", path, second.Line)
		}
	}
	line := "1"
	cause := err.Error()
	if place := yamlPlace.FindStringSubmatch(cause); place != nil {
		cause = cause[len(place[0]):]
		if place[1] != "" {
			line = place[1]
		}
	}
	return nil, fmt.Errorf("%s:%s: this is not YAML: %s", path, line, cause)
}

func (r *reader) place(n *yaml.Node) string { return fmt.Sprintf("%s:%d", r.path, n.Line) }

func (r *reader) fail(n *yaml.Node, format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("%s: %s", r.place(n), fmt.Sprintf(format, args...))
	}
}

func resolved(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// field is a value with its key.
type field struct {
	*yaml.Node
	key string
}

// keys says what to do with each key that a mapping may have.
type keys map[string]func(field)

func (r *reader) entries(f field, visit func(key *yaml.Node, value field)) {
	if f.Kind != yaml.MappingNode {
		r.fail(f.Node, "%s must be written as keys and values", f.key)
	}
	seen := map[string]bool{}
	for i := 0; i < len(f.Content) && r.err == nil; i += 2 {
		key := f.Content[i]
		if seen[key.Value] {
			r.fail(key, "%.40q is given twice", key.Value)
		}
		seen[key.Value] = true
		visit(key, field{resolved(f.Content[i+1]), key.Value})
	}
}

func (r *reader) mapping(f field, known keys) {
	r.entries(f, func(key *yaml.Node, value field) {
		if read := known[key.Value]; read != nil {
			read(value)
		} else {
			r.fail(key, "unknown key %.40q in %s: use %s", key.Value, f.key, strings.Join(slices.Sorted(maps.Keys(known)), ", "))
		}
	})
}

func (r *reader) list(f field, item string, most int, visit func(field)) {
	if f.Kind != yaml.SequenceNode || len(f.Content) == 0 || len(f.Content) > most {
		r.fail(f.Node, "%s must be a list of 1 to %d entries, each starting with -", f.key, most)
	}
	for i := 0; i < len(f.Content) && r.err == nil; i++ {
		visit(field{resolved(f.Content[i]), item})
	}
}

func (r *reader) text(f field) string {
	if f.Kind != yaml.ScalarNode || f.Tag == "!!null" || strings.TrimSpace(f.Value) == "" {
		r.fail(f.Node, "%s needs one value", f.key)
	}
	return strings.TrimSpace(f.Value)
}

func (r *reader) choice(f field, choices ...string) string {
	text := r.text(f)
	if !slices.Contains(choices, text) {
		r.fail(f.Node, "%s is one of %s, not %.40q", f.key, strings.Join(choices, ", "), text)
	}
	return text
}

// parsed reads a value between two bounds.
func parsed[T int | int64 | float64 | time.Duration](r *reader, f field, text string, least, most T, parse func(string) (T, error)) T {
	value, err := parse(strings.TrimSpace(text))
	within := value >= least && value <= most // false of NaN too
	if _, plain := errors.AsType[*strconv.NumError](err); plain || (err == nil && !within) {
		r.fail(f.Node, "%s must be from %v to %v, not %.40q", f.key, least, most, text)
	} else if err != nil {
		r.fail(f.Node, "%s: %v", f.key, err)
	}
	if r.err != nil {
		return least
	}
	return value
}

func parseFloat(text string) (float64, error) { return strconv.ParseFloat(text, 64) }

func (r *reader) count(into *int, least, most int) func(field) {
	return func(f field) { *into = parsed(r, f, r.text(f), least, most, strconv.Atoi) }
}

func (r *reader) number(into *float64, least, most float64) func(field) {
	return func(f field) { *into = parsed(r, f, r.text(f), least, most, parseFloat) }
}

func (r *reader) size(into *int64) func(field) {
	return func(f field) { *into = parsed(r, f, r.text(f), 0, 1<<50, jobfile.ParseSize) }
}

func (r *reader) duration(into *time.Duration, least, most time.Duration) func(field) {
	return func(f field) { *into = parsed(r, f, r.text(f), least, most, jobfile.ParseDuration) }
}

func (r *reader) bandwidth(into *float64) func(field) {
	return func(f field) {
		*into = float64(parsed(r, f, strings.TrimSuffix(r.text(f), "/s"), 1<<10, 1<<50, jobfile.ParseSize))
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
