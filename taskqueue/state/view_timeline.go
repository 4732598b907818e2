package state

import (
	"cmp"
	"math"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	maxTimelineAttempts = 1000
	// maxTimelineRecords bounds the records that are read for one timeline, since the log waits meanwhile.
	maxTimelineRecords = 200_000
)

// JobTimeline returns the latest attempts of a job.
func (s *State) JobTimeline(id int64) (api.Timeline, error) {
	j, refused := s.findJob(id)
	if refused != nil {
		return api.Timeline{}, refused
	}
	var t timeline
	t.addJob(j)
	return t.shown(), nil
}

// PilotTimeline returns a pilot's latest attempts at the jobs of one owner, or of all if owner is empty.
func (s *State) PilotTimeline(owner string, pilot api.PilotID) api.Timeline {
	t := timeline{pilot: pilot}
	s.jobs.Reverse(func(_ int64, j *job) bool {
		if owner == "" || j.Owner == owner {
			t.addJob(j)
		}
		return true
	})
	return t.shown()
}

// timeline gathers the attempts that run, and then those that ended last.
type timeline struct {
	pilot   api.PilotID // empty for any
	entries []timelineEntry
	// Once entries have been dropped, an attempt that ended before oldest is not worth adding.
	oldest      int64
	recordsRead int
	partial     bool
}

type timelineEntry struct {
	job     *job
	task    int32
	attempt *attempt
	// lastSeen is when the attempt ended, or the end of time if it runs.
	lastSeen int64
}

// addJob reads records from the last task backwards, as later tasks tend to run later.
func (t *timeline) addJob(j *job) {
	for _, leases := range []map[int32]*lease{j.leases, j.backups} {
		for task, l := range leases {
			if j.isRunning(l) {
				t.add(j, task, new(l.runningAttempt()))
			}
		}
	}
	for task, r := range slices.Backward(j.records) {
		if t.recordsRead == maxTimelineRecords {
			t.partial = true
			return
		}
		if r == nil {
			continue
		}
		t.recordsRead++
		for i := range r.History {
			t.add(j, int32(task), &r.History[i])
		}
	}
}

func (t *timeline) add(j *job, task int32, a *attempt) {
	if t.pilot != "" && a.Pilot != t.pilot {
		return
	}
	lastSeen := a.Finished
	if a.End == "" {
		lastSeen = math.MaxInt64
	}
	if a.Started == 0 || lastSeen < t.oldest {
		return
	}
	t.entries = append(t.entries, timelineEntry{job: j, task: task, attempt: a, lastSeen: lastSeen})
	if len(t.entries) == 2*maxTimelineAttempts {
		t.keepLatest()
	}
}

func (t *timeline) keepLatest() {
	if len(t.entries) <= maxTimelineAttempts {
		return
	}
	slices.SortFunc(t.entries, func(a, b timelineEntry) int {
		return cmp.Or(cmp.Compare(b.lastSeen, a.lastSeen), byStart(b, a))
	})
	t.entries = t.entries[:maxTimelineAttempts]
	t.oldest = t.entries[maxTimelineAttempts-1].lastSeen
	t.partial = true
}

func byStart(a, b timelineEntry) int {
	return cmp.Or(cmp.Compare(a.attempt.Started, b.attempt.Started), cmp.Compare(a.job.ID, b.job.ID),
		cmp.Compare(a.task, b.task), cmp.Compare(a.attempt.Number, b.attempt.Number))
}

func (t *timeline) shown() api.Timeline {
	t.keepLatest()
	slices.SortFunc(t.entries, byStart)
	shown := api.Timeline{Attempts: make([]api.TaskAttempt, len(t.entries)), Partial: t.partial}
	for i, e := range t.entries {
		shown.Attempts[i] = api.TaskAttempt{Task: e.job.taskID(e.task), Attempt: e.job.shownAttempt(*e.attempt)}
	}
	return shown
}
