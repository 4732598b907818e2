package classad

import "math"

// Kind is the type of a Value.
type Kind uint8

// The kinds of value.
const (
	KindUndefined Kind = iota
	KindError
	KindBoolean
	KindInteger
	KindReal
	KindString
	KindList
	KindClassAd
	KindAbsTime
	KindRelTime
)

var kindNames = [...]string{
	"undefined", "error", "boolean", "integer", "real", "string", "list", "classad", "abstime", "reltime",
}

// String returns the kind's name in lower case.
func (k Kind) String() string {
	if int(k) >= len(kindNames) {
		return "invalid"
	}
	return kindNames[k]
}

// Value is the result of an evaluation. It is immutable and refers to no Ad.
// The zero value is undefined.
type Value struct {
	// The compiler keeps a struct of at most four words in registers, which
	// makes evaluation much faster. So the kind lives behind the pointer.
	*shape       // nil for undefined
	bits   int64 // a boolean, an integer, a time, or the bits of a float
	text   string
}

// shape holds a value's kind and whatever does not fit in Value. Scalars of
// one kind share theirs.
type shape struct {
	kind  Kind
	zone  int32    // an absolute time's seconds east of UTC
	items []Value  // of a list or a nested ad
	names []string // of a nested ad
	bytes int      // of everything inside, counting a shared part each time it appears
	depth int
}

var (
	booleanShape = shape{kind: KindBoolean}
	integerShape = shape{kind: KindInteger}
	realShape    = shape{kind: KindReal}
	stringShape  = shape{kind: KindString}
	relTimeShape = shape{kind: KindRelTime}

	undefinedValue = Value{}
	errorValue     = Value{shape: &shape{kind: KindError}}
)

// Int returns an integer.
func Int(i int64) Value { return Value{shape: &integerShape, bits: i} }

// Real returns a real number.
func Real(f float64) Value { return Value{shape: &realShape, bits: int64(math.Float64bits(f))} }

// String returns a string.
func String(s string) Value { return Value{shape: &stringShape, text: s} }

// Bool returns a boolean.
func Bool(b bool) Value {
	if b {
		return Value{shape: &booleanShape, bits: 1}
	}
	return Value{shape: &booleanShape}
}

func listOf(items []Value) Value { return compoundOf(KindList, nil, items) }

func compoundOf(kind Kind, names []string, items []Value) Value {
	c := &shape{kind: kind, items: items, names: names, depth: 1}
	for _, item := range items {
		c.bytes += bytesPerStep + item.size()
		if item.isCompound() {
			c.depth = max(c.depth, item.depth+1)
		}
	}
	for _, name := range names {
		c.bytes += len(name)
	}
	return Value{shape: c}
}

// Kind returns the type of v.
func (v Value) Kind() Kind {
	if v.shape == nil {
		return KindUndefined
	}
	return v.kind
}

// IsTrue reports whether v satisfies a requirement: it is true, or a number
// other than zero.
func (v Value) IsTrue() bool {
	f, ok := v.Number()
	return ok && f != 0
}

// Number returns the value of an integer, a real or a boolean (1 or 0). A real
// may be infinite or NaN.
func (v Value) Number() (float64, bool) {
	switch v.Kind() {
	case KindBoolean, KindInteger:
		return float64(v.bits), true
	case KindReal:
		return v.float(), true
	}
	return 0, false
}

// Text returns the content of a string.
func (v Value) Text() (string, bool) { return v.text, v.Kind() == KindString }

// Ads returns an ad for each item of a list. That of an item which is no nested ad is empty.
func (v Value) Ads() (ads []*Ad) {
	if v.Kind() != KindList {
		return nil
	}
	for _, item := range v.items {
		ad := new(Ad)
		if item.Kind() == KindClassAd {
			for i, name := range item.names {
				ad.Set(name, item.items[i])
			}
		}
		ads = append(ads, ad)
	}
	return ads
}

// String returns v as ClassAd source text.
func (v Value) String() string { return string(v.appendTo(nil)) }

func (v Value) float() float64 { return math.Float64frombits(uint64(v.bits)) }

func (v Value) isWhole() bool { return v.Kind() == KindInteger || v.Kind() == KindBoolean }

func (v Value) isCompound() bool { return v.Kind() == KindList || v.Kind() == KindClassAd }

func (v Value) isAbsent() bool { return v.Kind() == KindUndefined || v.Kind() == KindError }

// size is what it costs, in bytes, to copy or compare v.
func (v Value) size() int {
	if v.isCompound() {
		return v.bytes
	}
	return len(v.text)
}

// truth turns a number into a boolean, and all else but undefined into error.
func (v Value) truth() Value {
	switch v.Kind() {
	case KindBoolean, KindUndefined:
		return v
	case KindInteger, KindReal:
		return Bool(v.IsTrue())
	}
	return errorValue
}

// field returns an attribute of a nested ad.
func (v Value) field(name string) (Value, bool) {
	for i, have := range v.names {
		if equalFold(have, name) {
			return v.items[i], true
		}
	}
	return undefinedValue, false
}
