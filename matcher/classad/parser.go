package classad

import (
	"math"
	"strconv"
	"strings"
)

type parser struct {
	lexer
	depth       int
	negating    bool // the current token is a number after a minus sign
	patternSize int  // of all the regular expressions compiled so far
}

// parse also returns the total size of the patterns that it compiled.
func parse(source string) (root *node, patternSize int, err error) {
	if len(source) > maxSourceBytes {
		return nil, 0, tooLong(len(source))
	}
	p := parser{lexer: lexer{source: source}}
	p.advance()
	root = p.expression()
	if p.token.kind != tokenEnd {
		p.unexpected("an operator")
	}
	return root, p.patternSize, p.err
}

func (p *parser) at(symbol string) bool {
	return p.token.kind == tokenSymbol && p.token.text == symbol
}

func (p *parser) accept(symbol string) bool {
	if !p.at(symbol) {
		return false
	}
	p.advance()
	return true
}

func (p *parser) unexpected(want string) {
	hint := ""
	switch t := p.token; {
	case p.at("="):
		hint = "; compare with ==, !=, <= or >="
	case t.kind == tokenWord && equalFold(t.text, "and"):
		hint = "; write &&"
	case t.kind == tokenWord && equalFold(t.text, "or"):
		hint = "; write ||"
	case t.kind == tokenWord && equalFold(t.text, "in"):
		hint = "; write member(VALUE, {A, B})"
	}
	p.fail(p.token.offset, "expected %s, found %s%s", want, p.token.describe(), hint)
}

// closing reads the symbol that pairs with opening.
func (p *parser) closing(symbol string, opening token) {
	if !p.accept(symbol) && p.err == nil {
		p.unexpected(strconv.Quote(symbol) + " for the " + opening.describe() + " at " + p.position(opening.offset))
	}
}

// descend counts a level of nesting. The caller restores the depth.
func (p *parser) descend() {
	p.depth++
	if p.depth > maxParseDepth {
		p.fail(p.token.offset, "the expression is nested more than %d deep", maxParseDepth)
	}
}

func (p *parser) restore(depth int) { p.depth = depth }

func (p *parser) expression() *node {
	defer p.restore(p.depth)
	p.descend()
	condition := p.chain(levelConditional + 1)
	question := p.token
	if !p.accept("?") {
		return condition
	}
	then := p.expression()
	p.closing(":", question)
	return &node{form: formConditional, args: []*node{condition, then, p.expression()}}
}

// chain reads operands joined by the binary operators of one level.
func (p *parser) chain(at level) *node {
	if at == levelUnary {
		return p.unary()
	}
	first := p.chain(at + 1)
	n := first
	for p.token.kind == tokenSymbol || p.token.kind == tokenWord {
		op, ok := operatorNamed(p.token.text, at)
		if !ok {
			break
		}
		if n == first {
			n = &node{form: formChain, args: []*node{first}}
		}
		p.advance()
		n.ops = append(n.ops, op)
		n.args = append(n.args, p.chain(at+1))
	}
	return n
}

func (p *parser) unaryOperator() (operator, bool) {
	if p.token.kind != tokenSymbol {
		return 0, false
	}
	return operatorNamed(p.token.text, levelUnary)
}

func (p *parser) unary() *node {
	op, ok := p.unaryOperator()
	if !ok {
		return p.elvis()
	}
	defer p.restore(p.depth)
	p.descend()
	p.advance()
	p.negating = op == opNegate && p.token.kind == tokenNumber
	return &node{form: formUnary, ops: []operator{op}, args: []*node{p.unary()}}
}

// elvis reads A ?: B, which binds tighter than any other operator, as in
// HTCondor. B may still have a sign.
func (p *parser) elvis() *node {
	first := p.postfix()
	if !p.at("?:") {
		return first
	}
	n := &node{form: formChain, args: []*node{first}}
	for p.accept("?:") {
		n.ops = append(n.ops, opElvis)
		if _, signed := p.unaryOperator(); signed {
			n.args = append(n.args, p.unary())
		} else {
			n.args = append(n.args, p.postfix())
		}
	}
	return n
}

func (p *parser) postfix() *node {
	defer p.restore(p.depth)
	n := p.primary()
	// (a.b).c prints as a.b.c, and so must count as deep.
	for base := n; base.form == formSelect || base.form == formSubscript; base = base.args[0] {
		p.descend()
	}
	for {
		switch opening := p.token; {
		case p.accept("."):
			n = &node{form: formSelect, args: []*node{n}, name: p.attributeName()}
		case p.accept("["):
			n = &node{form: formSubscript, args: []*node{n, p.expression()}}
			p.closing("]", opening)
		default:
			return n
		}
		p.descend()
	}
}

func (p *parser) attributeName() string {
	t := p.token
	if t.kind != tokenQuotedName && (t.kind != tokenWord || !ValidName(t.text)) {
		p.unexpected("an attribute's name")
	}
	p.advance()
	return t.text
}

