package runs

import (
	"iter"
	"math"
)

// Set is a set of numbers. The zero Set is empty and ready for use.
type Set struct {
	// members has a 1 for each member, and count is their number.
	members Map[uint8]
	count   int
}

// Len counts the members.
func (s *Set) Len() int { return s.count }

// Has says whether a number is a member.
func (s *Set) Has(n int32) bool { return s.members.Get(n) == 1 }

// Add makes members of all numbers in a range.
func (s *Set) Add(r Range) { s.count += s.set(r, 1) }

// Remove takes all numbers in a range out.
func (s *Set) Remove(r Range) { s.count -= s.set(r, 0) }

func (s *Set) set(r Range, value uint8) (changed int) {
	for run, old := range s.members.In(r) {
		if old != value {
			changed += run.Len()
		}
	}
	if changed > 0 {
		s.members.Set(r, value)
	}
	return changed
}

// In cuts a range into runs, and yields each with whether it consists of members. The set may change meanwhile.
func (s *Set) In(r Range) iter.Seq2[Range, bool] {
	return func(yield func(Range, bool) bool) {
		for run, value := range s.members.In(r) {
			if !yield(run, value == 1) {
				return
			}
		}
	}
}

// Max returns the highest member, or -1 if there is none.
func (s *Set) Max() int32 { return s.members.End() - 1 }

// From yields the members from a number on, in order.
func (s *Set) From(first int32) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for run, value := range s.members.In(Range{first, math.MaxInt32}) {
			for n := run.First; value == 1 && n < run.End; n++ {
				if !yield(n) {
					return
				}
			}
		}
	}
}

// Backward yields the members from the highest down.
func (s *Set) Backward() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for run := range s.members.Backward() {
			for n := run.End - 1; n >= run.First; n-- {
				if !yield(n) {
					return
				}
			}
		}
	}
}

// Pack returns the set as bytes. Equal sets give equal bytes.
func (s *Set) Pack() []byte { return Pack(&s.members) }

// UnpackSet reads what Set.Pack wrote. All members must be below limit.
func UnpackSet(packed []byte, limit int32) (s Set, err error) {
	s.members, err = Unpack(packed, limit, 1)
	for run := range s.members.All() {
		s.count += run.Len()
	}
	return s, err
}

// List is a list of numbers in any order, in which consecutive ones share a range.
type List []Range

// Add appends a range.
func (l *List) Add(r Range) {
	if n := len(*l); n > 0 && (*l)[n-1].End == r.First {
		(*l)[n-1].End = r.End
	} else if r.Len() > 0 {
		*l = append(*l, r)
	}
}

// ListOf returns a list of some numbers.
func ListOf(numbers []int32) (l List) {
	for _, n := range numbers {
		l.Add(One(n))
	}
	return l
}

// All yields the list's numbers.
func (l List) All() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for _, r := range l {
			for n := range r.All() {
				if !yield(n) {
					return
				}
			}
		}
	}
}
