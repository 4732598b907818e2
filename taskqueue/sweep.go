package taskqueue

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const (
	sweepEvery  = time.Hour
	purgesEvery = 500 * time.Millisecond
	// uploadGrace is how long a stored file waits for a job to refer to it.
	uploadGrace = 24 * time.Hour
	// clockMargin allows for the difference between this replica's clock and the leader's.
	clockMargin = time.Minute
	// maxPurgedJobs bounds the purged jobs whose files wait to be deleted. The hourly sweep deletes those of any further ones.
	maxPurgedJobs = 1 << 14
	// maxDiscardBytes does the same for the memory of the lists of refused jobs' files.
	maxDiscardBytes = 32 << 20
)

// purgedJob is what the sweeper needs in order to delete a job's files without waiting out the grace.
type purgedJob struct {
	id    int64
	owner string
	ended time.Time
	files state.Files
	// unlogged says that it was purged at level 1, whose state keeps no list of files to delete in outside storage.
	unlogged bool
	// discardBytes is zero, unless this stands for a state.Discard. Then it is the memory of its list.
	discardBytes int
}

// dropOldDiscards keeps the newest discards that fit in maxDiscardBytes. They wait for their owner's
// running tasks, so a client that repeats a refused job would otherwise fill every replica's memory.
func dropOldDiscards(jobs []purgedJob) []purgedJob {
	excess := -maxDiscardBytes
	for _, job := range jobs {
		excess += job.discardBytes
	}
	return slices.DeleteFunc(jobs, func(job purgedJob) bool {
		drop := excess > 0 && job.discardBytes > 0
		excess -= job.discardBytes
		return drop
	})
}

// sweep deletes this replica's copies of the files that no job refers to.
func (s *server) sweep(ctx context.Context) {
	general := time.NewTicker(sweepEvery)
	purges := time.NewTicker(purgesEvery)
	defer general.Stop()
	defer purges.Stop()
	var waiting []purgedJob
	var unlogged []garbage.File
	var notBefore time.Time
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-general.C:
			err = s.sweepUnused(ctx)
		case now := <-purges.C:
			purged := s.machine.takePurged()
			var outside []garbage.File
			outside, err = outsideFiles(purged)
			unlogged = s.logGarbage(ctx, append(unlogged, outside...))
			waiting = dropOldDiscards(append(waiting, purged...))
			waiting = waiting[max(0, len(waiting)-maxPurgedJobs):]
			if len(waiting) > 0 && now.After(notBefore) {
				waiting, err = s.sweepPurged(ctx, waiting)
				// It reads all that the jobs' owners have, so in a large pool it lets purges gather.
				notBefore = time.Now().Add(3 * (time.Since(now) - time.Second))
			}
		}
		if err != nil && ctx.Err() == nil {
			s.log.Warn("unused files stay until the next try", "cause", err)
			notBefore = time.Now().Add(time.Minute)
		}
	}
}

func (s *server) usedFiles(ctx context.Context) (files state.Files, err error) {
	if err := s.replica.WaitCurrent(ctx); err != nil {
		return files, err
	}
	return s.machine.files()
}

func (s *server) sweepUnused(ctx context.Context) (err error) {
	defer pages.Catch(&err)
	files, err := s.usedFiles(ctx)
	if err != nil {
		return err
	}
	used := newFileSet(storedNames(files))
	_, err = s.files.Sweep(ctx, func(owner, cid string) bool {
		pending, ok := files.Pending[owner]
		return used.has(owner+"/"+cid) || (ok && time.Since(pending) > uploadGrace-clockMargin)
	}, uploadGrace)
	return err
}

// sweepPurged deletes the files of purged jobs, and returns the jobs that must wait.
//
// A task that is running may have stored the same bytes, and be about to report
// them. So a job waits until the tasks that its owner had running at its end are over.
func (s *server) sweepPurged(ctx context.Context, jobs []purgedJob) (waiting []purgedJob, err error) {
	defer pages.Catch(&err)
	var pending map[string]time.Time
	s.machine.read(func(st *state.State) { pending = st.Pending() })
	mustWait := func(job purgedJob) bool {
		since, busy := pending[job.owner]
		return busy && since.Before(job.ended.Add(clockMargin))
	}
	if !slices.ContainsFunc(jobs, func(job purgedJob) bool { return !mustWait(job) }) {
		return jobs, nil
	}
	files, err := s.usedFiles(ctx)
	if err != nil {
		return jobs, err
	}
	pending = files.Pending
	views := map[string][]state.Files{}
	lastEnd := map[string]time.Time{}
	for _, job := range jobs {
		if mustWait(job) {
			waiting = append(waiting, job)
			continue
		}
		views[job.owner] = append(views[job.owner], job.files)
		if job.ended.After(lastEnd[job.owner]) {
			lastEnd[job.owner] = job.ended
		}
	}
	for owner, ended := range lastEnd {
		unused := newFileSet(storedNames(views[owner]...))
		if len(unused.sums) == 0 {
			continue
		}
		unused.remove(storedNames(files.Of(owner)))
		// What has been stored again since then is wanted for something else.
		_, sweepErr := s.files.SweepOwner(ctx, owner, func(_, cid string) bool { return !unused.has(owner + "/" + cid) }, time.Since(ended))
		err = errors.Join(err, sweepErr)
	}
	if err != nil {
		return jobs, err
	}
	return waiting, nil
}

// outsideFiles lists what jobs that were purged at level 1 have left in outside storage.
func outsideFiles(jobs []purgedJob) (files []garbage.File, err error) {
	defer pages.Catch(&err)
	for _, job := range jobs {
		if !job.unlogged {
			continue
		}
		job.files.EachOutside(state.Files{}, func(owner string, file api.File) {
			files = append(files, garbage.File{Owner: owner, Store: file.Store, CID: file.CID})
		})
	}
	return files, nil
}

// logGarbage puts such files in the state once the level allows it, and returns those that must wait.
func (s *server) logGarbage(ctx context.Context, files []garbage.File) []garbage.File {
	for len(files) > 0 && s.level() > 1 && s.scheduler.Load() != nil {
		n := min(len(files), filesPerRound)
		if _, err := s.propose(ctx, &state.Command{Sweep: &garbage.Change{Add: files[:n]}}); err != nil {
			break
		}
		files = files[n:]
	}
	return files
}
