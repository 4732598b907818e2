// Package uplink keeps a master's side of its syncs with the queue: the news that
// it has yet to report, and the time at which the next sync is due.
//
// Only the answer to the latest request counts. The report of a request that
// fails goes into the next one, so each piece of news arrives at least once.
package uplink

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// News that nobody waits for is delayed between these times, to travel in bulk.
	// MaxBatchDelay must leave a challenged master time to answer the queue.
	minBatchDelay = 60 * time.Millisecond
	MaxBatchDelay = time.Second
	// retryDelay is the wait after a failed sync.
	retryDelay = 250 * time.Millisecond
	// cutOffAfter is how long a master goes unanswered before its deputies try the queue themselves.
	cutOffAfter = 15 * time.Second

	// Bounds on one report.
	maxReportOutcomes = 4096
	maxReportFiles    = api.MaxFilesPerTask
)

// Uplink is the state of one tenure's syncs.
type Uplink struct {
	serial int64 // of the latest request
	seen   int64 // the highest Seq of any response

	// pending and changedMembers are the news that no open request carries.
	pending        api.Report
	changedMembers map[api.PilotID]bool

	// open is the latest request, until it is answered or fails.
	open   *api.SyncRequest
	sentAt time.Time
	// reportedIdle says that the site had a free core when the latest request was made.
	reportedIdle bool

	// dueAt, unless zero, is when the next request goes out; never before retryAt.
	dueAt, retryAt time.Time

	everAnswered bool
	answeredAt   time.Time
	roundTrip    time.Duration
	runTime      time.Duration // the mean of the class that last finished a task
	scarce       bool
}

// New returns an uplink whose first sync is due at once.
func New(now time.Time) *Uplink { return &Uplink{dueAt: now, answeredAt: now} }

// MemberChanged records that a pilot has joined or left. The next report says which.
func (u *Uplink) MemberChanged(id api.PilotID) {
	if u.changedMembers == nil {
		u.changedMembers = map[api.PilotID]bool{}
	}
	u.changedMembers[id] = true
}

// AddStart records that a task has started.
func (u *Uplink) AddStart(start api.Start) { u.pending.Started = append(u.pending.Started, start) }

// AddCheckpoint records a checkpoint in place of the lease's earlier ones, so that
// they do not pile up while the queue is away.
func (u *Uplink) AddCheckpoint(c api.Checkpoint) {
	u.pending.Saved = slices.DeleteFunc(u.pending.Saved, func(old api.Checkpoint) bool {
		return old.Lease == c.Lease && old.Serial <= c.Serial
	})
	u.pending.Saved = append(u.pending.Saved, c)
}

// AddOutcome records that a lease has ended.
func (u *Uplink) AddOutcome(o api.Outcome) { u.pending.Outcomes = append(u.pending.Outcomes, o) }

// SyncBy makes the next sync due no later than a time.
func (u *Uplink) SyncBy(at time.Time) {
	if u.dueAt.IsZero() || at.Before(u.dueAt) {
		u.dueAt = at
	}
}

// SetRunTime tells BatchDelay how long the site's tasks take.
func (u *Uplink) SetRunTime(mean time.Duration) { u.runTime = mean }

// BatchDelay returns how long news may wait for other news. It grows with the
// length of the tasks and the size of the site.
func (u *Uplink) BatchDelay(members int) time.Duration {
	return min(MaxBatchDelay, max(minBatchDelay, u.runTime/200, time.Duration(members)*2*time.Millisecond))
}

// NextSync returns when the next request is due, or zero if none is. A free core
// makes one due, unless a request that asked for work is still waiting at the queue.
func (u *Uplink) NextSync(now time.Time, hasFreeCore bool) time.Time {
	if u.open != nil && !u.open.Report.Empty() {
		return time.Time{} // whatever gathers meanwhile goes in the next
	}
	waitsForWork := u.open != nil && u.reportedIdle
	if hasFreeCore && !waitsForWork {
		u.SyncBy(now)
	}
	if !u.dueAt.IsZero() && now.Before(u.retryAt) {
		return u.retryAt
	}
	return u.dueAt
}

