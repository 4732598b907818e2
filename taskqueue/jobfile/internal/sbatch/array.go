package sbatch

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// IndexVariable holds a task's index in its array.
const IndexVariable = "GAGGLE_ARRAY_INDEX"

// maxIndex is the highest index that any Slurm cluster can allow.
const maxIndex = 4_000_000

// Array is a set of indexes in Slurm's syntax, such as 1-200:5%20.
type Array struct {
	indexes []int // sorted, without repeats, and never empty
	limit   int   // how many tasks run at once; zero means any number
}

var arrayPart = regexp.MustCompile(`^(\d{1,9})(?:-(\d{1,9})(?::(\d{1,9}))?)?$`)

// ParseArray reads indexes and ranges between commas, and an optional %LIMIT.
func ParseArray(text string) (*Array, error) {
	const maxParts = 100_000
	var array Array
	list, limit, hasLimit := strings.Cut(strings.TrimSpace(text), "%")
	if hasLimit {
		var err error
		array.limit, err = strconv.Atoi(limit)
		if err != nil || array.limit < 0 {
			return nil, fmt.Errorf("%.40q is not a number of tasks to run at once: write it like 1-200%%20", "%"+limit)
		}
	}
	if strings.HasPrefix(list, "[") && strings.HasSuffix(list, "]") {
		list = list[1 : len(list)-1]
	}
	for part := range strings.SplitSeq(list, ",") {
		first, last, step, err := parseArrayPart(part)
		if err != nil {
			return nil, err
		}
		for index := first; index <= last; index += step {
			array.indexes = append(array.indexes, index)
		}
		if len(array.indexes) > maxIndex+maxParts {
			return nil, fmt.Errorf("the array lists more than %d indexes: remove the ranges that overlap", maxIndex)
		}
	}
	slices.Sort(array.indexes)
	array.indexes = slices.Compact(array.indexes)
	return &array, nil
}

func parseArrayPart(part string) (first, last, step int, err error) {
	m := arrayPart.FindStringSubmatch(part)
	if m == nil {
		return 0, 0, 0, fmt.Errorf("%.40q is not an index or a range: write an array like 1-200, 1,5,9 or 1-200:5%%20", part)
	}
	number := func(digits string, fallback int) int {
		if n, err := strconv.Atoi(digits); err == nil {
			return n
		}
		return fallback
	}
	first = number(m[1], 0)
	last = number(m[2], first)
	step = number(m[3], 1)
	switch {
	case last < first:
		err = fmt.Errorf("%s counts down: write the lower end first", part)
	case step == 0:
		err = fmt.Errorf("the step of %s must be at least 1", part)
	case last > maxIndex:
		err = fmt.Errorf("%s passes the highest index, %d", part, maxIndex)
	}
	return first, last, step, err
}

func (a *Array) first() int { return a.indexes[0] }
func (a *Array) last() int  { return a.indexes[len(a.indexes)-1] }

// stride is the distance between neighbouring indexes, or 1 if that varies.
func (a *Array) stride() int {
	if len(a.indexes) < 3 {
		return 1
	}
	stride := a.indexes[1] - a.indexes[0]
	for i, index := range a.indexes {
		if index != a.first()+i*stride {
			return 1
		}
	}
	return stride
}

// AddTo gives a step one task for each index.
func (a *Array) AddTo(step *api.Step) {
	axis := api.Axis{Vars: []string{IndexVariable}}
	if a.last()-a.first()+1 == len(a.indexes) {
		axis.Range = &api.Range{First: int64(a.first()), Last: int64(a.last())}
	} else {
		for _, index := range a.indexes {
			axis.Rows = append(axis.Rows, []string{strconv.Itoa(index)})
		}
	}
	step.For = append(step.For, axis)
	step.MaxRunning = a.limit
}
