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
	// pageReadCost is what reading a page counts as, beside its records.
	pageReadCost = 8
)

// JobTimeline returns the latest attempts of a job.
func (s *State) JobTimeline(id int64) (api.Timeline, error) {
	j, refused := s.findJob(id)
	if refused != nil {
		return api.Timeline{}, refused
	}
	var t timeline
	t.addJob(j)
	return t.shown(s), nil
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
	s.archive.jobs.Reverse(func(id int64, a *archivedJob) bool {
		if owner == "" || a.Header.Owner == owner {
			t.addRecords(id, a.records())
		}
		return t.spend(0)
	})
	return t.shown(s)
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
	job     int64
	task    int32
	attempt *attempt
	// lastSeen is when the attempt ended, or the end of time if it runs.
	lastSeen int64
}

func (t *timeline) addJob(j *job) {
	for _, leases := range []map[int32]*lease{j.leases, j.backups} {
		for task, l := range leases {
			if j.isRunning(l) {
				t.add(j.ID, task, new(l.runningAttempt()))
			}
		}
	}
	t.addRecords(j.ID, &j.records)
}

// addRecords reads from the last task backwards, as later tasks tend to run later.
func (t *timeline) addRecords(job int64, records *recordTable) {
	for task, r := range records.all(t.open, []byte(t.pilot)) {
		if !t.spend(1) {
			return
		}
		for i := range r.History {
			t.add(job, task, &r.History[i])
		}
	}
}

// open returns a page's bytes, unless none of its attempts can be wanted.
func (t *timeline) open(p *recordPage) []byte {
	if p.Latest < t.oldest || !t.spend(pageReadCost+int(p.End-p.First)) {
		return nil
	}
	return p.read()
}

// spend counts records as read, unless too many have been.
func (t *timeline) spend(records int) bool {
	if t.recordsRead >= maxTimelineRecords {
		t.partial = true
		return false
	}
	t.recordsRead += records
	return true
}

func (t *timeline) add(job int64, task int32, a *attempt) {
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
	t.entries = append(t.entries, timelineEntry{job: job, task: task, attempt: a, lastSeen: lastSeen})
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
	return cmp.Or(cmp.Compare(a.attempt.Started, b.attempt.Started), cmp.Compare(a.job, b.job),
		cmp.Compare(a.task, b.task), cmp.Compare(a.attempt.Number, b.attempt.Number))
}

func (t *timeline) shown(s *State) api.Timeline {
	t.keepLatest()
	slices.SortFunc(t.entries, byStart)
	shown := api.Timeline{Attempts: make([]api.TaskAttempt, len(t.entries)), Partial: t.partial}
	jobs := map[int64]*job{}
	for i, e := range t.entries {
		if jobs[e.job] == nil {
			jobs[e.job], _ = s.findJob(e.job)
		}
		j := jobs[e.job]
		shown.Attempts[i] = api.TaskAttempt{Task: j.taskID(e.task), Attempt: j.shownAttempt(*e.attempt)}
	}
	return shown
}
