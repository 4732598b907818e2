package state

import (
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func (s *State) purge(id int64) Result {
	found, refused := s.findAnyJob(id)
	if refused != nil {
		return Result{Refusal: refused}
	}
	status := found.summary()
	if status.State == api.JobActive {
		return refuse(Conflict, "job %d is still active: cancel it first, or wait for it", id)
	}
	if awaitsReview(&status) {
		return refuse(Conflict, "the results of job %d are under review: accept or reject them first", id)
	}
	if refused := s.discardFiles(id); refused != nil {
		return Result{Refusal: refused}
	}
	var size int32
	switch j := found.(type) {
	case *job:
		size = j.size()
		s.addCounts(&j.counts, -1)
		s.removeJob(j)
	case *archivedJob:
		size = j.Size
		s.addCounts(&j.Counts, -1)
		s.archive.remove(id)
	}
	s.revokeRestrainedDormant(status.Owner)
	s.unsaved += status.Tasks.Done + status.Tasks.Failed
	delete(s.jobByKey, jobKey{status.Owner, status.Key})
	s.shares.Account(status.Owner).KeepUsage(found.header().Usage)
	return Result{Count: int(size)}
}

func awaitsReview(job *api.JobStatus) bool {
	return job.Review == api.ReviewPending && job.Tasks.Done > 0
}

// Purged says whether a job was there once and is no more.
func (s *State) Purged(id int64) bool {
	_, inMemory := s.jobs.Get(id)
	_, archived := s.archive.jobs.Get(id)
	wasGiven := id > 0 && id <= s.LastJob
	return wasGiven && !inMemory && !archived
}

// maxExpiryJobs and maxExpiryTasks bound one command, which ends with the job that reaches either.
const (
	maxExpiryJobs  = 1024
	maxExpiryTasks = 100_000
)

// expiry purges jobs that the leader has found to be older than the retention time.
type expiry struct {
	Jobs []int64 `cbor:"1,keyasint"`
	// A job stays unless it had ended by EndedBy, since a retry may have come between.
	EndedBy int64 `cbor:"2,keyasint"`
	// RetainFor is the time that the leader went by. If that has changed since, all the jobs stay.
	RetainFor time.Duration `cbor:"3,keyasint"`
}

func (s *State) setRetention(retainFor time.Duration) Result {
	if retainFor < 0 {
		return refuse(Invalid, "the time for which jobs are retained cannot be negative")
	}
	s.RetainFor = retainFor
	return Result{}
}

// NextExpiry returns a command that purges some of the jobs after an id whose retention time is over,
// or nil if there are none.
func (s *State) NextExpiry(now time.Time, after int64) *Command {
	if s.RetainFor == 0 {
		return nil
	}
	e := &expiry{EndedBy: now.UnixNano() - int64(s.RetainFor), RetainFor: s.RetainFor}
	tasks := 0
	for j := range s.everyJob() {
		if j.header().ID <= after || !j.header().endedBy(e.EndedBy) {
			continue
		}
		status := j.summary()
		if awaitsReview(&status) {
			continue
		}
		e.Jobs = append(e.Jobs, status.ID)
		tasks += status.Tasks.Done + status.Tasks.Failed
		if len(e.Jobs) == maxExpiryJobs || tasks >= maxExpiryTasks {
			break
		}
	}
	if len(e.Jobs) == 0 {
		return nil
	}
	return &Command{Time: now.UnixNano(), Expire: e}
}

func (h *jobHeader) endedBy(t int64) bool { return h.Finished != 0 && h.Finished <= t }

// expire counts the jobs that it purges. Those that cannot go yet stay for a later command.
func (s *State) expire(e *expiry) Result {
	if e.RetainFor != s.RetainFor {
		return refuse(Conflict, "the time for which jobs are retained has changed")
	}
	count := 0
	for _, id := range e.Jobs {
		j, refused := s.findAnyJob(id)
		if refused != nil || !j.header().endedBy(e.EndedBy) {
			continue
		}
		if s.purge(id).Refusal == nil {
			count++
		}
	}
	return Result{Count: count}
}

// Purges lists the jobs that a command may purge.
func (c *Command) Purges() []int64 {
	switch {
	case c.Purge != nil:
		return []int64{*c.Purge}
	case c.Expire != nil:
		return c.Expire.Jobs
	}
	return nil
}
