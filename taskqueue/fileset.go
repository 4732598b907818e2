package taskqueue

import (
	"hash/maphash"
	"iter"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// fileSet holds a hash of each of some stored files' names, since a pool may refer to many millions.
// It takes another name for one of n members with a chance of n in 2^64, anew for each set.
type fileSet struct {
	seed maphash.Seed
	// sums is sorted, and has no repeats.
	sums []uint64
}

// storedName is a file's name in the queue's store and in a backup, or "" if it is in outside storage.
func storedName(owner string, file api.File) string {
	if file.Store != "" {
		return ""
	}
	return owner + "/" + file.CID
}

// storedNames yields the names of the files that some views have in the queue's store, some more than once.
func storedNames(views ...state.Files) iter.Seq[string] {
	return func(yield func(string) bool) {
		more := true
		for _, files := range views {
			files.Each(func(owner string, file api.File) {
				if more && file.Store == "" {
					more = yield(storedName(owner, file))
				}
			})
		}
	}
}

func newFileSet(names iter.Seq[string]) *fileSet {
	s := &fileSet{seed: maphash.MakeSeed()}
	for name := range names {
		s.add(name)
	}
	s.sort()
	return s
}

// add leaves the set unfit for use until sort is called.
func (s *fileSet) add(name string) {
	if len(s.sums) == cap(s.sums) {
		s.sort()
		s.sums = slices.Grow(s.sums, 1024+len(s.sums)/2)
	}
	s.sums = append(s.sums, maphash.String(s.seed, name))
}

func (s *fileSet) sort() {
	slices.Sort(s.sums)
	s.sums = slices.Compact(s.sums)
}

func (s *fileSet) position(name string) (int, bool) {
	return slices.BinarySearch(s.sums, maphash.String(s.seed, name))
}

func (s *fileSet) has(name string) bool {
	_, found := s.position(name)
	return found
}

// members yields those of some names that are in the set, each once.
func (s *fileSet) members(names iter.Seq[string]) iter.Seq[string] {
	return func(yield func(string) bool) {
		seen := make([]bool, len(s.sums))
		for name := range names {
			i, found := s.position(name)
			if !found || seen[i] {
				continue
			}
			seen[i] = true
			if !yield(name) {
				return
			}
		}
	}
}

// remove takes some names out of the set.
func (s *fileSet) remove(names iter.Seq[string]) {
	gone := make([]bool, len(s.sums))
	for name := range names {
		if i, found := s.position(name); found {
			gone[i] = true
		}
	}
	kept := s.sums[:0]
	for i, sum := range s.sums {
		if !gone[i] {
			kept = append(kept, sum)
		}
	}
	s.sums = kept
}
