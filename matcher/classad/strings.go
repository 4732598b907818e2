package classad

import (
	"cmp"
	"strings"
)

// toText is the function string: a string or a time without its quotes, and
// all else as source text.
func (v Value) toText() string {
	switch {
	case v.Kind() == KindString:
		return v.text
	case v.isTime():
		return v.timeText()
	}
	return v.String()
}

func sizeOf(a arguments) Value {
	switch v := a.at[0]; v.Kind() {
	case KindString:
		return Int(int64(len(v.text)))
	case KindList, KindClassAd:
		return Int(int64(len(v.items)))
	}
	return errorValue
}

func substring(a arguments) Value {
	text := a.at[0].text
	// A negative number counts from the end.
	position := func(i int64) int64 {
		if i < 0 {
			i += int64(len(text))
		}
		return min(max(i, 0), int64(len(text)))
	}
	text = text[position(a.at[1].bits):]
	if a.count == 3 {
		text = text[:position(a.at[2].bits)]
	}
	return String(text)
}

func changeCase(change func(byte) byte) func(arguments) Value {
	return func(a arguments) Value { return String(mapBytes(a.at[0].text, change)) }
}

func ordering(order func(a, b string) int) func(arguments) Value {
	return func(a arguments) Value { return Int(int64(cmp.Compare(order(a.at[0].text, a.at[1].text), 0))) }
}

func split(a arguments) Value {
	l := newStringList(a.at[0].text, whitespace)
	if a.count == 2 {
		l = a.stringList(0, 1)
	}
	var items []Value
	// One item more than fits is enough for the caller to refuse the list.
	for item := l.next(); item != "" && len(items) <= maxValueBytes/bytesPerStep; item = l.next() {
		items = append(items, String(item))
	}
	return listOf(items)
}

// splitAtSign splits a name at its first @ into a list of two. A name without
// one becomes the item whose index is alone, and the other is empty.
func splitAtSign(alone int) func(arguments) Value {
	return func(a arguments) Value {
		before, after, found := strings.Cut(a.at[0].text, "@")
		if !found && alone == 1 {
			before, after = after, before
		}
		return listOf([]Value{String(before), String(after)})
	}
}

func versionTest(name string, op operator) function {
	return function{name: name, parameters: "a, b", types: "tt", passesUndefined: true, apply: func(a arguments) Value {
		return compare(op, Int(int64(compareVersions(a.at[0].text, a.at[1].text))), Int(0))
	}}
}

func versionInRange(a arguments) Value {
	version := a.at[0].text
	return Bool(compareVersions(a.at[1].text, version) <= 0 && compareVersions(version, a.at[2].text) <= 0)
}

// compareVersions orders by bytes, unless the first difference lies in a run
// of digits. Then the numbers decide, and one with leading zeros is a
// fraction: 000, 00, 01, 010, 09, 0, 1, 9, 10.
func compareVersions(a, b string) int {
	start := 0
	for start < min(len(a), len(b)) && a[start] == b[start] {
		start++
	}
	for start > 0 && isDigit(a[start-1]) {
		start--
	}
	a = a[start:]
	b = b[start:]
	x := a[:span(a, isDigit)]
	y := b[:span(b, isDigit)]
	if x == "" || y == "" || x == y {
		return strings.Compare(a, b)
	}
	zeros := func(digits string) int {
		if digits == "0" {
			return 0
		}
		return len(digits) - len(strings.TrimLeft(digits, "0"))
	}
	if zeros(x)+zeros(y) > 0 {
		return cmp.Or(zeros(y)-zeros(x), strings.Compare(x, y))
	}
	return cmp.Or(len(x)-len(y), strings.Compare(x, y))
}
