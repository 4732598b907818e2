package classad

import "slices"

// Ad is a set of attributes, whose names are case-blind. The zero value is
// empty and ready for use. Any number of evaluations may read an Ad at once,
// but not while it is being set.
type Ad struct {
	// An ad has a dozen or two attributes, so a scan beats a map in both
	// time and memory.
	attributes []attribute
}

// attribute holds an expression if there is one, and otherwise a value.
type attribute struct {
	name  string
	value Value
	expr  *node
}

// Set gives an attribute a value. Replacing one does not allocate.
func (a *Ad) Set(name string, v Value) { a.put(attribute{name: name, value: v}) }

// SetExpr gives an attribute an expression, which is evaluated at each
// reference with this ad as MY. A nil expression is undefined.
func (a *Ad) SetExpr(name string, e *Expr) {
	if e == nil {
		a.Set(name, undefinedValue)
		return
	}
	a.setNode(name, e.root)
}

func (a *Ad) setNode(name string, n *node) { a.put(attribute{name: name, expr: n}) }

func (a *Ad) put(attr attribute) {
	if old := a.find(attr.name); old != nil {
		old.value = attr.value
		old.expr = attr.expr
		return
	}
	if count := len(a.attributes); count == cap(a.attributes) {
		// Doubling would waste up to half of each of many long-lived ads.
		a.attributes = append(make([]attribute, 0, count+count/4+4), a.attributes...)
	}
	a.attributes = append(a.attributes, attr)
}

// Clone returns a copy that can be set without changing a. The clone of nil is
// an empty ad.
func (a *Ad) Clone() *Ad {
	if a == nil {
		return &Ad{}
	}
	return &Ad{attributes: slices.Clone(a.attributes)}
}

func (a *Ad) find(name string) *attribute {
	if a == nil {
		return nil
	}
	for i := range a.attributes {
		if attr := &a.attributes[i]; equalFold(attr.name, name) {
			return attr
		}
	}
	return nil
}

// ValidName reports whether an expression can use name without quotes: ASCII
// letters, digits and underscores, no digit first, and none of the words true,
// false, undefined, error, is and isnt.
func ValidName(name string) bool {
	if name == "" || isDigit(name[0]) {
		return false
	}
	for i := range len(name) {
		if !isWordByte(name[i]) {
			return false
		}
	}
	_, isLiteral := keyword(name)
	return !isLiteral && !equalFold(name, "is") && !equalFold(name, "isnt")
}

// Only ASCII letters have a case, as in HTCondor. That also keeps results
// apart from the Unicode tables of the Go release that built a pilot.
func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

func upper(c byte) byte {
	if 'a' <= c && c <= 'z' {
		return c - ('a' - 'A')
	}
	return c
}

func mapBytes(s string, change func(byte) byte) string {
	b := []byte(s)
	for i, c := range b {
		b[i] = change(c)
	}
	return string(b)
}

func equalFold(a, b string) bool {
	return len(a) == len(b) && compareFold(a, b) == 0
}

func compareFold(a, b string) int {
	for i := range min(len(a), len(b)) {
		if a[i] != b[i] {
			if d := int(lower(a[i])) - int(lower(b[i])); d != 0 {
				return d
			}
		}
	}
	return len(a) - len(b)
}
