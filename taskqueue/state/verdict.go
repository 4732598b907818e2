package state

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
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
	Failures         int32 `cbor:"5,keyasint,omitempty"`
	Blame            int16 `cbor:"6,keyasint,omitempty"`
	Strandings       int8  `cbor:"7,keyasint,omitempty"`
	ExtraLastChances int   `cbor:"8,keyasint,omitempty"`
	Outlasted        int8  `cbor:"15,keyasint,omitempty"`
	Evictions        int8  `cbor:"18,keyasint,omitempty"`
	// Move has the next attempt avoid the last pilot, and Stay has it prefer the last site.
	Move bool `cbor:"9,keyasint,omitempty"`
	Stay bool `cbor:"10,keyasint,omitempty"`
	// Pin, if set, is the site at which the task's temp inputs are to be. Remake lists
	// the tasks that run again there, and Unpin those that are no longer bound to a site.
	Pin    string  `cbor:"11,keyasint,omitempty"`
	Remake []int32 `cbor:"12,keyasint,omitempty"`
	Unpin  []int32 `cbor:"13,keyasint,omitempty"`

	// Evidence puts the attempt on its pilot's record, for package health to review.
	Evidence bool `cbor:"16,keyasint,omitempty"`
	// Await, unless zero, leaves the lease dormant, and has its task wait so long for its pilot to come back.
	Await time.Duration `cbor:"17,keyasint,omitempty"`
	// FailStep, beside Fail, ends the ready tasks of the same step too.
	FailStep bool `cbor:"30,keyasint,omitempty" level:"2"`
}

type verdictKey struct {
	lease api.LeaseID
	end   api.End
}

// settlement moves a task on after its lease has ended, as the verdict says.
type settlement struct {
	job     *job
	lease   *lease
	outcome *api.Outcome
	verdict verdict
}

// settle records how a lease ended, and moves its task on.
func settle(j *job, l *lease, o *api.Outcome) {
	if j.state.Level == 1 {
		level1{j.state}.settle(j, l, o)
		return
	}
	s := settlement{job: j, lease: l, outcome: o, verdict: j.state.verdicts[verdictKey{l.ID, o.End}]}
	r := s.updateRecord()
	if s.verdict.Evidence {
		s.addEvidence()
	}
	switch {
	case o.End == api.Succeeded:
		s.commit(r)
	case s.verdict.Fail:
		r.Reason = s.verdict.Reason
		if !r.Remake {
			r.Outputs = o.Outputs
		}
		j.fail(l.Task)
		s.failStep()
	default:
		s.remakeTempFiles()
		j.requeue(l.Task)
	}
}

// updateRecord adds the attempt and the verdict's counts to the task's record, and returns that for further changes.
func (s *settlement) updateRecord() *record {
	j := s.job
	l := s.lease
	o := s.outcome
	v := &s.verdict
	r := j.edit(l.Task)
	if o.End != api.Returned && o.End != api.Orphaned {
		j.recordAttempt(r, l, o)
		r.Move = v.Move || l.Migrate
		if r.Move {
			r.MovedAt = j.state.now.UnixNano()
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
	r.Outlasted += v.Outlasted
	r.Evictions += v.Evictions
	j.ExtraLastChances = max(0, j.ExtraLastChances+v.ExtraLastChances)
	return r
}

// commit makes the attempt's files the result of its task.
func (s *settlement) commit(r *record) {
	j := s.job
	o := s.outcome
	task := s.lease.Task
	var readers []int32
	if r.Remake {
		readers = j.readersOf(task, changedFiles(r.Outputs, o.Outputs))
	}
	r.Outputs = o.Outputs
	r.Checkpoint = nil
	r.Remake = false
	r.Blame = 0
	r.Strandings = 0
	r.Outlasted = 0
	r.Evictions = 0
	j.state.noteSuccess(r.last().Pilot, j.Owner)
	j.stepOf(task).noteUnreturned(o.Unreturned, j.state.settings().MaxUnreturned)
	j.state.digest.note(committedFact, int64(s.lease.ID), j.ID, int64(task))
	if len(readers) > 0 {
		j.dropStale(readers)
	}
	j.complete(task)
}

// noteUnreturned adds to the names of what the step's tasks left behind, up to a limit. Names with a reason go first.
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

// remakeTempFiles runs again the tasks whose temp outputs the attempt could not find.
func (s *settlement) remakeTempFiles() {
	j := s.job
	v := &s.verdict
	for _, producer := range v.Unpin {
		j.edit(producer).Pin = ""
	}
	if len(v.Remake) == 0 {
		return
	}
	for _, producer := range v.Remake {
		if j.phase(producer) != done {
			continue
		}
		r := j.edit(producer)
		r.Pin = v.Pin
		r.Remake = true
		j.undo(producer)
		j.requeue(producer)
	}
	j.blockChildren()
}
