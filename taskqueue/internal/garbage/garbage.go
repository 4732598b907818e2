// Package garbage is the replicated record of the files to delete in outside storage.
//
// A file there is named by its owner and its content, so a later task of the same
// owner may store the very file that is being deleted. Deletion therefore happens
// behind a fence. The log raises a fence only while its owner has no lease, and
// grants that owner none until it has lifted the fence again.
package garbage

import (
	"cmp"

	"github.com/tidwall/btree"
)

// File is one owner's file in one storage entry.
type File struct {
	Owner string `cbor:"1,keyasint"`
	Store string `cbor:"2,keyasint"`
	CID   string `cbor:"3,keyasint"`
}

func less(a, b File) bool {
	return cmp.Or(cmp.Compare(a.Owner, b.Owner), cmp.Compare(a.Store, b.Store), cmp.Compare(a.CID, b.CID)) < 0
}

// Fence lets whoever raised it delete one owner's files. The zero value is no fence.
type Fence struct {
	Owner string `cbor:"1,keyasint"`
	// ID is random.
	ID string `cbor:"2,keyasint"`
}

// Change is a log entry about garbage. Its parts apply in order.
type Change struct {
	Add []File `cbor:"1,keyasint,omitempty"`
	// Remove lists files that have been deleted, or that a job uses after all.
	Remove []File `cbor:"2,keyasint,omitempty"`
	Lift   Fence  `cbor:"3,keyasint,omitzero"`
	Raise  Fence  `cbor:"4,keyasint,omitzero"`
}

// Ledger holds the files of purged jobs, and at most one fence.
type Ledger struct {
	Fence Fence
	files *btree.BTreeG[File]
}

// NewLedger returns an empty ledger.
func NewLedger() *Ledger {
	return &Ledger{files: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}
}

// Apply carries out a change. It returns false, and changes nothing, if a fence is in the way of the one to raise.
func (l *Ledger) Apply(c *Change) bool {
	fence := l.Fence
	if c.Lift == fence {
		fence = Fence{}
	}
	if fence != (Fence{}) && c.Raise != (Fence{}) {
		return false
	}
	l.Fence = cmp.Or(fence, c.Raise)
	for _, file := range c.Add {
		l.files.Set(file)
	}
	for _, file := range c.Remove {
		l.files.Delete(file)
	}
	return true
}

// Len counts the files.
func (l *Ledger) Len() int { return l.files.Len() }

// All lists the files in order.
func (l *Ledger) All() []File { return l.files.Items() }

// After lists up to limit files that follow one, as long as they have the owner and the store of the first.
func (l *Ledger) After(last File, limit int) (files []File) {
	l.files.Ascend(last, func(file File) bool {
		if file == last {
			return true
		}
		if len(files) > 0 && (file.Owner != files[0].Owner || file.Store != files[0].Store) {
			return false
		}
		files = append(files, file)
		return len(files) < limit
	})
	return files
}
