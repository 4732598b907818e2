// Package runs holds values for numbered tasks. Neighbours with equal values form one run, and
// time and room follow the runs, not the tasks.
package runs

import (
	"encoding/binary"
	"errors"
	"iter"
	"math"

	"github.com/tidwall/btree"
)

// Range is the numbers from First up to, but without, End. None is negative.
type Range struct{ First, End int32 }

// One returns the range of one number.
func One(n int32) Range { return Range{n, n + 1} }

// Len counts the range's numbers.
func (r Range) Len() int { return int(r.End - r.First) }

// All yields the range's numbers in order.
func (r Range) All() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for n := r.First; n < r.End; n++ {
			if !yield(n) {
				return
			}
		}
	}
}

// Map gives every number a value, which is zero until it is set. The zero Map is ready for use.
type Map[T comparable] struct {
	// byEnd has each run's value under the run's End. Neighbours differ, and the last is not zero.
	byEnd btree.Map[int32, T]
}

// At returns a number's value, and the End of its run.
func (m *Map[T]) At(n int32) (value T, end int32) {
	end = math.MaxInt32
	m.byEnd.Ascend(n+1, func(runEnd int32, v T) bool {
		value = v
		end = runEnd
		return false
	})
	return value, end
}

// Get returns a number's value.
func (m *Map[T]) Get(n int32) T {
	value, _ := m.At(n)
	return value
}

// Set gives a value to all numbers of a range.
func (m *Map[T]) Set(r Range, value T) {
	if r.Len() <= 0 {
		return
	}
	var before, after T
	var room [4]int32
	ends := room[:0]
	m.byEnd.Ascend(r.First, func(end int32, v T) bool {
		if len(ends) == 0 {
			before = v
		}
		if end > r.End {
			after = v
			return false
		}
		ends = append(ends, end)
		return true
	})
	startsRun := r.First > 0 && before != value
	endsRun := after != value
	if startsRun && (len(ends) == 0 || ends[0] != r.First) {
		m.byEnd.Set(r.First, before)
	}
	if endsRun {
		m.byEnd.Set(r.End, value)
	}
	for _, end := range ends {
		endsRunBefore := startsRun && end == r.First
		endsNewRun := endsRun && end == r.End
		if !endsRunBefore && !endsNewRun {
			m.byEnd.Delete(end)
		}
	}
}

// In yields the runs within a range, also those of zeros. The map may change meanwhile.
func (m *Map[T]) In(r Range) iter.Seq2[Range, T] {
	return func(yield func(Range, T) bool) {
		for first := r.First; first < r.End; {
			value, end := m.At(first)
			end = min(end, r.End)
			if !yield(Range{first, end}, value) {
				return
			}
			first = end
		}
	}
}

// All yields the runs whose value is not zero. The map must not change meanwhile.
func (m *Map[T]) All() iter.Seq2[Range, T] {
	return func(yield func(Range, T) bool) {
		var zero T
		var run Range
		m.byEnd.Scan(func(end int32, value T) bool {
			run = Range{run.End, end}
			return value == zero || yield(run, value)
		})
	}
}

// Backward is All, from the last run to the first.
func (m *Map[T]) Backward() iter.Seq2[Range, T] {
	return func(yield func(Range, T) bool) {
		var zero T
		for i := m.byEnd.Len() - 1; i >= 0; i-- {
			end, value, _ := m.byEnd.GetAt(i)
			first, _, _ := m.byEnd.GetAt(i - 1)
			if value != zero && !yield(Range{first, end}, value) {
				return
			}
		}
	}
}

// End is the number from which on all values are zero.
func (m *Map[T]) End() int32 {
	end, _, _ := m.byEnd.Max()
	return end
}

// Clone returns a copy. Unlike the tree's own, it only reads the map, and so may run beside other readers.
func (m *Map[T]) Clone() (clone Map[T]) {
	m.byEnd.Scan(func(end int32, value T) bool {
		clone.byEnd.Load(end, value)
		return true
	})
	return clone
}

// Pack returns each run's length and value. Equal maps give equal bytes.
func Pack(m *Map[uint8]) (packed []byte) {
	var first int32
	m.byEnd.Scan(func(end int32, value uint8) bool {
		packed = binary.AppendUvarint(packed, uint64(end-first))
		packed = append(packed, value)
		first = end
		return true
	})
	return packed
}

var errMalformed = errors.New("a list of ranges is malformed")

// Unpack reads what Pack wrote. The map must end by limit, and hold no value above most.
func Unpack(packed []byte, limit int32, most uint8) (m Map[uint8], err error) {
	var end int32
	var value uint8
	for len(packed) > 0 {
		length, n := binary.Uvarint(packed)
		if n <= 0 || n == len(packed) {
			return m, errMalformed
		}
		if length == 0 || length > uint64(limit-end) {
			return m, errMalformed
		}
		if packed[n] > most || (end > 0 && packed[n] == value) {
			return m, errMalformed
		}
		end += int32(length)
		value = packed[n]
		m.byEnd.Load(end, value)
		packed = packed[n+1:]
	}
	if end > 0 && value == 0 {
		return m, errMalformed
	}
	return m, nil
}