func (p *parser) primary() *node {
	switch t := p.token; {
	case t.kind == tokenNumber:
		return p.number()
	case t.kind == tokenString:
		text := []byte(nil)
		for ; p.token.kind == tokenString; p.advance() {
			text = append(text, p.token.text...)
		}
		return &node{value: String(string(text))}
	case t.kind == tokenQuotedName:
		return &node{form: formReference, name: p.attributeName()}
	case t.kind == tokenWord:
		return p.word()
	case p.accept("("):
		n := p.expression()
		p.closing(")", t)
		return n
	case p.accept("{"):
		return p.list(t)
	case p.accept("["):
		return p.record(t)
	}
	p.unexpected("a value")
	return &node{}
}

func (p *parser) number() *node {
	t := p.token
	n := &node{name: t.text}
	digits := t.text
	base := 10
	if len(digits) > 2 && lower(digits[1]) == 'x' {
		digits = digits[2:]
		base = 16
	}
	if base == 10 && strings.ContainsAny(digits, ".eE") {
		f, err := strconv.ParseFloat(digits, 64)
		n.value = Real(f)
		if err != nil {
			p.fail(t.offset, "%s is too large for a real number", t.describe())
		}
	} else if p.negating && digits == "9223372036854775808" && base == 10 {
		// The least integer has no positive counterpart, but negation wraps it to itself.
		n.value = Int(math.MinInt64)
	} else {
		i, err := strconv.ParseInt(digits, base, 64)
		n.value = Int(i)
		if err != nil {
			p.fail(t.offset, "%s is too large for a 64-bit integer", t.describe())
		}
	}
	p.negating = false
	p.advance()
	return n
}

func (p *parser) word() *node {
	word := p.token
	if v, ok := keyword(word.text); ok {
		p.advance()
		return &node{value: v}
	}
	if !ValidName(word.text) {
		p.unexpected("a value")
	}
	p.advance()
	in := scopeNamed(word.text)
	opening := p.token
	switch {
	case p.accept("("):
		return p.call(word, opening)
	case in != scopeAny && p.accept("."):
		return &node{form: formReference, scope: in, name: p.attributeName()}
	case in != scopeAny && p.accept("["):
		key := p.expression()
		p.closing("]", opening)
		if key.isString() {
			return &node{form: formReference, scope: in, name: key.value.text}
		}
		return &node{form: formLookup, scope: in, args: []*node{key}}
	}
	return &node{form: formReference, name: word.text}
}

func (n *node) isString() bool { return n.form == formLiteral && n.value.Kind() == KindString }

// items reads expressions between commas, and the symbol that ends them.
func (p *parser) items(end string, opening token) []*node {
	var items []*node
	for !p.at(end) {
		items = append(items, p.expression())
		if !p.accept(",") {
			break
		}
	}
	p.closing(end, opening)
	return items
}

func (p *parser) list(opening token) *node {
	n := &node{form: formList, args: p.items("}", opening)}
	values := make([]Value, len(n.args))
	for i, item := range n.args {
		if item.form != formLiteral {
			return n
		}
		values[i] = item.value
	}
	n.value = listOf(values)
	return n
}

func (p *parser) record(opening token) *node {
	n := &node{form: formRecord, record: &Ad{}}
	// Ad.find would make a large record quadratic.
	index := map[string]int{}
	for !p.at("]") && p.token.kind != tokenEnd {
		if p.accept(";") {
			continue
		}
		name := p.attributeName()
		if !p.accept("=") {
			p.unexpected(`"=" after the attribute's name (a list is written {A, B})`)
		}
		value := p.expression()
		key := mapBytes(name, lower)
		if i, repeated := index[key]; repeated {
			n.args[i] = value
			n.record.attributes[i].expr = value
		} else {
			index[key] = len(n.args)
			n.args = append(n.args, value)
			n.record.attributes = append(n.record.attributes, attribute{name: name, expr: value})
		}
		if !p.at(";") {
			break
		}
	}
	p.closing("]", opening)
	return n
}

func (p *parser) call(name, opening token) *node {
	f := functionNamed(name.text)
	if f == nil {
		p.fail(name.offset, "unknown function %s%s", name.describe(), suggestFunction(name.text))
		return &node{}
	}
	n := &node{form: formCall, function: f, args: p.items(")", opening)}
	if len(n.args) < f.least || len(n.args) > f.most {
		p.fail(name.offset, "%s takes %s, not %d: %s(%s)", f.name, f.arity(), len(n.args), f.name, f.parameters)
	}
	if p.err == nil && f.special == specialPattern {
		p.compileAhead(n, name.offset)
	}
	return n
}

func (p *parser) compileAhead(call *node, offset int) {
	if !call.args[0].isString() {
		return
	}
	options := ""
	known := true
	if i := call.function.most - 1; i < len(call.args) {
		options = call.args[i].value.text
		known = call.args[i].isString()
	}
	source := call.args[0].value.text
	compiled, err := compilePattern(source, options)
	if err != nil {
		p.patternSize += maxPatternSize
		p.fail(offset, "%s: bad regular expression %s: %v", call.function.name, excerpt(source), err)
		return
	}
	p.patternSize += compiled.size
	if p.patternSize > maxPatternTotal {
		p.fail(offset, "the regular expressions together have more than %d states; use fewer or smaller ones", maxPatternTotal)
	}
	if known {
		call.pattern = compiled
	}
}
