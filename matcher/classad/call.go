package classad

import "strings"

const (
	clockAttribute = "CurrentTime"
	seedAttribute  = "Name"

	// Functions split, sort and convert, which costs more than to copy.
	argumentBytesPerStep = 4
)

func (ev *evaluator) call(n *node, at place) Value {
	f := n.function
	switch f.special {
	case specialIf:
		return ev.conditional(n.args, at)
	case specialUnparse:
		return ev.unparse(n.args[0], at)
	case specialEachContext, specialCountMatches:
		return ev.inEachContext(n, at)
	case specialConcat:
		return ev.concat("", ev.evalAll(n.args, at), false)
	case specialJoin:
		return ev.join(ev.evalAll(n.args, at))
	}

	a := arguments{count: len(n.args)}
	for i, arg := range n.args {
		a.at[i] = ev.eval(arg, at)
	}
	if f.special == specialClock && a.count == 0 {
		a.at[0] = ev.reference(scopeAny, clockAttribute, place{side: at.side})
		a.count = 1
	}
	if result, ok := ev.admit(f, &a); !ok {
		return result
	}

	switch f.special {
	case specialEval:
		return ev.evalText(a.at[0], at)
	case specialRandom:
		return ev.random(a)
	case specialPattern:
		return ev.applyPattern(n, a)
	}
	return ev.made(f.apply(a))
}

// admit charges for the arguments and holds them to f's types. If they do not
// fit, it returns the result of the call.
func (ev *evaluator) admit(f *function, a *arguments) (result Value, ok bool) {
	ok = true
	for i := range a.count {
		v := &a.at[i]
		if !ev.spend(1 + v.size()/argumentBytesPerStep) {
			return errorValue, false
		}
		want := f.types[i]
		if v.hasType(want) {
			continue
		}
		switch {
		case want == 't' && !v.isAbsent():
			*v = String(v.toText())
		case v.Kind() == KindUndefined && f.passesUndefined:
			ok = false
		default:
			return errorValue, false
		}
	}
	return undefinedValue, ok
}

// hasType says whether v fits a letter of function.types as it is, with no conversion.
func (v Value) hasType(letter byte) bool {
	switch letter {
	case 'v':
		return !v.isAbsent()
	case 's':
		return v.Kind() == KindString
	case 'i':
		return v.Kind() == KindInteger
	case 'l':
		return v.Kind() == KindList
	}
	return letter == '*'
}

func (ev *evaluator) evalText(v Value, at place) Value {
	const stepsPerByte = 4
	const stepsPerMessage = 1000
	if v.Kind() != KindString {
		return v
	}
	if !ev.spend(stepsPerByte * len(v.text)) {
		return errorValue
	}
	root, patternSize, err := parse(v.text)
	ev.spend(stepsPerCompiledState * patternSize)
	if err != nil {
		ev.spend(stepsPerMessage)
		return errorValue
	}
	return ev.eval(root, at)
}

func (ev *evaluator) unparse(reference *node, at place) Value {
	if reference.form != formReference {
		return errorValue
	}
	var text string
	if attr, _ := ev.resolve(reference.scope, reference.name, at); attr != nil && attr.expr != nil {
		text = newExpr(attr.expr).text
	} else if attr != nil {
		text = attr.value.String()
	}
	ev.spend(len(text) / argumentBytesPerStep)
	return ev.made(String(text))
}

// inEachContext evaluates an expression inside each ad of a list.
func (ev *evaluator) inEachContext(n *node, at place) Value {
	counting := n.function.special == specialCountMatches
	contexts := ev.eval(n.args[1], at)
	if counting && contexts.Kind() == KindUndefined {
		return Int(0)
	}
	if contexts.Kind() != KindList || !ev.spend(contexts.size()/argumentBytesPerStep) {
		return errorValue
	}
	var results []Value
	var matches int64
	for _, context := range contexts.items {
		if context.Kind() != KindClassAd {
			if counting {
				continue
			}
			return errorValue
		}
		ad := &Ad{attributes: make([]attribute, len(context.names))}
		for i, name := range context.names {
			ad.attributes[i] = attribute{name: name, value: context.items[i]}
		}
		v := ev.eval(n.args[0], place{at.side, &nest{ad: ad, outer: at.inside}})
		results = append(results, v)
		if v.IsTrue() {
			matches++
		}
	}
	if counting {
		return Int(matches)
	}
	return ev.made(listOf(results))
}

func (ev *evaluator) join(values []Value) Value {
	switch {
	case len(values) == 1 && values[0].Kind() == KindList:
		return ev.concat("", values[0].items, true)
	case len(values) == 0 || values[0].Kind() != KindString:
		return errorValue
	case len(values) == 2 && values[1].Kind() == KindList:
		return ev.concat(values[0].text, values[1].items, true)
	}
	return ev.concat(values[0].text, values[1:], true)
}

func (ev *evaluator) concat(separator string, values []Value, skipUndefined bool) Value {
	var out strings.Builder
	between := ""
	for _, v := range values {
		if !ev.spend(1 + (len(between)+v.size())/argumentBytesPerStep) {
			return errorValue
		}
		if v.Kind() == KindUndefined && skipUndefined {
			continue
		}
		if v.isAbsent() {
			return errorValue
		}
		out.WriteString(between)
		out.WriteString(v.toText())
		between = separator
	}
	return ev.made(String(out.String()))
}

// random hashes the two ads' names and the number of the call, so it differs
// between pilots and between calls, yet every evaluation of a pair agrees.
func (ev *evaluator) random(a arguments) Value {
	ev.draws++
	state := mix(ev.draws)
	for _, ad := range ev.ads {
		if attr := ev.find(ad, seedAttribute); attr != nil && ev.spend(len(attr.value.text)/argumentBytesPerStep) {
			for i := range len(attr.value.text) {
				state = mix(state ^ uint64(attr.value.text[i]))
			}
		}
	}
	fraction := float64(state>>11) / (1 << 53)
	switch bound := a.at[0]; {
	case a.count == 0:
		return Real(fraction)
	case bound.Kind() == KindInteger && bound.bits > 0:
		return Int(int64(state % uint64(bound.bits)))
	case bound.Kind() == KindReal && bound.float() > 0:
		return Real(fraction * bound.float())
	}
	return errorValue
}

// mix is one round of SplitMix64.
func mix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
