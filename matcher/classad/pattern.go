package classad

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"strings"
	"unicode/utf8"
)

// A pattern's size is about the number of states of its automaton.
const (
	maxPatternSize        = 10_000
	maxPatternTotal       = 50_000 // in one expression
	stepsPerCompiledState = 8
	stateBytesPerStep     = 8
)

var errPatternSize = fmt.Errorf("it has more than %d states", maxPatternSize)

type pattern struct {
	*regexp.Regexp
	size int
}

func hasOption(options string, letter byte) bool {
	return strings.IndexByte(options, letter) >= 0 || strings.IndexByte(options, upper(letter)) >= 0
}

func compilePattern(source, options string) (*pattern, error) {
	for _, flag := range []byte("ims") {
		if hasOption(options, flag) {
			source = "(?" + string(flag) + ")" + source
		}
	}
	size := unicodeSize(source)
	if size > maxPatternSize || len(source) > maxPatternSize {
		return nil, errPatternSize
	}
	tree, err := syntax.Parse(source, syntax.Perl)
	if err != nil {
		return nil, explainPattern(err)
	}
	size += max(len(source), countStates(tree))
	if size > maxPatternSize {
		return nil, errPatternSize
	}
	compiled, err := regexp.Compile(source)
	if err != nil {
		return nil, explainPattern(err)
	}
	return &pattern{compiled, size}, nil
}

// unicodeSize weighs what is short to write but slow to parse: a named class
// is a long table, and a range that ignores case is walked rune by rune.
func unicodeSize(source string) int {
	const perClass, perRange = 200, 2000
	size := perClass * (strings.Count(source, `\p`) + strings.Count(source, `\P`))
	if strings.Contains(source, "(?") {
		for _, after := range strings.Split(source, "-")[1:] {
			if r, _ := utf8.DecodeRuneInString(after); r >= 0x800 && after != "" || strings.HasPrefix(after, `\x{`) {
				size += perRange
			}
		}
	}
	return size
}

func countStates(tree *syntax.Regexp) int {
	states := 1
	if tree.Op == syntax.OpLiteral {
		states = len(tree.Rune)
	}
	for _, sub := range tree.Sub {
		states += countStates(sub)
	}
	if tree.Op == syntax.OpRepeat {
		states *= max(1, tree.Min, tree.Max)
	}
	return min(states, maxPatternSize+1)
}

func explainPattern(err error) error {
	var bad *syntax.Error
	if !errors.As(err, &bad) {
		return err
	}
	switch bad.Code {
	case syntax.ErrInvalidPerlOp, syntax.ErrInvalidNamedCapture, syntax.ErrInvalidEscape:
		return fmt.Errorf("%s at %s (the syntax is RE2: no look-around or back-references)", bad.Code, excerpt(bad.Expr))
	}
	return errors.New(bad.Code.String())
}

// searchSteps is the cost of one search in the worst case.
func (p *pattern) searchSteps(text string) int {
	return int(min(int64(p.size)*int64(len(text)+1)/stateBytesPerStep, maxSteps)) + 1
}

func (ev *evaluator) applyPattern(n *node, a arguments) Value {
	options := a.at[n.function.most-1].text
	p := n.pattern
	if p == nil {
		var err error
		if p, err = compilePattern(a.at[0].text, options); err != nil {
			ev.spend(stepsPerCompiledState * maxPatternSize)
			return errorValue
		}
		ev.spend(stepsPerCompiledState * p.size)
	}
	switch name := n.function.name; name {
	case "regexp":
		return Bool(ev.matches(p, a.at[1].text))
	case "regexpMember":
		return ev.matchesItem(p, a.at[1].items)
	case "stringList_regexpMember":
		l := a.stringList(1, 2)
		for item := l.next(); item != ""; item = l.next() {
			if ev.matches(p, item) {
				return Bool(true)
			}
		}
		return Bool(false)
	default:
		full := name != "regexps" || hasOption(options, 'f')
		global := name == "replaceAll" || hasOption(options, 'g')
		return ev.substitute(p, a.at[1].text, a.at[2].text, full, global)
	}
}

func (ev *evaluator) matches(p *pattern, text string) bool {
	return ev.spend(p.searchSteps(text)) && p.MatchString(text)
}

func (ev *evaluator) matchesItem(p *pattern, items []Value) Value {
	result := Bool(false)
	for _, item := range items {
		switch {
		case item.Kind() == KindUndefined:
			result = item
		case item.Kind() != KindString:
			return errorValue
		case ev.matches(p, item.text):
			return Bool(true)
		}
	}
	return result
}

// substitute expands the template for the first match or, if global, for each.
// With full, the text around the matches is kept.
func (ev *evaluator) substitute(p *pattern, text, template string, full, global bool) Value {
	// Each search may read all the text, and copies its groups as it goes.
	searchSteps := p.searchSteps(text) * (1 + p.NumSubexp()/16)
	if !ev.spend(searchSteps) {
		return errorValue
	}
	limit := 1
	if global {
		limit += ev.steps / searchSteps
	}
	matches := p.FindAllStringSubmatchIndex(text, limit)
	if global && !ev.spend(len(matches)*searchSteps) {
		return errorValue
	}

	var out []byte
	end := 0
	for _, match := range matches {
		if !ev.spend(len(template) / argumentBytesPerStep) {
			return errorValue
		}
		if full {
			out = append(out, text[end:match[0]]...)
		}
		end = match[1]
		for i := 0; i < len(template); i++ {
			if template[i] != '\\' || i+1 == len(template) || !isDigit(template[i+1]) {
				out = append(out, template[i])
				continue
			}
			i++
			switch group := 2 * int(template[i]-'0'); {
			case group >= len(match):
				return errorValue
			case match[group] >= 0 && ev.spendBytes(match[group+1]-match[group]):
				out = append(out, text[match[group]:match[group+1]]...)
			}
			if len(out) > maxValueBytes {
				return ev.abort()
			}
		}
	}
	if full {
		out = append(out, text[end:]...)
	}
	return ev.made(String(string(out)))
}
