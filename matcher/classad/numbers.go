package classad

import (
	"math"
	"strconv"
	"strings"
)

// leadingNumber reads the number that starts s, as C's strtod would, and
// returns what follows it. Without one the value is error.
func leadingNumber(s string) (v Value, rest string) {
	s = strings.TrimLeft(s, whitespace)
	sign := 0
	if s != "" && (s[0] == '+' || s[0] == '-') {
		sign = 1
	}
	length := sign + decimalLength(s[sign:])
	if length == sign {
		length += span(s[sign:], isWordByte) // INF and NaN
	}
	if span(s[sign:], isDigit) == length-sign {
		if i, err := strconv.ParseInt(s[:length], 10, 64); err == nil {
			return Int(i), s[length:]
		}
	}
	if f, err := strconv.ParseFloat(s[:length], 64); err == nil {
		return Real(f), s[length:]
	}
	return errorValue, s
}

// toNumber converts v to an integer or a real, or else to error.
func (v Value) toNumber() Value {
	switch v.Kind() {
	case KindInteger, KindReal:
		return v
	case KindBoolean, KindAbsTime:
		return Int(v.bits)
	case KindRelTime:
		return Real(float64(v.bits) / millisPerSecond)
	case KindString:
		number, _ := leadingNumber(v.text)
		return number
	}
	return errorValue
}

func rounding(round func(float64) float64) func(arguments) Value {
	return func(a arguments) Value { return a.at[0].toInteger(round) }
}

func (v Value) toInteger(round func(float64) float64) Value {
	v = v.toNumber()
	if v.Kind() != KindReal {
		return v
	}
	// Outside this range, the result of a conversion depends on the processor.
	if f := round(v.float()); f >= -(1<<63) && f < 1<<63 {
		return Int(int64(f))
	}
	return errorValue
}

func toReal(a arguments) Value {
	f, ok := a.at[0].toNumber().Number()
	if !ok {
		return errorValue
	}
	if text := strings.TrimLeft(a.at[0].text, whitespace); f == 0 && strings.HasPrefix(text, "-") {
		f = math.Copysign(0, -1)
	}
	return Real(f)
}

func toBool(a arguments) Value {
	if v, _ := keyword(a.at[0].text); v.Kind() == KindBoolean {
		return v
	}
	return a.at[0].truth()
}

func power(a arguments) Value {
	base := a.at[0]
	exponent := a.at[1]
	if base.isWhole() && exponent.isWhole() && exponent.bits >= 0 {
		result := int64(1)
		square := base.bits
		for rest := exponent.bits; rest > 0; rest >>= 1 {
			if rest&1 == 1 {
				result *= square
			}
			square *= square
		}
		return Int(result)
	}
	x, xOK := base.Number()
	y, yOK := exponent.Number()
	if !xOK || !yOK {
		return errorValue
	}
	return Real(math.Pow(x, y))
}

func quantize(a arguments) Value {
	value := a.at[0]
	step := a.at[1]
	if step.Kind() == KindList {
		for _, step = range a.at[1].items {
			if _, ok := step.Number(); !ok {
				return errorValue
			}
			if binary(opGreaterOrEqual, step, value).IsTrue() {
				return step
			}
		}
	}
	x, xOK := value.Number()
	y, yOK := step.Number()
	switch {
	case !xOK || !yOK || y == 0:
		return errorValue
	case step.Kind() == KindReal:
		return Real(math.Ceil(x/y) * y)
	case !value.isWhole():
		return binary(opMultiply, Real(x/y).toInteger(math.Ceil), step)
	}
	multiple := value.bits / step.bits
	if value.bits%step.bits != 0 && (x > 0) == (y > 0) {
		multiple++
	}
	return Int(multiple * step.bits)
}

// summary gathers what sum, avg, min and max need. Total is error once
// anything but a number was added, and real once any real was.
type summary struct {
	count            int
	total, low, high Value
}

func (s summary) add(v Value) summary {
	if _, ok := v.Number(); !ok {
		v = errorValue
	}
	if v.Kind() == KindBoolean {
		v = Int(v.bits)
	}
	s.count++
	if s.count == 1 {
		return summary{1, v, v, v}
	}
	s.total = binary(opAdd, s.total, v)
	if binary(opLess, v, s.low).IsTrue() {
		s.low = v
	}
	if binary(opGreater, v, s.high).IsTrue() {
		s.high = v
	}
	return s
}

func (s summary) sum() Value {
	if s.count == 0 {
		return Int(0)
	}
	return s.total
}

func (s summary) mean() Value {
	if s.count == 0 {
		return Int(0)
	}
	return s.realMean()
}

func (s summary) realMean() Value { return binary(opDivide, s.sum(), Real(float64(max(s.count, 1)))) }
func (s summary) least() Value    { return s.inKindOfTotal(s.low) }
func (s summary) greatest() Value { return s.inKindOfTotal(s.high) }

func (s summary) inKindOfTotal(v Value) Value {
	if s.total.isAbsent() {
		return s.total
	}
	if f, _ := v.Number(); s.total.Kind() == KindReal {
		return Real(f)
	}
	return v
}
