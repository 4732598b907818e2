package state

import (
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A task that keeps taking its pilots down must stop somewhere, and one that is
// merely unlucky must not. Each loss adds blame; at maxBlame the task fails.
const (
	maxLosses   = 5
	lossBlame   = 4 // it was running on the pilot that vanished
	orphanBlame = 1 // it may have been running on the master that vanished
	missBlame   = 1 // its temp inputs were gone
	maxBlame    = maxLosses * lossBlame
)

// maxHistory bounds the attempts kept on record for one task.
const maxHistory = 20

// record is a task's past. It is never changed, only replaced, so that a
// snapshot can go on reading it.
type record struct {
	History    []attempt  `cbor:"1,keyasint,omitempty"`
	Outputs    []api.File `cbor:"2,keyasint,omitempty"`
	Reason     string     `cbor:"3,keyasint,omitempty"` // why it failed or was cancelled
	Failures   int32      `cbor:"4,keyasint,omitempty"`
	Blame      int16      `cbor:"5,keyasint,omitempty"`
	Move       bool       `cbor:"6,keyasint,omitempty"` // its next attempt is to be on another pilot
	BackedUp   bool       `cbor:"7,keyasint,omitempty"`
	Checkpoint []api.File `cbor:"8,keyasint,omitempty"`
	Needs      *api.Needs `cbor:"9,keyasint,omitempty"`
	// Pin is the site at which temp files that it makes or reads are wanted.
	Pin string `cbor:"10,keyasint,omitempty"`
	// MovedAt is when Move was set. Stay says that its site may have a better pilot for it.
	MovedAt int64 `cbor:"11,keyasint,omitempty"`
	Stay    bool  `cbor:"12,keyasint,omitempty"`
	// Strandings counts the times that its temp inputs seemed bound to a site where it cannot run.
	Strandings int8 `cbor:"13,keyasint,omitempty"`
}

type attempt struct {
	Number     int32         `cbor:"1,keyasint"`
	Exited     bool          `cbor:"2,keyasint,omitempty"`
	ExitCode   int16         `cbor:"3,keyasint,omitempty"`
	End        api.End       `cbor:"4,keyasint"`
	Reason     string        `cbor:"5,keyasint,omitempty"`
	Site       string        `cbor:"6,keyasint"`
	Pilot      api.PilotID   `cbor:"7,keyasint"`
	Started    int64         `cbor:"8,keyasint,omitempty"`
	Finished   int64         `cbor:"9,keyasint,omitempty"`
	CPUTime    time.Duration `cbor:"10,keyasint,omitempty"`
	PeakMemory int64         `cbor:"11,keyasint,omitempty"`
	Stdout     string        `cbor:"12,keyasint,omitempty"`
	Stderr     string        `cbor:"13,keyasint,omitempty"`
}

func (r *record) last() attempt {
	if r == nil || len(r.History) == 0 {
		return attempt{}
	}
	return r.History[len(r.History)-1]
}

// attempts is the highest number so far, which a backup that lost may hold.
func (r *record) attempts() (n int) {
	for i := 0; r != nil && i < len(r.History); i++ {
		n = max(n, int(r.History[i].Number))
	}
	return n
}

func (r *record) everSucceeded() bool {
	return slices.ContainsFunc(r.History, func(a attempt) bool { return a.End == api.Succeeded })
}

// lastChance says whether one more lost pilot would end the task. Such tasks of a
// job run one at a time at first, so that one which kills pilots takes no other
// with it, and more at a time as they succeed.
func (r *record) lastChance() bool { return r != nil && r.Blame+lossBlame >= maxBlame }

// shuns says whether a task that has just been moved is to be kept from a term for a
// moment: from its last pilot, or from other sites than the one with a better pilot.
func (s *State) shuns(r *record, t *term, now time.Time) bool {
	if r == nil || !r.Move || s.terms.Len() == 1 || now.Sub(time.Unix(0, r.MovedAt)).Abs() >= refusalTime {
		return false
	}
	switch last := s.members[r.last().Pilot]; {
	case last == nil:
		return false
	case last.term.members.Len() == 1:
		return last.term == t
	default:
		return last.term != t && r.Stay
	}
}

// edit replaces a task's record with a copy that the caller may change.
func (j *job) edit(task int32) *record {
	r := new(record)
	if old := j.records[task]; old != nil {
		*r = *old
	}
	j.records[task] = r
	return r
}

// settle records how a lease ended, and moves its task on.
func (s *State) settle(j *job, l *lease, o *api.Outcome) {
	task := l.Task
	r := j.edit(task)
	if l.LastChance && o.End == api.Succeeded {
		j.Cleared++
	} else if l.LastChance && o.End == api.Lost {
		j.Cleared /= 2
	}
	if o.End != api.Returned && o.End != api.Orphaned {
		s.recordAttempt(j, r, l, o)
		if r.Move = o.Move || l.Migrate || o.End == api.Lost; r.Move {
			r.MovedAt, r.Stay = s.now.UnixNano(), o.Move && !l.Migrate && j.stepOf(task).spec.Adapt.RankGain > 0
		}
	}
	if o.Needs != nil {
		r.Needs = o.Needs
	}
	switch o.End {
	case api.Succeeded:
		r.Outputs, r.Checkpoint, r.Blame, r.Strandings = o.Outputs, nil, 0, 0
		s.complete(j, task)
		s.succeeded(j, task, r.last().Pilot)
		return
	case api.Failed:
		if s.setAside(o.Pilot) {
			break // it was on its way when the pilot was found out
		}
		defer s.failedOn(j, task, r.last().Pilot)
		if r.Failures++; int(r.Failures) > j.stepOf(task).spec.Retries {
			r.Reason, r.Outputs = o.Reason, o.Outputs
			s.fail(j, task)
			return
		}
	case api.Lost:
		r.Blame += lossBlame
	case api.Orphaned:
		r.Blame += orphanBlame
	}
	gaveUp := fmt.Sprintf("gave up: its pilot died or could not run it %d times, so the task may be what kills them", maxLosses)
	if len(o.Missing) > 0 {
		r.Blame, r.Pin = r.Blame+missBlame, l.Site
		gaveUp = "gave up: its temp inputs were gone each time that they had been made again"
		if why := s.stranded(j, l, r, o.Missing); why != "" {
			r.Reason = why
			s.fail(j, task)
			return
		}
	}
	if r.Blame >= maxBlame {
		if r.Reason = gaveUp; o.Reason != "" {
			r.Reason += " (last: " + o.Reason + ")"
		}
		s.fail(j, task)
		return
	}
	if len(o.Missing) > 0 {
		s.remake(j, task, l.Site, o.Missing)
	}
	s.requeue(j, task)
}

func (s *State) fail(j *job, task int32) {
	s.setPhase(j, task, failed)
	s.doom(j, []int32{task})
	if r := j.records[task]; len(j.watchers) > 0 && (r.Pin != "" || r.everSucceeded()) {
		s.rebuild(j) // it was done once, so children may be waiting for it
	}
}

func (s *State) recordAttempt(j *job, r *record, l *lease, o *api.Outcome) {
	a := attempt{
		Number: int32(l.Attempt), End: o.End, Reason: o.Reason, Site: l.Site, Pilot: l.Pilot,
		Started: o.Started, Finished: o.Finished, CPUTime: o.CPUTime, PeakMemory: o.PeakMemoryBytes,
		Stdout: o.Stdout, Stderr: o.Stderr,
	}
	if o.End == api.Succeeded {
		a.End = api.Succeeded // a constant, and not a million decoded copies
	}
	if o.Pilot != "" {
		a.Pilot = s.pilotID(o.Pilot)
	}
	if o.ExitCode != nil {
		a.Exited, a.ExitCode = true, int16(*o.ExitCode)
	}
	if a.Started == 0 {
		a.Started, a.Finished = l.Started, s.now.UnixNano()
	}
	r.History = slices.Concat(r.History[max(0, len(r.History)-maxHistory+1):], []attempt{a})
	s.charge(j.stepOf(l.Task), l.class.Needs.Cpus, &a, o)
}
