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
	// maxMissingFolders also bounds the steps remembered for each folder.
	maxMissingFolders = 256
	// forgetFolderAfter is the time without a task of a missing folder after which the pilot starts afresh.
	forgetFolderAfter = 5 * time.Minute
)

// folderKey names the folder of a user's steps with Here. Its dir is empty for other steps.
type folderKey struct{ owner, dir string }

func (c *workerClass) folder() folderKey { return folderKey{owner: c.Owner, dir: c.Dir} }

// missingFolder is a folder whose tasks this pilot has given back, with none run in between.
type missingFolder struct {
	// first holds, for each step, when the pilot first gave back one of its tasks. The keys have index 0.
	first    map[api.TaskID]time.Time
	last     time.Time
	backoffs int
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
func (w *worker) noteFolder(r *run, outcome *api.Outcome) {
	key := r.folder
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
		missing = new(missingFolder)
		w.missingFolders[key] = missing
		w.pilot.note(fmt.Sprintf("leaving tasks to other pilots: %s", outcome.Reason))
	}
	missing.last = now
	outcome.NoFolder = &api.NoFolder{For: now.Sub(missing.since(r.task.ID, now))}
	if missing.declineUntil.IsZero() {
		missing.declineUntil = now.Add(missingFolderBackoff.Delay(missing.backoffs))
		missing.backoffs++
		w.bidsStale = true
	}
}

// since returns when the pilot first gave back a task of the same step, which may be now.
// A new job in the same folder so gives other pilots their full time to take it.
func (m *missingFolder) since(task api.TaskID, now time.Time) time.Time {
	step := api.TaskID{Job: task.Job, Step: task.Step}
	if first, ok := m.first[step]; ok {
		return first
	}
	if m.first == nil || len(m.first) == maxMissingFolders {
		m.first = map[api.TaskID]time.Time{}
	}
	m.first[step] = now
	return now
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
