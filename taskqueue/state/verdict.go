package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// verdict is the leader's decision on a lease that ends in a certain way. A lease that
// ends with no verdict is committed if it succeeded, and otherwise runs again for free.
type verdict struct {
	Lease api.LeaseID `cbor:"1,keyasint"`
	End   api.End     `cbor:"2,keyasint"`
	// Fail ends the task for good, with Reason.
	Fail   bool   `cbor:"3,keyasint,omitempty"`
	Reason string `cbor:"4,keyasint,omitempty"`
	// These are added to the counts of the same names in the task's record and in its job.
	Failures   int32 `cbor:"5,keyasint,omitempty"`
	Blame      int16 `cbor:"6,keyasint,omitempty"`
	Strandings int8  `cbor:"7,keyasint,omitempty"`
	Cleared    int   `cbor:"8,keyasint,omitempty"`
	// Move and Stay go into the record.
	Move bool `cbor:"9,keyasint,omitempty"`
	Stay bool `cbor:"10,keyasint,omitempty"`
	// Pin, if set, is the site at which the task's temp inputs are to be. Remake lists
	// the tasks that run again there, and Unpin those that are no longer bound to a site.
	Pin    string  `cbor:"11,keyasint,omitempty"`
	Remake []int32 `cbor:"12,keyasint,omitempty"`
	Unpin  []int32 `cbor:"13,keyasint,omitempty"`

	Health *health.Changes `cbor:"14,keyasint,omitempty"`
}

type verdictKey struct {
	lease api.LeaseID
	end   api.End
}

// settle records how a lease ended, and moves its task on as the verdict says.
func (s *State) settle(j *job, l *lease, o *api.Outcome) {
	if s.Level == 1 {
		level1{s}.settle(j, l, o)
		return
	}
	v := s.verdicts[verdictKey{l.ID, o.End}]
	task := l.Task
	r := j.edit(task)
	if o.End != api.Returned && o.End != api.Orphaned {
		s.recordAttempt(j, r, l, o)
		r.Move = v.Move || l.Migrate
		if r.Move {
			r.MovedAt = s.now.UnixNano()
			r.Stay = v.Stay
		}
	}
	if o.Needs != nil {
		r.Needs = o.Needs
	}
	if v.Pin != "" {
		r.Pin = v.Pin
	}
	r.Failures += v.Failures
	r.Blame += v.Blame
	r.Strandings += v.Strandings
	j.Cleared = max(0, j.Cleared+v.Cleared)
	switch {
	case o.End == api.Succeeded:
		s.commit(j, l, o)
	case v.Fail:
		r.Reason = v.Reason
		if !r.Remake {
			r.Outputs = o.Outputs
		}
		s.fail(j, task)
	default:
		s.remake(j, &v)
		s.requeue(j, task)
	}
	if v.Health != nil {
		s.applyHealth(j, v.Health)
	}
}

// commit makes an attempt's files the result of its task.
func (s *State) commit(j *job, l *lease, o *api.Outcome) {
	task := l.Task
	r := j.records[task] // settle has made it ours to change
	var readers []int32
	if r.Remake {
		readers = j.readersOf(task, changedFiles(r.Outputs, o.Outputs))
	}
	r.Outputs = o.Outputs
	r.Checkpoint = nil
	r.Remake = false
	r.Blame = 0
	r.Strandings = 0
	if m := s.members[r.last().Pilot]; m != nil {
		m.Succeeded = true
	}
	j.stepOf(task).noteUnreturned(o.Unreturned, s.settings().MaxUnreturned)
	s.digest.note(committedFact, int64(l.ID), j.ID, int64(task))
	if len(readers) > 0 {
		s.dropStale(j, readers)
		s.rebuild(j)
	}
	s.complete(j, task)
}

// noteUnreturned keeps the first names, and among those the ones that have a reason.
func (st *step) noteUnreturned(entries []api.Unreturned, limit int) {
	for _, entry := range entries {
		if slices.ContainsFunc(st.Unreturned, func(known api.Unreturned) bool { return known.Name == entry.Name }) {
			continue
		}
		at := len(st.Unreturned)
		if entry.Reason != "" {
			at = 0
			for at < len(st.Unreturned) && st.Unreturned[at].Reason != "" {
				at++
			}
		}
		if at < limit {
			// A snapshot may be reading the old list.
			list := slices.Insert(slices.Clone(st.Unreturned), at, entry)
			st.Unreturned = list[:min(len(list), limit)]
		}
	}
}

// remake runs again the tasks whose temp outputs another could not find.
func (s *State) remake(j *job, v *verdict) {
	for _, maker := range v.Unpin {
		j.edit(maker).Pin = ""
	}
	if len(v.Remake) == 0 {
		return
	}
	for _, maker := range v.Remake {
		if j.phases[maker] != done {
			continue
		}
		r := j.edit(maker)
		r.Pin = v.Pin
		r.Remake = true
		s.undo(j, maker)
		s.requeue(j, maker)
	}
	// Children depend on their producers through no gate.
	for child := int32(j.graph.Size()); int(child) < len(j.phases); child++ {
		if j.phases[child] == ready && j.blocked(child) {
			s.setPhase(j, child, waiting)
		}
	}
}
