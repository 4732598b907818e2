package classad

import (
	"cmp"
	"math"
	"slices"
)

// level is how tightly an operator binds.
type level uint8

const (
	levelConditional level = iota
	levelOr
	levelAnd
	levelBitOr
	levelBitXor
	levelBitAnd
	levelEquality
	levelOrder
	levelShift
	levelSum
	levelProduct
	levelUnary
	levelElvis
	levelPostfix
)

type operator uint8

const (
	opElvis operator = iota
	opOr
	opAnd
	opBitOr
	opBitXor
	opBitAnd
	opEqual
	opNotEqual
	opIs
	opIsnt
	opLess
	opLessOrEqual
	opGreater
	opGreaterOrEqual
	opShiftLeft
	opShiftRight
	opShiftRightUnsigned
	opAdd
	opSubtract
	opMultiply
	opDivide
	opRemainder
	opPlus
	opNegate
	opNot
	opBitNot
)

var operators = [...]struct {
	symbol string
	level  level
}{
	opElvis: {"?:", levelElvis}, opOr: {"||", levelOr}, opAnd: {"&&", levelAnd},
	opBitOr: {"|", levelBitOr}, opBitXor: {"^", levelBitXor}, opBitAnd: {"&", levelBitAnd},
	opEqual: {"==", levelEquality}, opNotEqual: {"!=", levelEquality},
	opIs: {"=?=", levelEquality}, opIsnt: {"=!=", levelEquality},
	opLess: {"<", levelOrder}, opLessOrEqual: {"<=", levelOrder},
	opGreater: {">", levelOrder}, opGreaterOrEqual: {">=", levelOrder},
	opShiftLeft: {"<<", levelShift}, opShiftRight: {">>", levelShift}, opShiftRightUnsigned: {">>>", levelShift},
	opAdd: {"+", levelSum}, opSubtract: {"-", levelSum},
	opMultiply: {"*", levelProduct}, opDivide: {"/", levelProduct}, opRemainder: {"%", levelProduct},
	opPlus: {"+", levelUnary}, opNegate: {"-", levelUnary}, opNot: {"!", levelUnary}, opBitNot: {"~", levelUnary},
}

func operatorNamed(symbol string, at level) (operator, bool) {
	if equalFold(symbol, "is") {
		symbol = "=?="
	} else if equalFold(symbol, "isnt") {
		symbol = "=!="
	}
	for op := range operators {
		if operators[op].level == at && operators[op].symbol == symbol {
			return operator(op), true
		}
	}
	return 0, false
}

func unary(op operator, v Value) Value {
	switch {
	case v.isAbsent():
		return v
	case op == opNot:
		v = v.truth()
		if v.Kind() == KindBoolean {
			return Bool(v.bits == 0)
		}
	case op == opBitNot:
		if v.Kind() == KindInteger {
			return Int(^v.bits)
		}
	case op == opPlus:
		return binary(opMultiply, v, Int(1))
	default:
		return binary(opMultiply, v, Int(-1))
	}
	return errorValue
}

// binary applies an operator that needs both its operands.
func binary(op operator, a, b Value) Value {
	switch {
	case op == opIs || op == opIsnt:
		return Bool(identical(a, b) == (op == opIs))
	case a.Kind() == KindError || b.Kind() == KindError:
		return errorValue
	case a.Kind() == KindUndefined || b.Kind() == KindUndefined:
		return undefinedValue
	}
	switch operators[op].level {
	case levelEquality, levelOrder:
		return compare(op, a, b)
	case levelSum, levelProduct:
		return arithmetic(op, a, b)
	}
	return bitwise(op, a, b)
}

func identical(a, b Value) bool {
	if a.Kind() != b.Kind() {
		return false
	}
	switch a.Kind() {
	case KindReal:
		return a.float() == b.float()
	case KindAbsTime:
		return a.bits == b.bits && a.zone == b.zone
	case KindList:
		return slices.EqualFunc(a.items, b.items, identical)
	case KindClassAd:
		return identicalAds(a, b)
	}
	return a == b
}

func identicalAds(a, b Value) bool {
	if len(a.names) != len(b.names) {
		return false
	}
	index := make(map[string]int, len(b.names))
	for i, name := range b.names {
		index[mapBytes(name, lower)] = i
	}
	for i, name := range a.names {
		if j, ok := index[mapBytes(name, lower)]; !ok || !identical(a.items[i], b.items[j]) {
			return false
		}
	}
	return true
}

func compare(op operator, a, b Value) Value {
	var order int
	switch {
	case a.Kind() == KindString && b.Kind() == KindString:
		order = compareFold(a.text, b.text)
	case a.isWhole() && b.isWhole(), a.Kind() == b.Kind() && a.isTime():
		order = cmp.Compare(a.bits, b.bits)
	default:
		x, xOK := a.Number()
		y, yOK := b.Number()
		if !xOK || !yOK {
			return errorValue
		}
		if math.IsNaN(x) || math.IsNaN(y) {
			return Bool(op == opNotEqual)
		}
		order = cmp.Compare(x, y)
	}
	switch op {
	case opEqual:
		return Bool(order == 0)
	case opNotEqual:
		return Bool(order != 0)
	case opLess:
		return Bool(order < 0)
	case opLessOrEqual:
		return Bool(order <= 0)
	case opGreater:
		return Bool(order > 0)
	}
	return Bool(order >= 0)
}

func arithmetic(op operator, a, b Value) Value {
	if a.isTime() || b.isTime() {
		return timeArithmetic(op, a, b)
	}
	x, xOK := a.Number()
	y, yOK := b.Number()
	dividesByZero := y == 0 && (op == opDivide || op == opRemainder)
	switch {
	case !xOK || !yOK || dividesByZero:
		return errorValue
	case a.isWhole() && b.isWhole() && op == opRemainder:
		return Int(a.bits % b.bits)
	case a.isWhole() && b.isWhole():
		return Int(calculate(op, a.bits, b.bits))
	case op == opRemainder:
		return Real(math.Mod(x, y))
	}
	return Real(calculate(op, x, y))
}

func calculate[T int64 | float64](op operator, x, y T) T {
	switch op {
	case opAdd:
		return x + y
	case opSubtract:
		return x - y
	case opMultiply:
		return x * y
	}
	return x / y
}

func bitwise(op operator, a, b Value) Value {
	isShift := operators[op].level == levelShift
	if a.Kind() != b.Kind() || !a.isWhole() {
		return errorValue
	}
	if isShift && (a.Kind() != KindInteger || b.bits < 0) {
		return errorValue
	}
	switch op {
	case opBitOr:
		a.bits |= b.bits
	case opBitXor:
		a.bits ^= b.bits
	case opBitAnd:
		a.bits &= b.bits
	case opShiftLeft:
		a.bits <<= b.bits
	case opShiftRight:
		a.bits >>= b.bits
	default:
		a.bits = int64(uint64(a.bits) >> b.bits)
	}
	return a
}
