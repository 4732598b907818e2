package taskqueue

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const (
	// A round of deletes keeps its owner's tasks from starting, so it starts none after roundTime.
	roundTime       = time.Second
	filesPerRound   = 4096
	parallelDeletes = 8
	// No delete goes on past deleteTimeout, counted from before its fence was raised.
	deleteTimeout = 20 * time.Second
	// fenceTimeout is how long a fence stands if a delete may still be on its way.
	fenceTimeout = deleteTimeout + 10*time.Second
	// afterEveryCID sorts after every CID, so a search from it skips the rest of an owner's files in one storage entry.
	afterEveryCID = "\xff"
)

// deleteDelays says how long the sweeper backs off from a storage entry whose deletes fail.
var deleteDelays = backoff.Doubling{First: time.Minute, Max: time.Hour}

// outsideSweeper deletes purged jobs' files in outside storage, behind the fence that package garbage describes.
type outsideSweeper struct {
	server *server
	// last is where the previous round ended. Going on from there gives each owner and entry its turn.
	last garbage.File
	// fence is the one that the state had at the last look, and fenceSeen when the sweeper first saw it.
	fence     garbage.Fence
	fenceSeen time.Time
	backoffs  map[string]deleteBackoff // by storage entry
}

type deleteBackoff struct {
	failures int // the rounds in a row that could delete nothing
	until    time.Time
}

// run ends when ctx does, but finishes its round first, so that it leaves no fence behind.
func (w *outsideSweeper) run(ctx, roundCtx context.Context) {
	ticker := time.NewTicker(purgesEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if w.server.scheduler.Load() == nil || w.awaitFence(roundCtx) {
			continue
		}
		if files := w.nextFiles(); len(files) > 0 {
			w.round(roundCtx, files)
			ticker.Reset(purgesEvery) // the owner's tasks get their turn
		}
	}
}

func (w *outsideSweeper) propose(ctx context.Context, change *garbage.Change) error {
	_, err := w.server.propose(ctx, &state.Command{Sweep: change})
	return err
}

// awaitFence says whether a fence stands that an earlier round or leader has left, and lifts it when its time is over.
func (w *outsideSweeper) awaitFence(ctx context.Context) bool {
	var fence garbage.Fence
	w.server.machine.read(func(st *state.State) { fence = st.Garbage().Fence })
	if fence != w.fence {
		w.fence = fence
		w.fenceSeen = time.Now()
	}
	if fence == (garbage.Fence{}) {
		return false
	}
	if time.Since(w.fenceSeen) >= fenceTimeout {
		_ = w.propose(ctx, &garbage.Change{Lift: fence}) // the next look tries again
	}
	return true
}

// nextFiles returns some files of one owner, who has no lease, in one storage entry.
func (w *outsideSweeper) nextFiles() (files []garbage.File) {
	w.server.machine.read(func(st *state.State) {
		if st.Garbage().Len() == 0 {
			return
		}
		pending := st.Pending()
		for _, from := range []garbage.File{w.last, {}} {
			for next := st.Garbage().After(from, 1); len(next) > 0; next = st.Garbage().After(from, 1) {
				if _, busy := pending[next[0].Owner]; !busy && time.Now().After(w.backoffs[next[0].Store].until) {
					files = st.Garbage().After(from, filesPerRound)
					return
				}
				from = garbage.File{Owner: next[0].Owner, Store: next[0].Store, CID: afterEveryCID}
			}
		}
	})
	return files
}

