package graph

import (
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// variable gives the value that one of a step's variables has in each task.
type variable struct {
	name    string
	axis    *api.Axis
	column  int
	stride  int // tasks between one value and the next
	count   int
	longest int
}

func (v *variable) appendValue(out []byte, index int) []byte {
	at := index / v.stride % v.count
	r := v.axis.Range
	if r == nil {
		return append(out, v.axis.Rows[at][v.column]...)
	}
	var scratch [20]byte
	digits := strconv.AppendInt(scratch[:0], r.First+int64(at), 10)
	if digits[0] == '-' {
		out = append(out, '-')
		digits = digits[1:]
	}
	for range r.Width - len(digits) {
		out = append(out, '0')
	}
	return append(out, digits...)
}

// template is text with variables in it.
type template struct {
	parts   []part
	tail    string
	longest int // no expansion is longer
}

type part struct {
	text string
	then *variable
}

func parseTemplate(text string, vars map[string]*variable) template {
	var t template
	start := 0
	for i := 0; i < len(text); i++ {
		if text[i] != '$' {
			continue
		}
		name, length := Reference(text[i:])
		if v := vars[name]; v != nil {
			t.parts = append(t.parts, part{text[start:i], v})
			t.longest += i - start + v.longest
			start = i + length
			i = start - 1
		}
	}
	t.tail = text[start:]
	t.longest += len(t.tail)
	return t
}

// Reference reads the $name or ${name} that text starts with, and gives its
// length. The name is empty if there is none.
func Reference(text string) (name string, length int) {
	if rest, ok := strings.CutPrefix(text, "${"); ok {
		if n := identifierLength(rest); n > 0 && strings.HasPrefix(rest[n:], "}") {
			return rest[:n], n + 3
		}
	} else if rest, ok := strings.CutPrefix(text, "$"); ok {
		n := identifierLength(rest)
		return rest[:n], n + 1
	}
	return "", 0
}

// IsIdentifier says whether text can name a variable or an attribute.
func IsIdentifier(text string) bool { return text != "" && identifierLength(text) == len(text) }

func identifierLength(text string) int {
	for i := range len(text) {
		c := text[i]
		isLower := 'a' <= c && c <= 'z'
		isUpper := 'A' <= c && c <= 'Z'
		isDigit := '0' <= c && c <= '9'
		mayStart := isLower || isUpper || c == '_'
		if !mayStart && (i == 0 || !isDigit) {
			return i
		}
	}
	return len(text)
}

func (t *template) varies() bool { return len(t.parts) > 0 }
func (t *template) absent() bool { return len(t.parts) == 0 && t.tail == "" }

// cost is the work of one expansion and of keeping its result.
func (t *template) cost() int { return 20 + 2*len(t.parts) + t.longest/2 }

func (t *template) expand(index int) string {
	if !t.varies() {
		return t.tail
	}
	out := make([]byte, 0, 128)
	for _, p := range t.parts {
		out = p.then.appendValue(append(out, p.text...), index)
	}
	return string(append(out, t.tail...))
}

// expandGlob is expand for a pattern: a value matches only itself.
func (t *template) expandGlob(index int) string {
	var out strings.Builder
	braces := false
	for _, p := range t.parts {
		out.WriteString(p.text)
		value := escape(string(p.then.appendValue(nil, index)))
		braces = braces || strings.Contains(p.text, "{")
		if braces {
			value = strings.ReplaceAll(value, ",", `\,`)
		}
		out.WriteString(value)
	}
	return out.String() + t.tail
}

// skeleton is the template's own text, with a digit in place of each variable.
func (t *template) skeleton() string {
	var out strings.Builder
	for _, p := range t.parts {
		out.WriteString(p.text + "0")
	}
	return out.String() + t.tail
}
