package health

import (
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file holds what is stored and logged. It has no policy in it. Times are Unix nanoseconds.

// TaskID is a task as the queue's log names it.
type TaskID struct {
	Job  int64 `cbor:"1,keyasint"`
	Task int32 `cbor:"2,keyasint"`
}

// Key names one user's tasks on one pilot.
type Key struct {
	Pilot api.PilotID `cbor:"1,keyasint"`
	User  string      `cbor:"2,keyasint"`
}

// Failure is an attempt that failed, or that its live pilot could not run.
type Failure struct {
	Task TaskID        `cbor:"1,keyasint"`
	At   int64         `cbor:"2,keyasint"`
	Ran  time.Duration `cbor:"3,keyasint,omitempty"`
	// Lost says that the pilot took it for the node's fault. It then cost the task Blame, and no retry.
	Lost  bool  `cbor:"4,keyasint,omitempty"`
	Blame int16 `cbor:"5,keyasint,omitempty"`
	// Successes counts those that the user had on the pilot between this failure and the next.
	Successes int `cbor:"6,keyasint,omitempty"`
	// Probe is set once the task has been run again to test the pilot.
	Probe *Probe `cbor:"7,keyasint,omitempty"`
}

// Probe is a free run of a failed task, which shows whether the failure follows it to another pilot.
type Probe struct {
	// Number counts the probes of one test, from 1.
	Number int   `cbor:"1,keyasint"`
	At     int64 `cbor:"2,keyasint"`
	// Attempts is how many the task had had by then.
	Attempts int `cbor:"3,keyasint"`
}

// Suspect holds the failures of one user's tasks on one pilot, oldest first. It has at least one.
type Suspect struct {
	Key      Key       `cbor:"1,keyasint"`
	Site     string    `cbor:"2,keyasint"`
	Failures []Failure `cbor:"3,keyasint"`
}

// Evidence holds all suspects, including those whose pilots have gone. Its zero value is empty.
type Evidence struct {
	// suspects is ordered by pilot, and then by user.
	suspects btree.Map[string, *Suspect]
	failures int
}

func (k Key) text() string { return string(k.Pilot) + "\x00" + k.User }

// Len is the number of suspects.
func (e *Evidence) Len() int { return e.suspects.Len() }

func (e *Evidence) get(key Key) *Suspect {
	if e.Len() == 0 {
		return nil
	}
	s, _ := e.suspects.Get(key.text())
	return s
}

// AddFailures records failures that follow the known ones.
func (e *Evidence) AddFailures(key Key, site string, failures ...Failure) {
	s := e.get(key)
	if s == nil {
		s = &Suspect{Key: key, Site: site}
		e.suspects.Set(key.text(), s)
	}
	s.Failures = append(s.Failures, failures...)
	e.failures += len(failures)
}

// AddSuccess records a success, if it follows a failure.
func (e *Evidence) AddSuccess(key Key) {
	if s := e.get(key); s != nil {
		s.Failures[len(s.Failures)-1].Successes++
	}
}

// ForgetPilot drops all evidence against a pilot.
func (e *Evidence) ForgetPilot(id api.PilotID) {
	var d Decision
	e.suspects.Ascend(Key{Pilot: id}.text(), func(_ string, s *Suspect) bool {
		if s.Key.Pilot == id {
			d.Forget = append(d.Forget, s.Key)
		}
		return s.Key.Pilot == id
	})
	e.Apply(&d)
}

// Copy returns the suspects in order, for a snapshot.
func (e *Evidence) Copy() (suspects []Suspect) {
	for _, s := range e.suspects.Values() {
		suspects = append(suspects, Suspect{Key: s.Key, Site: s.Site, Failures: slices.Clone(s.Failures)})
	}
	return suspects
}

// Apply carries out the part of a decision that changes the evidence.
func (e *Evidence) Apply(d *Decision) {
	for _, start := range d.Probes {
		if s := e.get(start.Key); s != nil && start.Index < len(s.Failures) {
			s.Failures[start.Index].Probe = &start.Probe
		}
	}
	for _, key := range d.Forget {
		if s, ok := e.suspects.Delete(key.text()); ok {
			e.failures -= len(s.Failures)
		}
	}
}

// Decision is what follows from a review.
type Decision struct {
	Probes  []ProbeStart `cbor:"1,keyasint,omitempty"`
	Refunds []Refund     `cbor:"2,keyasint,omitempty"`
	// Forget lists the suspects whose failures have been accounted for.
	Forget []Key         `cbor:"3,keyasint,omitempty"`
	Pauses []PauseChange `cbor:"4,keyasint,omitempty"`
	Broken []Broken      `cbor:"5,keyasint,omitempty"`
	Sites  []SiteChange  `cbor:"6,keyasint,omitempty"`
	// Settled lists the jobs that may end now, since none of their failures is in doubt any more.
	Settled []int64 `cbor:"7,keyasint,omitempty"`
}

func (d *Decision) isEmpty() bool {
	return len(d.Probes)+len(d.Refunds)+len(d.Forget)+len(d.Pauses)+len(d.Broken)+len(d.Sites)+len(d.Settled) == 0
}

// ProbeStart marks the failure at an index of a suspect's as probed.
type ProbeStart struct {
	Key   Key   `cbor:"1,keyasint"`
	Index int   `cbor:"2,keyasint"`
	Probe Probe `cbor:"3,keyasint"`
}

// Refund takes these counts off a task's record. If the task has failed for good, it runs again.
type Refund struct {
	Task     TaskID `cbor:"1,keyasint"`
	Failures int32  `cbor:"2,keyasint,omitempty"`
	Blame    int16  `cbor:"3,keyasint,omitempty"`
}

// Pause keeps some users' tasks from a pilot that is suspected. It is replaced, and never changed.
type Pause struct {
	Users []string `cbor:"1,keyasint"`
	Until int64    `cbor:"2,keyasint"`
	// Times counts the pauses in a row, with this one.
	Times int `cbor:"3,keyasint"`
}

// PauseChange gives a pilot a new pause, or none.
type PauseChange struct {
	Pilot api.PilotID `cbor:"1,keyasint"`
	Pause *Pause      `cbor:"2,keyasint,omitempty"`
}

// Broken sets a pilot aside until a time.
type Broken struct {
	Pilot api.PilotID `cbor:"1,keyasint"`
	Until int64       `cbor:"2,keyasint"`
}

// Success is a pilot's latest.
type Success struct {
	User string `cbor:"1,keyasint"`
	At   int64  `cbor:"2,keyasint"`
}

// Site is a site's record since its last success.
type Site struct {
	AsideUntil int64 `cbor:"AsideUntil"`
	// Broken counts its pilots that were found broken, and Times how often it was set aside for that.
	Broken int `cbor:"Broken"`
	Times  int `cbor:"Times"`
}

// SiteChange gives a site a new record.
type SiteChange struct {
	Name string `cbor:"1,keyasint"`
	Site Site   `cbor:"2,keyasint"`
}
