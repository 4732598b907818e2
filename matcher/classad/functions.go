package classad

import (
	"fmt"
	"math"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/spelling"
)

// function describes a built-in function.
type function struct {
	name       string
	parameters string // for people; it also sets least and most

	// types has a letter for each parameter: s string, i integer, l list,
	// t anything that string() converts, v any value but undefined and error,
	// and * anything. An argument of another type makes the result error.
	types string

	// The manual makes undefined an error for most functions. Where it is
	// silent, passesUndefined makes the result undefined, as operators do.
	passesUndefined bool

	apply       func(arguments) Value
	special     special
	least, most int
}

// special marks a function that needs the evaluator, and not only the values
// of its arguments.
type special uint8

const (
	specialNone special = iota
	specialIf
	specialEval
	specialUnparse
	specialEachContext
	specialCountMatches
	specialConcat
	specialJoin
	specialClock // with no argument, it is given the time
	specialRandom
	specialPattern // its first parameter is a pattern, and its last the options
)

// arguments travels by value, because a slice handed to a function value
// would have to live on the heap.
type arguments struct {
	at    [4]Value
	count int
}

var functions = withArity([]function{
	{name: "ifThenElse", parameters: "condition, then, else", special: specialIf},
	{name: "eval", parameters: "text", types: "v", passesUndefined: true, special: specialEval},
	{name: "unparse", parameters: "attribute", special: specialUnparse},
	{name: "debug", parameters: "value", types: "*", apply: firstArgument},
	{name: "evalInEachContext", parameters: "expression, ads", special: specialEachContext},
	{name: "countMatches", parameters: "expression, ads", special: specialCountMatches},

	kindTest("isUndefined", KindUndefined),
	kindTest("isError", KindError),
	kindTest("isBoolean", KindBoolean),
	kindTest("isInteger", KindInteger),
	kindTest("isReal", KindReal),
	kindTest("isString", KindString),
	kindTest("isList", KindList),
	kindTest("isClassAd", KindClassAd),
	kindTest("isAbsTime", KindAbsTime),
	kindTest("isRelTime", KindRelTime),

	{name: "int", parameters: "value", types: "v", apply: rounding(math.Trunc)},
	{name: "floor", parameters: "value", types: "v", apply: rounding(math.Floor)},
	{name: "ceiling", parameters: "value", types: "v", apply: rounding(math.Ceil)},
	{name: "round", parameters: "value", types: "v", apply: rounding(math.RoundToEven)},
	{name: "real", parameters: "value", types: "v", apply: toReal},
	{name: "bool", parameters: "value", types: "v", passesUndefined: true, apply: toBool},
	{name: "pow", parameters: "base, exponent", types: "vv", passesUndefined: true, apply: power},
	{name: "quantize", parameters: "value, step", types: "vv", apply: quantize},
	{name: "random", parameters: "[bound]", types: "v", special: specialRandom},

	{name: "string", parameters: "value", types: "t", apply: firstArgument},
	{name: "strcat", parameters: "[value, ...]", special: specialConcat},
	{name: "join", parameters: "separator[, value, ...]", special: specialJoin},
	{name: "size", parameters: "value", types: "v", apply: sizeOf},
	{name: "substr", parameters: "text, offset[, length]", types: "sii", passesUndefined: true, apply: substring},
	{name: "toUpper", parameters: "text", types: "t", apply: changeCase(upper)},
	{name: "toLower", parameters: "text", types: "t", apply: changeCase(lower)},
	{name: "strcmp", parameters: "a, b", types: "tt", apply: ordering(strings.Compare)},
	{name: "stricmp", parameters: "a, b", types: "tt", apply: ordering(compareFold)},
	{name: "split", parameters: "text[, delimiters]", types: "ss", passesUndefined: true, apply: split},
	{name: "splitUserName", parameters: "name", types: "s", passesUndefined: true, apply: splitAtSign(0)},
	{name: "splitSlotName", parameters: "name", types: "s", passesUndefined: true, apply: splitAtSign(1)},

	{name: "versioncmp", parameters: "a, b", types: "tt", passesUndefined: true, apply: ordering(compareVersions)},
	versionTest("versionLT", opLess),
	versionTest("versionLE", opLessOrEqual),
	versionTest("versionEQ", opEqual),
	versionTest("versionGE", opGreaterOrEqual),
	versionTest("versionGT", opGreater),
	{name: "version_in_range", parameters: "version, min, max", types: "ttt", passesUndefined: true, apply: versionInRange},

	{name: "member", parameters: "value, list", types: "*l", apply: membership(opEqual)},
	{name: "identicalMember", parameters: "value, list", types: "*l", apply: membership(opIs)},
	{name: "anyCompare", parameters: "operator, list, value", types: "sl*", apply: quantifier(true)},
	{name: "allCompare", parameters: "operator, list, value", types: "sl*", apply: quantifier(false)},
	{name: "sum", parameters: "list", types: "l", apply: overList(summary.sum)},
	{name: "avg", parameters: "list", types: "l", apply: overList(summary.mean)},
	{name: "min", parameters: "list", types: "l", apply: overList(summary.least)},
	{name: "max", parameters: "list", types: "l", apply: overList(summary.greatest)},

	{name: "stringListSize", parameters: "list[, delimiters]", types: "ss", apply: stringListSize},
	{name: "stringListSum", parameters: "list[, delimiters]", types: "ss", apply: overStringList(summary.sum)},
	{name: "stringListAvg", parameters: "list[, delimiters]", types: "ss", apply: overStringList(summary.realMean)},
	{name: "stringListMin", parameters: "list[, delimiters]", types: "ss", apply: overStringList(summary.least)},
	{name: "stringListMax", parameters: "list[, delimiters]", types: "ss", apply: overStringList(summary.greatest)},
	{name: "stringListMember", parameters: "item, list[, delimiters]", types: "sss", apply: stringListMember(strings.Compare)},
	{name: "stringListIMember", parameters: "item, list[, delimiters]", types: "sss", apply: stringListMember(compareFold)},
	{name: "stringListsIntersect", parameters: "a, b[, delimiters]", types: "sss", apply: stringListsIntersect},
	{name: "stringListSubsetMatch", parameters: "part, whole[, delimiters]", types: "**s", apply: stringListSubset(strings.Compare)},
	{name: "stringListISubsetMatch", parameters: "part, whole[, delimiters]", types: "**s", apply: stringListSubset(compareFold)},

	{name: "regexp", parameters: "pattern, text[, options]", types: "sss", special: specialPattern},
	{name: "regexpMember", parameters: "pattern, list[, options]", types: "sls", special: specialPattern},
	{name: "stringList_regexpMember", parameters: "pattern, list[, delimiters[, options]]", types: "ssss", special: specialPattern},
	{name: "regexps", parameters: "pattern, text, substitute[, options]", types: "ssss", special: specialPattern},
	{name: "replace", parameters: "pattern, text, substitute[, options]", types: "ssss", special: specialPattern},
	{name: "replaceAll", parameters: "pattern, text, substitute[, options]", types: "ssss", special: specialPattern},

	{name: "time", types: "v", passesUndefined: true, special: specialClock, apply: rounding(math.Floor)},
	{name: "absTime", parameters: "[time[, offset]]", types: "vi", passesUndefined: true, special: specialClock, apply: toAbsTime},
	{name: "relTime", parameters: "duration", types: "v", passesUndefined: true, apply: toRelTime},
	{name: "splitTime", parameters: "time", types: "v", passesUndefined: true, apply: splitTime},
	{name: "formatTime", parameters: "[time[, format]]", types: "vs", passesUndefined: true, special: specialClock, apply: formatTime},
	{name: "interval", parameters: "seconds", types: "v", passesUndefined: true, apply: interval},
})

