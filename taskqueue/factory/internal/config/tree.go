package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

const (
	maxFileBytes = 1 << 20
	// maxSteps bounds the reading of a file whose aliases multiply its size.
	maxSteps = 1_000_000
)

var (
	lineEnds  = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "")
	yamlError = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
)

// reader walks a file's tree, and keeps the first error.
type reader struct {
	path  string
	err   error
	steps int
}

func (r *reader) failAt(line int, format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("%s:%d: %s", r.path, max(line, 1), fmt.Sprintf(format, args...))
	}
}

// text reads the file as UTF-8, UTF-16 or UTF-32, with any line ends.
func (r *reader) text() string {
	file, err := os.Open(r.path)
	if err != nil {
		r.err = err
		return ""
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	r.err = err
	if len(data) > maxFileBytes {
		r.failAt(1, "a factory file may have %d MiB at most", maxFileBytes>>20)
	}
	decoder := unicode.BOMOverride(transform.Nop)
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")):
		decoder = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder()
	case len(data) > 1 && data[0] == 0: // the first character is ASCII in any such file
		decoder = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case len(data) > 1 && data[1] == 0:
		decoder = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	data, _, _ = transform.Bytes(decoder, data) // what does not decode becomes U+FFFD
	text := strings.TrimSuffix(lineEnds.Replace(string(data)), "\x1a")
	for i, line := range strings.Split(text, "\n") {
		if strings.ContainsAny(line, "\x00"+string(utf8.RuneError)) {
			r.failAt(i+1, "this line is not UTF-8 or UTF-16 text: save the file as UTF-8")
		} else if indent := line[:len(line)-len(strings.TrimLeft(line, " \u00a0"))]; strings.Contains(indent, "\u00a0") {
			r.failAt(i+1, "this line is indented with no-break spaces, as text from a web page may be: type plain spaces")
		}
	}
	return text
}

func (r *reader) tree() *yaml.Node {
	text := r.text()
	if r.err != nil {
		return nil
	}
	var root, extra yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	err := decoder.Decode(&root)
	if errors.Is(err, io.EOF) {
		r.failAt(1, "the file is empty: it needs `sites:` and a list of sites")
		return nil
	}
	for err == nil {
		if err = decoder.Decode(&extra); err == nil && extra.Content[0].ShortTag() != "!!null" {
			r.failAt(extra.Line, "a second document starts here: put all sites in one list")
		}
	}
	if !errors.Is(err, io.EOF) {
		line := 1
		if m := yamlError.FindStringSubmatch(err.Error()); m != nil {
			line, _ = strconv.Atoi(m[1]) // a missing number is the first line
		}
		cause := yamlError.ReplaceAllString(err.Error(), "")
		if strings.Contains(text, "\n\t") {
			cause += "; indent with spaces, not tabs"
		} else if strings.Contains(text, "\u00a0") {
			cause += "; the file has no-break spaces where it may need plain ones"
		}
		r.failAt(line, "this is not valid YAML: %s", cause)
		return nil
	}
	return root.Content[0]
}

// field is a value and the key that it stands under.
type field struct {
	key  string
	line int
	*yaml.Node
}

func (r *reader) resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	r.steps += 1 + len(n.Value)/16
	if r.steps > maxSteps {
		r.failAt(n.Line, "aliases make the file too large")
	}
	return n
}

// fields returns a mapping's fields, and then those that it merges in with <<.
func (r *reader) fields(f field, depth int) (list []field) {
	if r.err != nil || f.ShortTag() == "!!null" {
		return nil
	}
	if f.Kind != yaml.MappingNode || depth > 16 {
		r.failAt(f.line, "%s must be a mapping, written KEY: VALUE", f.key)
		return nil
	}
	seen := map[string]int{}
	var merged []field
	for pair := range slices.Chunk(f.Content, 2) {
		own := field{r.resolve(pair[0]).Value, pair[0].Line, r.resolve(pair[1])}
		if pair[0].ShortTag() == "!!merge" {
			for _, item := range r.items(own) {
				merged = append(merged, r.fields(item, depth+1)...)
			}
		} else if first, again := seen[own.key]; again {
			r.failAt(own.line, "%.40s is given twice, first on line %d", own.key, first)
		} else {
			seen[own.key] = own.line
			list = append(list, own)
		}
	}
	for _, other := range merged {
		if _, again := seen[other.key]; !again {
			seen[other.key] = other.line
			list = append(list, other)
		}
	}
	return list
}

// items returns a list's items. Anything else is a list of one.
func (r *reader) items(f field) (list []field) {
	switch {
	case r.err != nil || f.ShortTag() == "!!null":
		return nil
	case f.Kind != yaml.SequenceNode:
		return []field{f}
	}
	for _, item := range f.Content {
		list = append(list, field{f.key, item.Line, r.resolve(item)})
	}
	return list
}

// unknown refuses a key, and names the nearest known one.
func (r *reader) unknown(f field, known []string) {
	if near := nearest(f.key, known); near != "" {
		r.failAt(f.line, "unknown key %.40q: did you mean %s?", f.key, near)
	}
	r.failAt(f.line, "unknown key %.40q: the keys here are %s", f.key, strings.Join(known, ", "))
}

// nearest returns the known word within a few edits of a wrong one, or "".
func nearest(word string, known []string) (best string) {
	word = strings.ToLower(word[:min(len(word), 64)])
	least := 2 + len(word)/4
	for _, other := range known {
		row := make([]int, len(other)+1)
		for j := range row {
			row[j] = j
		}
		for i := range len(word) {
			diagonal := row[0]
			row[0]++
			for j := range len(other) {
				if word[i] != other[j] {
					diagonal++
				}
				diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
			}
		}
		edits := row[len(other)]
		if len(word) > 2 && (strings.HasPrefix(other, word) || strings.HasSuffix(other, word)) {
			edits = 1
		}
		if edits < least {
			best = other
			least = edits
		}
	}
	return best
}
