package site

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/node/site/internal/pace"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxReservation bounds the wait of a slot for the successor of its last task.
const maxReservation = 2 * time.Second

// reservation is a slot that stays taken on the board after its task has exited.
type reservation struct {
	member *member
	lease  api.LeaseID // of the task that ran in it
	needs  matcher.Resources
	until  time.Time
	// chunkClass is set if the successor is the next chunk of that class.
	chunkClass *class
}

// reservations keeps slots free for the successors of the tasks that ran in them:
// a task that reads the last one's outputs, or the next chunk of its step.
type reservations struct {
	*tenure
	slots []reservation
}

// reserveOrFree decides on the slot of a task that has run to its end in the time given.
func (r *reservations) reserveOrFree(l *lease, took time.Duration) {
	slot := reservation{member: l.member, lease: l.ID, needs: l.needs}
	worthWaiting := min(maxReservation, took/20)
	switch {
	case l.class.chunks != nil:
		// Its next chunk is cut only now, when the rate of this one is known.
		slot.chunkClass = l.class
		slot.until = r.pilot.now.Add(maxReservation)
		// The worker may delay its report, and the next chunk must not wait for that.
		r.uplink.SyncBy(r.pilot.now)
	case r.shouldAwaitReader(l, worthWaiting):
		// The worker may delay its report by up to about this much, in case a batch system has signalled the task.
		reportDelay := attempt.ReportDelay(attempt.RiskIndirect, took, false)
		slot.until = r.pilot.now.Add(min(maxReservation, worthWaiting+reportDelay))
	default:
		r.board.Free(l.member.peer.ID, l.needs)
		return
	}
	r.slots = append(r.slots, slot)
}

// shouldAwaitReader says whether a task that reads a lease's outputs is likely to
// come within a time, and would go to a pilot without them if this one were busy.
func (r *reservations) shouldAwaitReader(l *lease, within time.Duration) bool {
	if !l.Feeds || l.member.keptTasks > 0 || l.gang != nil {
		return false
	}
	if within == 0 || within < 2*r.uplink.RoundTrip() {
		return false
	}
	// While there is work for everybody, no other pilot takes the reader, and this
	// one loses nothing by running something else first.
	_, slots := r.board.Supply(l.class.Class.ID)
	return r.uplink.TasksAreScarce() && l.class.backlogSize() <= max(1, slots/2)
}

// follows says whether a slot is reserved for the successor of a lease.
func (r *reservations) follows(id api.LeaseID) bool {
	return slices.ContainsFunc(r.slots, func(slot reservation) bool { return slot.lease == id })
}

// awaitingChunk returns the slots that are reserved for a chunk of a class and would accept it.
func (r *reservations) awaitingChunk(c *class) (free []pace.FreeSlot) {
	for _, slot := range r.slots {
		bid, _ := r.board.ClassBid(slot.member.peer.ID, c.Class.ID)
		if slot.chunkClass == c && bid.Verdict == matcher.Accepts {
			free = append(free, pace.FreeSlot{Pilot: slot.member.peer.ID, Rank: bid.Rank})
		}
	}
	return free
}

// forget drops the reservations of a member that is taken off the board.
func (r *reservations) forget(w *member) {
	r.slots = slices.DeleteFunc(r.slots, func(slot reservation) bool { return slot.member == w })
}

// flush frees the slots that have no more reason to wait.
func (r *reservations) flush(isUnacknowledged func(api.LeaseID) bool) {
	if len(r.slots) == 0 {
		return
	}
	equallyUrgent := r.board.Level()
	r.slots = slices.DeleteFunc(r.slots, func(slot reservation) bool {
		// The successor comes at the latest with the answer that commits the lease. The worker may then be asked for its bid.
		successorMayCome := isUnacknowledged(slot.lease) || slot.member.openQuestions > 0
		if slot.chunkClass != nil && slot.chunkClass.chunks.WaitsFor(slot.member.peer.ID) {
			successorMayCome = false // it has come
		}
		// Waiting for a reader must not let a less urgent task go first.
		mayWait := equallyUrgent || slot.chunkClass != nil
		if successorMayCome && mayWait && !r.pilot.due(slot.until) {
			return false
		}
		r.board.Free(slot.member.peer.ID, slot.needs)
		return true
	})
}
