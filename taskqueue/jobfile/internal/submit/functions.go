package submit

import (
	"fmt"
	"math/rand/v2"
	"path"
	"regexp"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/expr"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// call evaluates $NAME(body). It reports false if there is no such function.
func (p *parser) call(name, body string, at source.Pos) (string, bool) {
	options, isPath := strings.CutPrefix(name, "F")
	isPath = isPath && strings.Trim(options, "fpduwnxbqa") == ""
	switch name {
	case "DIRNAME":
		options = "p"
		isPath = true
	case "BASENAME":
		options = "nx"
		isPath = true
	case "ENV", "INT", "REAL", "STRING", "EVAL", "SUBSTR", "CHOICE", "RANDOM_CHOICE", "RANDOM_INTEGER": // not about paths
	default:
		if !isPath {
			return "", false
		}
	}
	if name == "ENV" {
		return p.env(p.expand(body, at), at), true
	}
	c := call{p, name, splitArguments(p.expand(body, at)), at}
	if name != "RANDOM_CHOICE" && name != "RANDOM_INTEGER" {
		p.mustSpellOut = p.mustSpellOut || strings.Contains(strings.Join(c.args, "")+c.text(0), fold.Counter)
	} else {
		p.mustSpellOut = true // each task draws for itself
	}
	if isPath {
		return c.pathParts(options), true
	}
	return c.evaluate(), true
}

func (p *parser) env(body string, at source.Pos) string {
	name, fallback, hasFallback := strings.Cut(body, ":")
	p.mustSpellOut = p.mustSpellOut || strings.Contains(name, fold.Counter)
	if value, ok := p.session.Getenv(name); ok {
		return value
	}
	if hasFallback {
		return fallback
	}
	p.session.Warnf(at, "the environment has no %s, so $ENV(%[1]s) is the word UNDEFINED", name)
	return "UNDEFINED"
}

// splitArguments cuts at the commas outside quotes and parentheses.
func splitArguments(body string) []string {
	var args []string
	depth := 0
	start := 0
	quoted := false
	for i := range len(body) {
		switch c := body[i]; {
		case c == '"':
			quoted = !quoted
		case quoted:
			continue
		case c == '(' || c == '{':
			depth++
		case c == ')' || c == '}':
			depth--
		case c == ',' && depth == 0:
			args = append(args, strings.TrimSpace(body[start:i]))
			start = i + 1
		}
	}
	return append(args, strings.TrimSpace(body[start:]))
}

type call struct {
	*parser
	name string
	args []string
	at   source.Pos
}

// text returns an argument, or the value of the macro that it names.
func (c call) text(i int) string {
	if i >= len(c.args) {
		c.fail(c.at, "$%s needs more arguments", c.name)
		return ""
	}
	if value, ok := c.lookup(c.args[i], c.at); ok {
		c.mustSpellOut = c.mustSpellOut || strings.Contains(value, fold.Counter)
		return value
	}
	return c.args[i]
}

func (c call) number(i int) float64 {
	text := c.text(i)
	c.limit(c.at, 0, 20*len(text))
	n, err := expr.Number(text, nil)
	if err != nil {
		c.fail(c.at, "$%s: %v", c.name, err)
	}
	return n
}

var verb = regexp.MustCompile(`^((?:[^%]|%%)*%[-+ 0#]*\d{0,3}(?:\.\d{0,3})?)l{0,2}([diuxXoeEfgGs])((?:[^%]|%%)*)$`)

// format prints a value with the call's second argument, which is a format of C.
func (c call) format(fallback string, number float64, text string) string {
	if len(c.args) > 1 {
		fallback = unquote(strings.Join(c.args[1:], ","))
	}
	m := verb.FindStringSubmatch(fallback)
	switch {
	case m == nil || (m[2] == "s") != (c.name == "STRING"):
		c.fail(c.at, "$%s: %.40q is not a format for it, such as %%04d", c.name, fallback)
		return ""
	case m[2] == "s":
		return fmt.Sprintf(m[1]+"s"+m[3], text)
	case strings.Contains("diu", m[2]):
		return fmt.Sprintf(m[1]+"d"+m[3], int64(number))
	case strings.Contains("xXo", m[2]):
		return fmt.Sprintf(m[1]+m[2]+m[3], int64(number))
	case strings.Contains("gG", m[2]) && !strings.Contains(m[1][strings.LastIndexByte(m[1], '%'):], "."):
		m[1] += ".6" // C's default
	}
	return fmt.Sprintf(m[1]+m[2]+m[3], number)
}

func (c call) evaluate() string {
	switch c.name {
	case "INT":
		return c.format("%d", float64(int64(c.number(0))), "")
	case "REAL":
		return c.format("%.16G", c.number(0), "")
	case "STRING", "EVAL":
		text := c.text(0)
		c.limit(c.at, 0, 1000+20*len(text))
		v, err := expr.Eval(text, nil)
		if s, ok := v.Text(); ok {
			text = s
		} else if err == nil && c.name == "EVAL" {
			text = v.String()
		}
		if c.name == "EVAL" {
			return text
		}
		return c.format("%s", 0, text)
	case "SUBSTR":
		return c.substring()
	case "CHOICE":
		index := int(c.number(0))
		items := c.args[1:]
		if len(items) == 1 {
			items = splitArguments(c.text(1))
		}
		if index < 0 || index >= len(items) {
			c.fail(c.at, "$CHOICE: the list has no item %d", index)
			return ""
		}
		return items[index]
	case "RANDOM_CHOICE":
		return c.args[rand.IntN(len(c.args))]
	}
	low := int64(c.number(0))
	high := int64(c.number(1))
	step := int64(1)
	if len(c.args) > 2 {
		step = int64(c.number(2))
	}
	if high < low || step < 1 {
		c.fail(c.at, "$RANDOM_INTEGER takes the lowest value, the highest, and a positive step")
		return ""
	}
	return fmt.Sprint(low + step*rand.Int64N((high-low)/step+1))
}

func (c call) substring() string {
	text := []rune(c.text(0))
	start := int(c.number(1))
	if start < 0 {
		start += len(text)
	}
	text = text[min(max(start, 0), len(text)):]
	if len(c.args) > 2 {
		length := int(c.number(2))
		if length < 0 {
			length += len(text)
		}
		text = text[:min(max(length, 0), len(text))]
	}
	return string(text)
}

// pathParts evaluates $F, whose letters choose parts of a path.
func (c call) pathParts(options string) string {
	has := func(letters string) bool { return strings.ContainsAny(options, letters) }
	text := unquote(c.text(0))
	if has("f") {
		text = c.session.Local(source.Join(c.Dir, text))
	}
	if has("u") {
		text = strings.ReplaceAll(text, `\`, "/")
	}
	if has("pdnx") {
		dir, file := path.Split(text)
		ext := path.Ext(file)
		text = ""
		if has("p") {
			text = dir
		} else if has("d") && dir != "" {
			text = path.Base(dir) + "/"
		}
		if has("b") && !has("nx") {
			text = strings.TrimSuffix(text, "/")
		}
		if has("n") {
			text += strings.TrimSuffix(file, ext)
		} else if has("b") {
			ext = strings.TrimPrefix(ext, ".")
		}
		if has("x") {
			text += ext
		}
	}
	if has("w") {
		text = strings.ReplaceAll(text, "/", `\`)
	}
	switch {
	case has("q") && has("a"):
		return "'" + text + "'"
	case has("q"):
		return `"` + text + `"`
	}
	return text
}
