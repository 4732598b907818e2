// Package admission decides what one user may make the replicas hold: jobs, files and open requests.
//
// A user may take most of the memory or disk that the others leave, but never all of it. So a
// pool with one user is nearly all theirs, and the next user always finds room.
package admission

import (
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// A replica's memory is divided among these. The rest is for the program, for pilots and their
// leases, for snapshots, and for the garbage collector.
const (
	percentForJobs        = 30
	percentForLargeCheck  = 25
	percentForSmallChecks = 5
	percentForBodies      = 10
)

// A user may hold this many times what stays free. Tasks are stopped later than what is new is refused.
const (
	newJobsPerFree = 3
	growthPerFree  = 7
	uploadsPerFree = 9
	outputsPerFree = 19
)

// Room is what the replicas have.
type Room struct {
	// MemoryBytes is all that a replica may use, and DiskBytes what is left for files.
	MemoryBytes int64 `json:"memory_bytes"`
	DiskBytes   int64 `json:"disk_bytes"`
}

// Account is one user's place in a pool.
type Account struct {
	// Quota has what is used filled in.
	api.Quota
	Room Room
	// AllMemoryBytes is what all users' jobs take.
	AllMemoryBytes int64
	// Shared says that the pool has other users, for whom some of the disk is kept.
	Shared bool
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

func exceeds(used, quota int64) bool { return quota != api.NoQuota && used > quota }

// share returns the most that a user may hold in all, if that is to be some times what stays free.
func share(own, free, times int64) int64 { return (own + min(free, 1<<60)) / (times + 1) * times }

func (a *Account) memoryShare(times int64) int64 {
	return share(a.MemoryBytes, a.Room.MemoryBytes/100*percentForJobs-a.AllMemoryBytes, times)
}

func (a *Account) freeBytesAdvice() string {
	return fmt.Sprintf("free some with `gaggle purge`, or ask an admin for `gaggle quota %s --bytes SIZE`", a.User)
}

// CheckJob refuses a job that the user may not add.
func (a *Account) CheckJob(job state.Holding) error {
	switch most := a.memoryShare(newJobsPerFree); {
	case exceeds(a.QueuedTasks+job.Tasks, a.Tasks):
		return fmt.Errorf("the job has %d tasks, and %s has %d queued of a quota of %d: submit fewer, wait for some to end, or ask an admin for `gaggle quota %[2]s --tasks N`",
			job.Tasks, a.User, a.QueuedTasks, a.Tasks)
	case exceeds(a.StoredBytes, a.Bytes):
		return fmt.Errorf("%s has stored %s, and has a quota of %s: %s", a.User, size(a.StoredBytes), size(a.Bytes), a.freeBytesAdvice())
	case a.MemoryBytes+job.MemoryBytes > most:
		return fmt.Errorf("the pool cannot hold the job: it takes about %s of each replica's memory, and the jobs of %s take %s of the %s that they may: "+
			"submit less at a time, purge jobs that have ended, or ask an admin for replicas with more than %s",
			size(job.MemoryBytes), a.User, size(a.MemoryBytes), size(most), size(a.Room.MemoryBytes))
	}
	return nil
}

// RoomToGrow returns the memory that is left for the tasks that a new job gets while it runs.
func (a *Account) RoomToGrow(job state.Holding) int64 {
	return a.memoryShare(outputsPerFree) - a.MemoryBytes - job.MemoryBytes
}

// CheckUploadQuota refuses a file that would pass the user's quota.
func (a *Account) CheckUploadQuota(bytes int64) error {
	if exceeds(a.StoredBytes+bytes, a.Bytes) {
		return fmt.Errorf("the file takes %s, and %s has stored %s of a quota of %s: %s", size(bytes), a.User, size(a.StoredBytes), size(a.Bytes), a.freeBytesAdvice())
	}
	return nil
}

// CheckUploadRoom refuses a file that would leave the other users too little of the disk.
func (a *Account) CheckUploadRoom(bytes int64) error {
	if most := share(a.StoredBytes, a.Room.DiskBytes, uploadsPerFree); a.Shared && a.StoredBytes+bytes > most {
		return fmt.Errorf("the file store's disk is too full: the file takes %s, and %s has stored %s of the %s that one user may: purge old jobs, or ask an admin for more room",
			size(bytes), a.User, size(a.StoredBytes), size(most))
	}
	return nil
}

// Restraint says which of the user's tasks must wait, if any. Its reason stays the same while its cause lasts.
func (a *Account) Restraint() (r state.Restraint, restrained bool) {
	switch {
	case exceeds(a.StoredBytes, a.Bytes):
		r.Scope = state.AllTasks
		r.Reason = fmt.Sprintf("%s has stored more than their quota of %s: %s", a.User, size(a.Bytes), a.freeBytesAdvice())
	case a.Shared && a.StoredBytes > share(a.StoredBytes, a.Room.DiskBytes, outputsPerFree):
		r.Scope = state.AllTasks
		r.Reason = fmt.Sprintf("the file store's disk is nearly full, and the rest is kept for users who have stored less than %s: purge old jobs, or ask an admin for more room", a.User)
	case a.MemoryBytes > a.memoryShare(growthPerFree):
		r.Scope = state.Growth
		r.Reason = fmt.Sprintf("no job of %s may grow, since their jobs take all that they may of the replicas' memory: purge some, or ask an admin for more memory", a.User)
	case exceeds(a.QueuedTasks, a.Tasks):
		r.Scope = state.GrowthAhead
		r.Reason = fmt.Sprintf("%s has more tasks queued than their quota of %d, so tasks that would add more wait for those that were added earlier", a.User, a.Tasks)
	}
	return r, r.Scope != 0
}
