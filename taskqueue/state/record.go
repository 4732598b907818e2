package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// record is a task's past. It is never changed, only replaced, so that a
// snapshot can go on reading it.
type record struct {
	History []attempt  `cbor:"1,keyasint,omitempty"`
	Outputs []api.File `cbor:"2,keyasint,omitempty"`
	// Reason says why it failed or was cancelled.
	Reason string `cbor:"3,keyasint,omitempty"`
	// Failures counts the attempts that have used up one of its retries.
	Failures int32 `cbor:"4,keyasint,omitempty"`
	// Blame grows each time that it loses its pilot or its temp inputs. At maxBlame it fails.
	Blame int16 `cbor:"5,keyasint,omitempty"`
	// Move says that its next attempt is to be on another pilot.
	Move bool `cbor:"6,keyasint,omitempty"`
	// BackedUp says that it has had two attempts at once, and so gets no other backup.
	BackedUp   bool       `cbor:"7,keyasint,omitempty"`
	Checkpoint []api.File `cbor:"8,keyasint,omitempty"`
	// Needs, if set, takes the place of its step's needs.
	Needs *api.Needs `cbor:"9,keyasint,omitempty"`
	// Pin is the site at which temp files that it makes or reads are wanted.
	Pin string `cbor:"10,keyasint,omitempty"`
	// MovedAt is when Move was set. Stay says that its site may have a better pilot for it.
	MovedAt int64 `cbor:"11,keyasint,omitempty"`
	Stay    bool  `cbor:"12,keyasint,omitempty"`
	// Strandings counts the times that its temp inputs seemed bound to a site where it cannot run.
	Strandings int8 `cbor:"13,keyasint,omitempty"`
	// Remake says that it runs again for a lost temp file. Outputs is still its committed result.
	Remake bool `cbor:"14,keyasint,omitempty" level:"2"`
	// Discarded counts the results that it has lost because a remake changed its inputs.
	Discarded int32 `cbor:"15,keyasint,omitempty" level:"2"`
	// Outlasted counts the whole pilots that it has used up since its checkpoint last changed.
	Outlasted int8 `cbor:"16,keyasint,omitempty" level:"2"`
	// Evictions counts its attempts that were stopped at no cost since then.
	Evictions int8 `cbor:"27,keyasint,omitempty" level:"2"`
	// Refunds counts its failures and losses that were put down to a pilot, or taken back to test one.
	Refunds int8 `cbor:"28,keyasint,omitempty" level:"2"`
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
	// Host is its pilot's. All attempts of a pilot share its bytes.
	Host string `cbor:"14,keyasint,omitempty" level:"2"`
}

// peak holds the most that any ended attempt of a step has used.
type peak struct {
	MemoryBytes int64 `cbor:"1,keyasint,omitempty"`
	// Millicores is the attempt's CPU time for each 1,000 units of its run time.
	Millicores int64 `cbor:"2,keyasint,omitempty"`
}

func (st *step) notePeak(a *attempt, o *api.Outcome) {
	if st.job.state.Level == 1 {
		return
	}
	st.Peak.MemoryBytes = max(st.Peak.MemoryBytes, a.PeakMemory)
	if milliseconds := runTimeOf(a.Started, a.Finished, o).Milliseconds(); milliseconds > 0 {
		st.Peak.Millicores = max(st.Peak.Millicores, a.CPUTime.Microseconds()/milliseconds)
	}
}

// runTimeOf returns for how long an attempt ran between two times, which is not while its pilot was suspended.
func runTimeOf(started, finished int64, o *api.Outcome) time.Duration {
	if started == 0 {
		return 0
	}
	return max(0, time.Duration(finished-started)-max(0, o.Suspended))
}

// hostOf returns a pilot's host, or "" if the pilot has gone.
func (s *siteTable) hostOf(pilot api.PilotID) string {
	if m := s.members[pilot]; m != nil {
		return m.Pilot.Host
	}
	return ""
}

// hostToStore is hostOf for a lease or a record, which hold no host at level 1.
func (s *State) hostToStore(pilot api.PilotID) string {
	if s.Level == 1 {
		return ""
	}
	return s.sites.hostOf(pilot)
}

func (r *record) last() attempt {
	if r == nil || len(r.History) == 0 {
		return attempt{}
	}
	return r.History[len(r.History)-1]
}

// attempts is the highest number so far, which a backup that lost may hold.
func (r *record) attempts() (n int) {
	if r == nil {
		return 0
	}
	for i := range r.History {
		n = max(n, int(r.History[i].Number))
	}
	return n
}

// divisible says whether a chunk may be cut. One that has failed, saved its work or been done stays whole.
func (r *record) divisible() bool {
	if r == nil {
		return true
	}
	hasFiles := len(r.Checkpoint) > 0 || len(r.Outputs) > 0
	return !hasFiles && r.Failures == 0 && !r.everSucceeded()
}

func (r *record) everSucceeded() bool {
	return slices.ContainsFunc(r.History, func(a attempt) bool { return a.End == api.Succeeded })
}

// edit replaces a task's record with a copy that the caller may change.
func (j *job) edit(task int32) *record {
	r := new(record)
	if old := j.record(task); old != nil {
		*r = *old
	}
	j.setRecord(runs.One(task), r)
	return r
}

func (j *job) recordAttempt(r *record, l *lease, o *api.Outcome) {
	a := attempt{
		Number: int32(l.Attempt), End: o.End, Reason: o.Reason, Site: l.Site, Pilot: l.Pilot,
		Started: o.Started, Finished: o.Finished,
	}
	a.takeDetails(o)
	if o.End == api.Succeeded {
		a.End = api.Succeeded // the constant's bytes, which all records can share
	}
	if o.Pilot != "" {
		a.Pilot = j.state.sites.sharedID(o.Pilot)
	}
	a.Host = cmp.Or(j.state.hostToStore(a.Pilot), l.Host)
	if a.Started == 0 {
		a.Started = l.Started
		a.Finished = j.state.now.UnixNano()
	}
	r.History = j.appendAttempt(r.History, a)
	j.stepOf(l.Task).charge(l.cpus(j.state, a.Pilot), &a, o)
	j.stepOf(l.Task).notePeak(&a, o)
}

// appendAttempt returns a new history, without the attempts that are too old to keep.
func (j *job) appendAttempt(history []attempt, a attempt) []attempt {
	dropped := max(0, len(history)+1-j.state.settings().MaxHistory)
	return slices.Concat(history[dropped:], []attempt{a})
}

// takeDetails copies what only the attempt's pilot knows.
func (a *attempt) takeDetails(o *api.Outcome) {
	a.CPUTime = o.CPUTime
	a.PeakMemory = o.PeakMemoryBytes
	a.Stdout = o.Stdout
	a.Stderr = o.Stderr
	if o.ExitCode != nil {
		a.Exited = true
		a.ExitCode = int16(*o.ExitCode)
	}
}
