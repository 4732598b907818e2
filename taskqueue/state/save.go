package state

import (
	"io"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

// saveAt is the number of unsaved records at which a Save is due.
const saveAt = 1 << 16

// Saving is a snapshot for the replica's own disk. It moves the records that are in memory
// to a store, and refers to the pages there in place of holding them.
type Saving struct {
	state *State
	// before is the view as it was taken, and after has the store's pages.
	before, after *view
	// These are the state's when the view was taken.
	unsaved, saves int
}

// SaveDue says whether a Save would free much memory or disk. At level 1 it would write every record again.
func (s *State) SaveDue() bool { return s.Level > 1 && s.unsaved >= saveAt }

// Save takes a view, as Snapshot does.
func (s *State) Save() *Saving {
	return &Saving{state: s, before: s.view(), unsaved: s.unsaved, saves: s.saves}
}

// Write may run beside Apply. It returns the pages that Load needs beside what it wrote.
// Written after that, they make up what Snapshot writes. With no store, the pages stay in memory.
func (v *Saving) Write(w io.Writer, store pages.Store) (kept []pages.Page, err error) {
	defer pages.Catch(&err)
	if kept, err = v.keep(store); err != nil {
		return nil, err
	}
	if v.after.pool.Header.Level == 1 {
		kept = nil // its snapshot holds the records too
	}
	return kept, v.after.write(w, nil)
}

func (v *Saving) keep(store pages.Store) ([]pages.Page, error) {
	paged := v.before.paged()
	if store == nil {
		store = pages.Memory{}
	}
	kept, err := store.Keep(paged.pages())
	if err != nil {
		return nil, err
	}
	paged.setPages(kept)
	v.after = paged
	return kept, nil
}

// Adopt has the state drop from memory what Write has stored. It must not run beside any other method of the state.
func (v *Saving) Adopt() {
	s := v.state
	if v.after == nil || s.saves != v.saves {
		return // a later view may have been adopted, and its pages must stay
	}
	s.saves++
	s.unsaved -= v.unsaved
	for _, saved := range v.after.jobs {
		if j, _ := s.jobs.Get(saved.Header.ID); j == saved.job {
			j.records.adopt(saved.records, saved.Pages)
		}
	}
	for i, saved := range v.after.archived {
		if saved == v.before.archived[i] {
			continue
		}
		if a, _ := s.archive.jobs.Get(saved.Header.ID); a == v.before.archived[i] {
			s.archive.jobs.Set(saved.Header.ID, saved)
		}
	}
}
