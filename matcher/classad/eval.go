package classad

import "slices"

// evaluator is the state of one evaluation. It stays on the stack as long as
// no pointer to it passes through a function value or an interface.
type evaluator struct {
	ads        [2]*Ad
	steps      int // left to spend; negative once any limit is passed
	depth      int
	draws      uint64 // calls of random so far
	references int
	active     [maxReferences]*attribute
}

// place is where an expression stands, which decides what its names mean.
type place struct {
	side   int // the index in ads of MY
	inside *nest
}

// nest is a nested ad that encloses an expression.
type nest struct {
	ad    *Ad
	outer *nest
}

// spend charges for work and reports whether the evaluation may go on.
func (ev *evaluator) spend(steps int) bool {
	if steps > ev.steps {
		ev.steps = -1
		return false
	}
	ev.steps -= steps
	return true
}

func (ev *evaluator) spendBytes(bytes int) bool { return ev.spend(bytes / bytesPerStep) }

func (ev *evaluator) abort() Value {
	ev.steps = -1
	return errorValue
}

// made charges for a new value and holds it to the limits.
func (ev *evaluator) made(v Value) Value {
	tooDeep := v.isCompound() && v.depth >= maxParseDepth
	if v.size() > maxValueBytes || tooDeep || !ev.spendBytes(v.size()) {
		return ev.abort()
	}
	return v
}

func (ev *evaluator) eval(n *node, at place) Value {
	if ev.steps <= 0 || ev.depth == maxEvalDepth {
		return ev.abort()
	}
	ev.steps--
	switch n.form {
	case formLiteral:
		return n.value
	case formReference:
		return ev.reference(n.scope, n.name, at)
	}
	ev.depth++
	v := ev.composite(n, at)
	ev.depth--
	return v
}

func (ev *evaluator) composite(n *node, at place) Value {
	switch n.form {
	case formChain:
		return ev.chain(n, at)
	case formCall:
		return ev.call(n, at)
	case formUnary:
		return unary(n.ops[0], ev.eval(n.args[0], at))
	case formConditional:
		return ev.conditional(n.args, at)
	case formSelect:
		return ev.selectField(ev.eval(n.args[0], at), n.name)
	case formSubscript:
		return ev.subscript(ev.eval(n.args[0], at), ev.eval(n.args[1], at))
	case formLookup:
		key := ev.eval(n.args[0], at)
		if key.Kind() != KindString {
			return mismatch(key)
		}
		return ev.reference(n.scope, key.text, at)
	case formList:
		if n.value.Kind() == KindList {
			return n.value
		}
		return ev.made(listOf(ev.evalAll(n.args, at)))
	}
	return ev.record(n.record, at)
}

// mismatch is the result of an operation on a value of the wrong type.
func mismatch(v Value) Value {
	if v.Kind() == KindUndefined {
		return v
	}
	return errorValue
}

func (ev *evaluator) evalAll(nodes []*node, at place) []Value {
	if !ev.spend(len(nodes)) {
		return nil
	}
	values := make([]Value, len(nodes))
	for i, n := range nodes {
		values[i] = ev.eval(n, at)
	}
	return values
}

func (ev *evaluator) chain(n *node, at place) Value {
	v := ev.eval(n.args[0], at)
	rest := n.args[1:]
	switch n.ops[0] {
	case opAnd:
		return ev.logical(false, v, rest, at)
	case opOr:
		return ev.logical(true, v, rest, at)
	case opElvis:
		for i := 0; i < len(rest) && v.Kind() == KindUndefined; i++ {
			v = ev.eval(rest[i], at)
		}
		return v
	}
	for i, op := range n.ops {
		operand := ev.eval(rest[i], at)
		if !ev.spendBytes(min(v.size(), operand.size())) {
			return errorValue
		}
		v = binary(op, v, operand)
	}
	return v
}

