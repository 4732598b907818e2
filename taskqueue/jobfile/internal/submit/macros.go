package submit

import (
	"os"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/spelling"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

const (
	maxMacroDepth = 64
	maxValueBytes = 8 << 20
	// functionLetters may stand between a dollar sign and its parenthesis, as in $RANDOM_CHOICE(a, b).
	functionLetters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_"
)

// macro is one definition. Commands are macros too.
type macro struct {
	name    string // as written
	value   string
	at      source.Pos
	caveat  string
	literal bool // its value is not expanded
	used    bool
	queued  bool // it was in force at a queue statement
	fromDAG bool

	mentioned  bool // another definition refers to it
	mentionsAt int  // the number of definitions when that was worked out
}

// canonical returns the key of a name: lower case, and with my. for +.
func canonical(name string) string {
	key := strings.ToLower(name)
	if attribute, ok := strings.CutPrefix(key, "+"); ok {
		return "my." + attribute
	}
	return key
}

func (p *parser) defineAll(macros []Macro) {
	for _, given := range macros {
		m := p.define(given.Name, given.Value, given.At)
		m.caveat = given.Caveat
		m.fromDAG = true
		m.queued = true
		m.used = given.At.Line == 0
	}
}

// define sets a macro. Its value is expanded when it is used, except for its
// own name, which stands for the value that it had before.
func (p *parser) define(name, value string, at source.Pos) *macro {
	key := canonical(name)
	var out strings.Builder
	for {
		start := strings.Index(value, "$(")
		if start < 0 || p.err != nil {
			break
		}
		out.WriteString(value[:start])
		value = value[start:]
		if !startsWithReference(value, name) {
			out.WriteString("$(")
			value = value[2:]
			continue
		}
		end := closing(value, 1)
		_, before, _ := strings.Cut(value[:end], ":")
		if old := p.macros[key]; old != nil {
			before = old.value
			old.used = true
		}
		out.WriteString(before)
		value = value[end+1:]
		p.limit(at, out.Len(), len(before))
	}
	m := &macro{name: name, value: out.String() + value, at: at}
	p.macros[key] = m
	p.defined = append(p.defined, m)
	return m
}

// startsWithReference says whether text, which starts with $(, goes on as $(name) or $(name:default).
func startsWithReference(text, name string) bool {
	after := len("$(") + len(name)
	if len(text) <= after || !strings.EqualFold(text[len("$("):after], name) {
		return false
	}
	return strings.ContainsRune(":)", rune(text[after])) && closing(text, 1) >= 0
}

// limit bounds the size of a value that is being expanded, and counts the work done on it.
func (p *parser) limit(at source.Pos, size, work int) {
	if size > maxValueBytes {
		p.fail(at, "the value grows past %d MiB as its macros are expanded", maxValueBytes>>20)
	}
	p.keep(p.session.Spend(at, 16+work))
}

// closing returns the position of the parenthesis that closes the one at open, or -1.
func closing(text string, open int) int {
	depth := 0
	for i := open; i < len(text); i++ {
		switch text[i] {
		case '(':
			depth++
		case ')':
			depth--
			if depth == 0 {
				return i
			}
		}
	}
	return -1
}

func isMacroName(text string) bool {
	return text != "" && strings.Trim(strings.ToLower(text), "abcdefghijklmnopqrstuvwxyz0123456789_.+") == ""
}

// expand replaces the macros and functions in text. It leaves $$(...) alone.
func (p *parser) expand(text string, at source.Pos) string {
	if !strings.Contains(text, "$") {
		return text
	}
	p.depth++
	if p.depth > maxMacroDepth {
		p.fail(at, "macros refer to each other in a circle, or nest more than %d deep", maxMacroDepth)
	}
	defer func() { p.depth-- }()
	var out strings.Builder
	for p.err == nil {
		start := strings.IndexByte(text, '$')
		if start < 0 {
			break
		}
		out.WriteString(text[:start])
		text = text[start:]
		value, length := p.reference(text, at)
		out.WriteString(value)
		text = text[length:]
		p.limit(at, out.Len(), len(value))
	}
	return out.String() + text
}

// reference returns what the start of text, which is a dollar sign, stands for and how long it is.
func (p *parser) reference(text string, at source.Pos) (value string, length int) {
	if strings.HasPrefix(text, "$$(") {
		return "$$(", 3
	}
	open := len(text) - len(strings.TrimLeft(text[1:], functionLetters))
	if open == len(text) || text[open] != '(' {
		return "$", 1
	}
	end := closing(text, open)
	if end < 0 {
		p.limit(at, 0, len(text))
		return "$", 1
	}
	p.limit(at, 0, end)
	body := text[open+1 : end]
	if open > 1 {
		if value, ok := p.call(text[1:open], body, at); ok {
			return value, end + 1
		}
		return "$", 1
	}
	name, fallback, hasFallback := strings.Cut(body, ":")
	name = p.expand(name, at)
	if !isMacroName(name) {
		return "$", 1
	}
	value, defined := p.lookup(name, at)
	if value == "" && hasFallback {
		value = p.expand(fallback, at)
	} else if !defined && !p.quiet {
		p.warnOfUndefined(name, at)
	}
	return value, end + 1
}

// lookup returns the expanded value of a macro.
func (p *parser) lookup(name string, at source.Pos) (string, bool) {
	key := canonical(name)
	if value, ok := p.live[key]; ok {
		namesCluster := key == "cluster" || key == "clusterid" || key == "jobid"
		if namesCluster && !p.Totals.warnedOfCluster {
			p.Totals.warnedOfCluster = true
			p.session.Warnf(at, "$(%s) does not change from one submission to the next, so files named with it are overwritten", name)
		}
		return value, true
	}
	m := p.macros[key]
	if m == nil {
		return "", false
	}
	m.used = true
	if m.caveat != "" {
		p.session.Warnf(at, "%s", m.caveat)
	}
	if m.literal {
		return m.value, true
	}
	if m.at.Line > 0 {
		at = m.at
	}
	return p.expand(m.value, at), true
}

func (p *parser) warnOfUndefined(name string, at source.Pos) {
	if !p.once(at, name) {
		return
	}
	known := []string{"Process", "Cluster", "ProcId", "ClusterId", "Item", "ItemIndex", "Step"}
	for _, m := range p.defined[:min(len(p.defined), 200)] {
		known = append(known, m.name)
	}
	hint := ""
	if nearest, edits := spelling.Nearest(name, append(known, p.itemNames...)); edits > 0 && edits <= (len(name)+1)/3 {
		hint = ": did you mean $(" + nearest + ")?"
	}
	p.session.Warnf(at, "$(%s) is not defined and expands to nothing%s", name, hint)
}

// once says whether this is the first time, and saves preparing the same warning for every task.
func (p *parser) once(at source.Pos, about string) bool {
	const most = 200
	key := note{at, about}
	if p.noted[key] || len(p.noted) == most {
		return false
	}
	if p.noted == nil {
		p.noted = map[note]bool{}
	}
	p.noted[key] = true
	return true
}

type note struct {
	at    source.Pos
	about string
}

func (p *parser) exists(local string) bool {
	_, err := os.Stat(p.session.Local(local))
	return err == nil
}
