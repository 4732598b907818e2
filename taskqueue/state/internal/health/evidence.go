package health

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file holds what is stored and logged. It has no policy in it.

// Suspect is a pilot whose latest tasks of a job have all failed.
type Suspect struct {
	Pilot api.PilotID `cbor:"Pilot"`
	Site  string      `cbor:"Site"`
	// Tasks are those that failed, oldest first. No element is ever changed, so a snapshot can share them.
	Tasks []int32 `cbor:"Tasks"`
	// Probes counts the free runs of Tasks[0]. It is zero until the pilot is put to the test.
	Probes int `cbor:"Probes"`
	// Excused is how many more failures it takes to start that test, because a
	// pilot with as many failures went on to succeed.
	Excused int `cbor:"Excused,omitempty"`
}

// Changes is what follows from one attempt's end, for its job and for the pool.
type Changes struct {
	Suspects []SuspectChange `cbor:"1,keyasint,omitempty"`
	// Flaky says that the job is now known to have failures of its own.
	Flaky bool `cbor:"2,keyasint,omitempty"`
	// Refunds are tasks that get a retry back. One that had failed for good runs again.
	Refunds []int32 `cbor:"3,keyasint,omitempty"`
	Pauses  []Pause `cbor:"4,keyasint,omitempty"`
	// Sites replace the records of some sites.
	Sites []SiteChange `cbor:"5,keyasint,omitempty"`
}

// SuspectChange adds, changes or removes one of a job's suspects.
type SuspectChange struct {
	Pilot  api.PilotID `cbor:"1,keyasint"`
	Site   string      `cbor:"2,keyasint,omitempty"`
	Remove bool        `cbor:"3,keyasint,omitempty"`
	// Drop tasks leave the front of its list, and Add join the end.
	Drop    int     `cbor:"4,keyasint,omitempty"`
	Add     []int32 `cbor:"5,keyasint,omitempty"`
	Probes  int     `cbor:"6,keyasint,omitempty"`
	Excused int     `cbor:"7,keyasint,omitempty"`
}

// Apply returns the suspects after the change. A user's retry may have emptied
// the list since the change was decided, so only one that adds tasks adds a suspect.
func (c *SuspectChange) Apply(suspects []Suspect) []Suspect {
	i := indexOf(suspects, c.Pilot)
	if i < 0 {
		i = len(suspects)
		suspects = append(suspects, Suspect{Pilot: c.Pilot, Site: c.Site})
	}
	x := &suspects[i]
	x.Tasks = append(x.Tasks[min(c.Drop, len(x.Tasks)):], c.Add...)
	x.Probes = c.Probes
	x.Excused = c.Excused
	if c.Remove || len(x.Tasks) == 0 {
		return slices.Delete(suspects, i, i+1)
	}
	return suspects
}

func indexOf(suspects []Suspect, pilot api.PilotID) int {
	return slices.IndexFunc(suspects, func(x Suspect) bool { return x.Pilot == pilot })
}

// Pause keeps tasks from a pilot until a time, in Unix nanoseconds.
type Pause struct {
	Pilot api.PilotID `cbor:"1,keyasint"`
	Until int64       `cbor:"2,keyasint"`
	// Broken says that the pilot has been found broken, and not only suspected.
	Broken bool `cbor:"3,keyasint,omitempty"`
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
