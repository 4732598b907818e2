package classad

import (
	"slices"
	"strings"
)

func membership(op operator) func(arguments) Value {
	return func(a arguments) Value { return search(op, a.at[1].items, a.at[0], true) }
}

// quantifier makes anyCompare, which looks for an item that passes, or
// allCompare, which looks for one that does not.
func quantifier(wanted bool) func(arguments) Value {
	return func(a arguments) Value {
		op, ok := operatorNamed(a.at[0].text, levelEquality)
		if !ok {
			op, ok = operatorNamed(a.at[0].text, levelOrder)
		}
		if !ok {
			return errorValue
		}
		return search(op, a.at[1].items, a.at[2], wanted)
	}
}

// search returns wanted if "item op v" is that for some item, or else its opposite.
func search(op operator, items []Value, v Value, wanted bool) Value {
	if v.isCompound() {
		return errorValue
	}
	if v.isAbsent() && op != opIs && op != opIsnt {
		return v
	}
	for _, item := range items {
		if binary(op, item, v).IsTrue() == wanted {
			return Bool(wanted)
		}
	}
	return Bool(!wanted)
}

func overList(result func(summary) Value) func(arguments) Value {
	return func(a arguments) Value {
		var s summary
		for _, item := range a.at[0].items {
			if item.Kind() != KindUndefined {
				s = s.add(item)
			}
		}
		if s.count == 0 && len(a.at[0].items) > 0 {
			return undefinedValue
		}
		return result(s)
	}
}

// stringList walks the items of a string such as "a, b, c". Items lose their
// outer blanks, and empty ones do not count.
type stringList struct {
	rest       string
	delimiters [4]uint64
}

func newStringList(text, delimiters string) stringList {
	l := stringList{rest: text}
	for i := range len(delimiters) {
		l.delimiters[delimiters[i]/64] |= 1 << (delimiters[i] % 64)
	}
	return l
}

// stringList reads one argument as a list, and another, if it was given, as
// the delimiters.
func (a *arguments) stringList(text, delimiters int) stringList {
	if delimiters < a.count {
		return newStringList(a.at[text].text, a.at[delimiters].text)
	}
	return newStringList(a.at[text].text, ", ")
}

// next returns "" after the last item.
func (l *stringList) next() string {
	for l.rest != "" {
		length := span(l.rest, func(c byte) bool { return l.delimiters[c/64]>>(c%64)&1 == 0 })
		item := strings.Trim(l.rest[:length], whitespace)
		l.rest = l.rest[min(length+1, len(l.rest)):]
		if item != "" {
			return item
		}
	}
	return ""
}

func stringListSize(a arguments) Value {
	count := int64(0)
	for l := a.stringList(0, 1); l.next() != ""; {
		count++
	}
	return Int(count)
}

func overStringList(result func(summary) Value) func(arguments) Value {
	return func(a arguments) Value {
		var s summary
		l := a.stringList(0, 1)
		for item := l.next(); item != ""; item = l.next() {
			number, rest := leadingNumber(item)
			if rest != "" {
				return errorValue
			}
			s = s.add(number)
		}
		return result(s)
	}
}

func stringListMember(order func(a, b string) int) func(arguments) Value {
	return func(a arguments) Value {
		l := a.stringList(1, 2)
		for item := l.next(); item != ""; item = l.next() {
			if order(item, a.at[0].text) == 0 {
				return Bool(true)
			}
		}
		return Bool(false)
	}
}

// overlap counts the items of the first list that the second has and lacks.
func overlap(a arguments, order func(a, b string) int) (shared, missing int) {
	sorted := make([]string, 0, 16)
	l := a.stringList(1, 2)
	for item := l.next(); item != ""; item = l.next() {
		sorted = append(sorted, item)
	}
	slices.SortFunc(sorted, order)
	l = a.stringList(0, 2)
	for item := l.next(); item != ""; item = l.next() {
		if _, found := slices.BinarySearchFunc(sorted, item, order); found {
			shared++
		} else {
			missing++
		}
	}
	return shared, missing
}

func stringListsIntersect(a arguments) Value {
	shared, _ := overlap(a, strings.Compare)
	return Bool(shared > 0)
}

func stringListSubset(order func(a, b string) int) func(arguments) Value {
	return func(a arguments) Value {
		part := a.at[0].Kind()
		whole := a.at[1].Kind()
		switch {
		case part != KindString && part != KindUndefined, whole != KindString && whole != KindUndefined:
			return errorValue
		case whole == KindUndefined && part == KindUndefined:
			return undefinedValue
		case whole == KindUndefined:
			return Bool(false)
		}
		_, missing := overlap(a, order)
		return Bool(missing == 0)
	}
}