func withArity(table []function) []function {
	count := func(list string) int {
		return len(strings.FieldsFunc(list, func(r rune) bool { return strings.ContainsRune("[], ", r) }))
	}
	for i := range table {
		f := &table[i]
		required, _, _ := strings.Cut(f.parameters, "[")
		f.least = count(required)
		f.most = count(f.parameters)
		if strings.Contains(f.parameters, "...") {
			f.most = math.MaxInt
		}
	}
	return table
}

func firstArgument(a arguments) Value { return a.at[0] }

func kindTest(name string, kind Kind) function {
	return function{name: name, parameters: "value", types: "*", apply: func(a arguments) Value {
		return Bool(a.at[0].Kind() == kind)
	}}
}

func (f *function) arity() string {
	count := func(n int) string {
		if n == 1 {
			return "1 argument"
		}
		return fmt.Sprintf("%d arguments", n)
	}
	switch f.most {
	case f.least:
		return count(f.least)
	case math.MaxInt:
		return "at least " + count(f.least)
	}
	return fmt.Sprintf("%d to %d arguments", f.least, f.most)
}

func functionNamed(name string) *function {
	for i := range functions {
		if equalFold(functions[i].name, name) {
			return &functions[i]
		}
	}
	return nil
}

// suggestFunction finishes the message about an unknown function.
func suggestFunction(name string) string {
	for _, absent := range []string{"userHome", "userMap", "unresolved", "envV1ToV2", "mergeEnvironment"} {
		if equalFold(name, absent) {
			return "; HTCondor has it, but gaggle does not"
		}
	}
	name = mapBytes(name[:min(len(name), 40)], lower)
	nearest := ""
	best := len(name)/2 + 1
	for i := range functions {
		known := mapBytes(functions[i].name, lower)
		distance := spelling.Distance(name, known)
		if len(name) >= 4 && strings.Contains(known, name) {
			distance = min(distance, 2)
		}
		if distance < best {
			nearest = functions[i].name
			best = distance
		}
	}
	if nearest == "" {
		return ""
	}
	return "; did you mean " + nearest + "?"
}
