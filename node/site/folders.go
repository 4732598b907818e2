package site

import (
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// missingFolderBackoff is how long a pilot declines the tasks of a folder that it could not
// see. It then tries again: the folder may have been mounted, and otherwise the queue must
// hear that it is still missing.
var missingFolderBackoff = backoff.Doubling{First: time.Second, Max: 30 * time.Second}

const (
	maxMissingFolders = 1024
	// forgetFolderAfter is the time without a task of a missing folder after which its count starts again.
	forgetFolderAfter = 5 * time.Minute
)

// folderKey names the folder of a user's steps with Here. Its dir is empty for other steps.
type folderKey struct{ owner, dir string }

func (c *workerClass) folder() folderKey { return folderKey{owner: c.Owner, dir: c.Dir} }

// missingFolder is a folder whose tasks this pilot has given back, from first to last, with none run in between.
type missingFolder struct {
	first, last time.Time
	backoffs    int
	// declineUntil is zero while the pilot bids on those tasks.
	declineUntil time.Time
}

func (w *worker) avoidsFolder(c *workerClass) bool {
	if c.Dir == "" {
		return false
	}
	missing := w.missingFolders[c.folder()]
	return missing != nil && !missing.declineUntil.IsZero()
}

// noteFolder learns from an outcome whether the pilot sees a folder, and adds to it for how long it has not.
func (w *worker) noteFolder(key folderKey, outcome *api.Outcome) {
	if key.dir == "" {
		return
	}
	now := w.pilot.now
	missing := w.missingFolders[key]
	if outcome.NoFolder == nil {
		if missing != nil {
			delete(w.missingFolders, key)
			w.bidsStale = true
		}
		return
	}
	if missing == nil {
		if w.missingFolders == nil || len(w.missingFolders) == maxMissingFolders {
			w.missingFolders = map[folderKey]*missingFolder{}
		}
		missing = &missingFolder{first: now}
		w.missingFolders[key] = missing
		w.pilot.note(fmt.Sprintf("leaving tasks to other pilots: %s", outcome.Reason))
	}
	missing.last = now
	outcome.NoFolder = &api.NoFolder{For: now.Sub(missing.first)}
	if missing.declineUntil.IsZero() {
		missing.declineUntil = now.Add(missingFolderBackoff.Delay(missing.backoffs))
		missing.backoffs++
		w.bidsStale = true
	}
}

// retryFolders lets the worker bid again on the folders whose pause is over.
func (w *worker) retryFolders() {
	for key, missing := range w.missingFolders {
		if !missing.declineUntil.IsZero() && w.pilot.due(missing.declineUntil) {
			missing.declineUntil = time.Time{}
			w.bidsStale = true
		}
		if w.pilot.now.Sub(missing.last) > forgetFolderAfter {
			delete(w.missingFolders, key)
		}
	}
}
