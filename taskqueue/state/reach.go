package state

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file decides where temp files pass through storage: at a site whose pilots cannot all reach one another.

// blockedTime is how long one pilot's failure to reach another counts. If they are still
// blocked after that, the next temp file between them passes through their master, and renews it.
const blockedTime = 10 * time.Minute

// blockedPair is two pilots of a tenure that reach their master and not each other.
type blockedPair struct {
	At     int64       `cbor:"1,keyasint"`
	Reader api.PilotID `cbor:"2,keyasint"`
	Holder api.PilotID `cbor:"3,keyasint"`
}

// noteBlocked keeps the latest such pair that an outcome tells of.
func (t *tenure) noteBlocked(o *api.Outcome, now time.Time) {
	if _, isMember := t.members.Get(o.Unreachable); isMember {
		t.Blocked = blockedPair{At: now.UnixNano(), Reader: o.Pilot, Holder: o.Unreachable}
	}
}

func (b blockedPair) counts(now time.Time) bool {
	return b.At != 0 && now.Sub(time.Unix(0, b.At)) < blockedTime
}

// storesTempFiles says whether the tasks that are leased to a site now put their temp files in storage.
func (s *State) storesTempFiles(site string, now time.Time) bool {
	tenures := s.sites.bySite[site]
	if s.Level == 1 || len(tenures) == 0 {
		return false
	}
	return len(tenures) > 1 || tenures[0].Blocked.counts(now)
}

// routeTempFiles tells the tasks of an answer which temp files to store, and which to read from storage.
func (s *State) routeTempFiles(leases []api.Lease, site string, now time.Time) {
	stores := s.storesTempFiles(site, now)
	for i := range leases {
		task := &leases[i].Task
		task.StoreTemp = stores && slices.ContainsFunc(task.Outputs, func(o api.TaskOutput) bool { return o.Temp })
		for k := range task.Inputs {
			// To its reader it is an output like any other, so a pilot of any level can read it.
			if input := &task.Inputs[k]; input.Stored {
				input.Temp = false
				input.Stored = false
			}
		}
	}
}

// ReachProblem says which of a site's pilots cannot reach one another, and what follows. It is empty if all can, as far as the queue knows.
func (s *State) ReachProblem(site string, now time.Time) string {
	tenures := s.sites.bySite[site]
	var problem string
	switch {
	case len(tenures) > 1:
		problem = fmt.Sprintf("its pilots are split into %d groups that cannot reach one another", len(tenures))
	case len(tenures) == 1 && tenures[0].Blocked.counts(now):
		pair := tenures[0].Blocked
		problem = fmt.Sprintf("some of its pilots cannot reach one another, such as those on %s and %s",
			cmp.Or(s.sites.hostOf(pair.Reader), string(pair.Reader)), cmp.Or(s.sites.hostOf(pair.Holder), string(pair.Holder)))
	default:
		return ""
	}
	if s.storesTempFiles(site, now) {
		problem += ", so temp files pass through storage"
	}
	return problem + ": open the firewall between the nodes, or choose the pilots' addresses with --listen"
}
