package state

import (
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
)

// Garbage returns the files to delete in outside storage. Only a Sweep command may change them.
func (s *State) Garbage() *garbage.Ledger { return s.garbage }

// discardFiles makes garbage of what a job that is being purged has in outside storage.
func (s *State) discardFiles(id int64) *Refusal {
	if s.Level == 1 {
		return nil
	}
	var change garbage.Change
	s.FilesOf(id).EachOutside(Files{}, func(owner string, file api.File) {
		change.Add = append(change.Add, garbage.File{Owner: owner, Store: file.Store, CID: file.CID})
	})
	if len(change.Add) > 0 && s.garbage.Len() >= s.settings().MaxGarbage {
		return refusal(Conflict, "%d files of purged jobs still wait to be deleted in outside storage: purge this job when they are gone", s.garbage.Len())
	}
	s.garbage.Apply(&change)
	return nil
}

func (s *State) sweep(c *garbage.Change) Result {
	if _, busy := s.Pending()[c.Raise.Owner]; busy {
		return refuse(Conflict, "%s has tasks that may be storing files", c.Raise.Owner)
	}
	if !s.garbage.Apply(c) {
		return refuse(Conflict, "other files are being deleted")
	}
	return Result{}
}

// fenced says whether an owner's files are being deleted, so that none of its tasks may store any.
func (s *State) fenced(owner string) bool { return owner != "" && s.garbage.Fence.Owner == owner }
