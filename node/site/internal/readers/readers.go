// Package readers remembers, in bounded memory, which pilots were given tasks
// that read a file. Those pilots are its likely holders.
package readers

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// Many is the most readers that a file can have and still say where a task
	// belongs. The index lists one more, to show that there are more.
	Many = 8
	// maxFiles bounds each of the index's two generations.
	maxFiles = 1 << 15
)

// Index lists the readers of files by key. When the newer generation is full, the
// older is dropped, and with it the files that nobody has read since. The zero
// Index is empty.
type Index struct {
	newer, older map[string][]api.PilotID
}

// Of returns a file's readers, the earliest first. The caller must not change the list.
func (x *Index) Of(key string) []api.PilotID {
	if readers, ok := x.newer[key]; ok {
		return readers
	}
	return x.older[key]
}

// Add records that a pilot reads a file.
func (x *Index) Add(key string, pilot api.PilotID) {
	if x.newer == nil || len(x.newer) >= maxFiles {
		x.older = x.newer
		x.newer = map[string][]api.PilotID{}
	}
	readers := x.Of(key)
	if len(readers) <= Many && !slices.Contains(readers, pilot) {
		readers = append(readers, pilot)
	}
	x.newer[key] = readers
}