// Site is the state of the master at the moment of a request.
type Site struct {
	// Member says whether a pilot is a member. Its description is nil until it has said Hello.
	Member func(api.PilotID) (description *api.Pilot, isMember bool)
	// IsLive says whether a lease has yet to end.
	IsLive      func(api.LeaseID) bool
	HasFreeCore bool
	// Resign, if set, goes with the report that leaves no outcome behind.
	Resign *api.Resign
}

// Begin numbers a request, moves the pending news into it, and makes it the open one.
func (u *Uplink) Begin(now time.Time, request *api.SyncRequest, site Site) {
	u.serial++
	request.Serial = u.serial
	request.Seen = u.seen
	request.Report = u.takeReport(site)
	u.dueAt = time.Time{}
	if len(u.pending.Outcomes) > 0 {
		u.SyncBy(now)
	} else {
		request.Report.Resign = site.Resign
	}
	u.open = request
	u.sentAt = now
	u.reportedIdle = site.HasFreeCore
}

// takeReport removes all pending news but the outcomes that do not fit in one report.
func (u *Uplink) takeReport(site Site) (report api.Report) {
	for _, id := range slices.Sorted(maps.Keys(u.changedMembers)) {
		description, isMember := site.Member(id)
		if !isMember {
			report.Left = append(report.Left, id)
		} else if description != nil {
			report.Joined = append(report.Joined, *description)
		}
	}
	for _, start := range u.pending.Started {
		// Only its start says how many cores a task with nodes had.
		if site.IsLive(start.Lease) || start.Gang != nil {
			report.Started = append(report.Started, start)
		}
	}
	report.Saved = u.pending.Saved
	count := 0
	files := 0
	for count < min(len(u.pending.Outcomes), maxReportOutcomes) && files < maxReportFiles {
		files += len(u.pending.Outcomes[count].Outputs)
		count++
	}
	report.Outcomes = u.pending.Outcomes[:count:count]
	u.changedMembers = nil
	u.pending = api.Report{Outcomes: u.pending.Outcomes[count:]}
	return report
}

// IsOpen says whether a request is the one whose answer counts.
func (u *Uplink) IsOpen(request *api.SyncRequest) bool { return request == u.open }

// Fail closes the open request, and makes its news pending again.
func (u *Uplink) Fail(now time.Time) {
	report := &u.open.Report
	u.open = nil
	for _, pilot := range report.Joined {
		u.MemberChanged(pilot.ID)
	}
	for _, id := range report.Left {
		u.MemberChanged(id)
	}
	u.pending.Started = slices.Concat(report.Started, u.pending.Started)
	for _, saved := range report.Saved {
		superseded := slices.ContainsFunc(u.pending.Saved, func(c api.Checkpoint) bool { return c.Lease == saved.Lease })
		if !superseded {
			u.pending.Saved = append(u.pending.Saved, saved)
		}
	}
	u.pending.Outcomes = slices.Concat(report.Outcomes, u.pending.Outcomes)
	u.retryAt = now.Add(retryDelay)
	u.SyncBy(now)
}

// Succeed closes the open request, and returns the report that the queue has now committed.
func (u *Uplink) Succeed(now time.Time, response *api.SyncResponse) *api.Report {
	report := &u.open.Report
	u.open = nil
	u.everAnswered = true
	u.answeredAt = now
	u.scarce = response.Scarce
	u.seen = max(u.seen, response.Seq)
	// A request with no report waits at the queue for news, so its time is no measure.
	if !report.Empty() {
		took := min(now.Sub(u.sentAt), MaxBatchDelay)
		u.roundTrip = (3*cmp.Or(u.roundTrip, took) + took) / 4
	}
	return report
}

// EverAnswered says whether any sync of this tenure has succeeded.
func (u *Uplink) EverAnswered() bool { return u.everAnswered }

// RoundTrip returns a moving mean of the time that the queue takes to commit a report.
func (u *Uplink) RoundTrip() time.Duration { return u.roundTrip }

// TasksAreScarce says whether the pool had more cores than ready tasks at the last answer.
func (u *Uplink) TasksAreScarce() bool { return u.scarce }

// IsCutOff says whether the queue has not answered for too long.
func (u *Uplink) IsCutOff(now time.Time) bool { return now.Sub(u.answeredAt) > cutOffAfter }

// ResetTimeout makes IsCutOff count from now.
func (u *Uplink) ResetTimeout(now time.Time) { u.answeredAt = now }