func (w *outsideSweeper) round(ctx context.Context, files []garbage.File) {
	owner := files[0].Owner
	store := files[0].Store
	w.last = garbage.File{Owner: owner, Store: store, CID: afterEveryCID}
	// To read all of the owner's records may take longer than a fence may stand, so most of that comes first.
	used := map[string]bool{}
	for _, file := range files {
		used[file.CID] = false
	}
	earlier, err := w.markUsed(used, files[0], state.Files{})
	if err != nil {
		return
	}
	deletes, cancel := context.WithTimeout(ctx, deleteTimeout)
	defer cancel()
	fence := garbage.Fence{Owner: owner, ID: rand.Text()}
	if w.propose(ctx, &garbage.Change{Raise: fence}) != nil {
		return
	}
	// Behind the fence no result of this owner's is committed, so what is unused stays so.
	if _, err := w.markUsed(used, files[0], earlier); err != nil {
		return
	}
	var listed, purgedSince bool
	w.server.machine.read(func(st *state.State) {
		_, listed = st.Storage.SitesOfStore(store)
		purgedSince = earlier.AnyPurged(st)
	})
	end := garbage.Change{Lift: fence}
	var unused []garbage.File
	for _, file := range files {
		switch {
		case listed && !used[file.CID]:
			unused = append(unused, file)
		case listed && purgedSince: // the job that used it may be gone, so a later round looks again
		default:
			end.Remove = append(end.Remove, file)
		}
	}
	if !listed {
		w.server.log.Warn("a purged job's files stay, since the pool no longer has their storage", "storage", store, "files", len(files))
	}
	deleted, err := w.delete(deletes, unused)
	end.Remove = append(end.Remove, deleted...)
	if mayYetDelete(deletes, err) {
		end.Lift = garbage.Fence{}
	}
	w.noteRound(store, len(deleted), err)
	_ = w.propose(ctx, &end) // if this fails, the fence runs out and the files are tried again
}

// markUsed marks those of some CIDs that jobs refer to now, for the owner and storage entry of a file.
// It returns the view that it read. It need not mark what an earlier view has marked.
func (w *outsideSweeper) markUsed(cids map[string]bool, like garbage.File, earlier state.Files) (view state.Files, err error) {
	defer pages.Catch(&err)
	if view, err = w.server.machine.files(); err != nil {
		return view, err
	}
	view = view.Of(like.Owner)
	view.EachOutside(earlier, func(_ string, file api.File) {
		if _, asked := cids[file.CID]; asked && file.Store == like.Store {
			cids[file.CID] = true
		}
	})
	return view, nil
}

// mayYetDelete says whether storage may still act on a request that got no answer.
func mayYetDelete(ctx context.Context, err error) bool {
	if err == nil {
		return false
	}
	timeout, isNetwork := errors.AsType[net.Error](err)
	return ctx.Err() != nil || (isNetwork && timeout.Timeout())
}

// delete deletes files for a round's time, and returns those that are gone.
func (w *outsideSweeper) delete(ctx context.Context, files []garbage.File) (deleted []garbage.File, err error) {
	storage := w.server.storage()
	began := time.Now()
	for batch := range slices.Chunk(files, parallelDeletes) {
		if time.Since(began) > roundTime || ctx.Err() != nil {
			break
		}
		errs := make([]error, len(batch))
		var deletes sync.WaitGroup
		for i, file := range batch {
			deletes.Go(func() { errs[i] = storage.Delete(ctx, file.Store, file.Owner, file.CID) })
		}
		deletes.Wait()
		for i, file := range batch {
			if errs[i] == nil {
				deleted = append(deleted, file)
			} else if err == nil || mayYetDelete(ctx, errs[i]) {
				err = errs[i]
			}
			w.last = file // so that files which cannot be deleted keep no others waiting
		}
	}
	return deleted, err
}

// noteRound backs off from a storage entry if a round could delete nothing there.
func (w *outsideSweeper) noteRound(store string, deleted int, err error) {
	if err == nil || deleted > 0 {
		delete(w.backoffs, store)
		return
	}
	failures := w.backoffs[store].failures
	length := deleteDelays.Delay(failures)
	w.backoffs[store] = deleteBackoff{failures: failures + 1, until: time.Now().Add(length)}
	w.server.log.Warn("could not delete a purged job's files", "storage", store, "next_try_in", length, "cause", err)
}