// logical evaluates && or ||, which the first error or decisive operand ends.
func (ev *evaluator) logical(decisive bool, v Value, rest []*node, at place) Value {
	result := Bool(!decisive)
	for {
		v = v.truth()
		switch {
		case v.Kind() == KindUndefined:
			result = v
		case v.Kind() == KindError, (v.bits != 0) == decisive:
			return v
		}
		if len(rest) == 0 {
			return result
		}
		v = ev.eval(rest[0], at)
		rest = rest[1:]
	}
}

func (ev *evaluator) conditional(args []*node, at place) Value {
	switch condition := ev.eval(args[0], at).truth(); {
	case condition.isAbsent():
		return condition
	case condition.bits != 0:
		return ev.eval(args[1], at)
	}
	return ev.eval(args[2], at)
}

func (ev *evaluator) reference(in scope, name string, at place) Value {
	attr, home := ev.resolve(in, name, at)
	if attr == nil {
		return undefinedValue
	}
	return ev.attribute(attr, home)
}

// resolve finds an attribute and the place where its own expression stands.
func (ev *evaluator) resolve(in scope, name string, at place) (*attribute, place) {
	if in == scopeAny {
		for n := at.inside; n != nil && ev.spend(1); n = n.outer {
			if attr := ev.find(n.ad, name); attr != nil {
				return attr, place{at.side, n}
			}
		}
	}
	if in != scopeTarget {
		if attr := ev.find(ev.ads[at.side], name); attr != nil || in == scopeMy {
			return attr, place{side: at.side}
		}
	}
	return ev.find(ev.ads[1-at.side], name), place{side: 1 - at.side}
}

func (ev *evaluator) find(ad *Ad, name string) *attribute {
	if ad == nil || !ev.spend(scanSteps(len(ad.attributes), name)) {
		return nil
	}
	return ad.find(name)
}

// scanSteps is the cost of looking for a name among count others.
func scanSteps(count int, name string) int { return count * (1 + len(name)/bytesPerStep) / 8 }

func (ev *evaluator) attribute(attr *attribute, home place) Value {
	switch {
	case attr.expr == nil:
		return attr.value
	case slices.Contains(ev.active[:ev.references], attr):
		return errorValue
	case ev.references == maxReferences:
		return ev.abort()
	}
	ev.active[ev.references] = attr
	ev.references++
	v := ev.eval(attr.expr, home)
	ev.references--
	return v
}

// record evaluates every attribute of a nested ad at once, so that the value
// holds on to no Ad that its owner may change.
func (ev *evaluator) record(ad *Ad, at place) Value {
	if !ev.spend(1 + len(ad.attributes)) {
		return errorValue
	}
	at.inside = &nest{ad: ad, outer: at.inside}
	names := make([]string, len(ad.attributes))
	items := make([]Value, len(ad.attributes))
	for i := range ad.attributes {
		names[i] = ad.attributes[i].name
		items[i] = ev.attribute(&ad.attributes[i], at)
	}
	return ev.made(compoundOf(KindClassAd, names, items))
}

// selectField takes an attribute from an ad, or from each ad of a list.
func (ev *evaluator) selectField(from Value, name string) Value {
	switch {
	case from.Kind() == KindClassAd && ev.spend(scanSteps(len(from.names), name)):
		v, _ := from.field(name)
		return v
	case from.Kind() == KindList && ev.spend(len(from.items)):
		items := make([]Value, len(from.items))
		for i, item := range from.items {
			items[i] = ev.selectField(item, name)
		}
		return ev.made(listOf(items))
	}
	return mismatch(from)
}

func (ev *evaluator) subscript(from, key Value) Value {
	switch {
	case from.Kind() == KindError || key.Kind() == KindError:
		return errorValue
	case from.Kind() == KindUndefined || key.Kind() == KindUndefined:
		return undefinedValue
	case from.Kind() == KindList && key.Kind() == KindInteger:
		if key.bits >= 0 && key.bits < int64(len(from.items)) {
			return from.items[key.bits]
		}
	case from.Kind() == KindClassAd && key.Kind() == KindString && ev.spend(scanSteps(len(from.names), key.text)):
		if v, ok := from.field(key.text); ok {
			return v
		}
	}
	return errorValue
}
