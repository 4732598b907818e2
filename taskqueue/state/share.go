package state

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// unknownRunTime is charged in advance for a task of a step that has finished none.
const unknownRunTime = time.Second

// share is a user's account.
type share struct {
	User   string  `cbor:"User"`
	Weight float64 `cbor:"Weight"`
	// Used is the core-seconds of ended attempts, decayed up to the time At.
	Used float64 `cbor:"Used"`
	At   int64   `cbor:"At"`
	// Advance is the expected core-seconds of open leases. It is derived.
	Advance float64 `cbor:"-"`
	// Purged is the usage of purged jobs, by site.
	Purged []api.Usage `cbor:"Purged"`
}

func (s *State) shareOf(user string) *share {
	sh := s.shares[user]
	if sh == nil {
		sh = &share{User: user, Weight: 1}
		s.shares[user] = sh
	}
	return sh
}

func (s *State) halfLives(nanoseconds int64) float64 {
	return float64(nanoseconds) / float64(s.settings().UsageHalfLife)
}

func (s *State) usedAt(sh *share, now int64) float64 {
	return sh.Used * math.Exp2(-s.halfLives(max(0, now-sh.At)))
}

// turn places a user's next task among other users', after extra core-seconds
// more. It is the logarithm of weighted use with the decay added back, so that
// turns given at different times compare fairly.
func (s *State) turn(user string, now time.Time, extra float64) float64 {
	sh := s.shares[user]
	use := (s.usedAt(sh, now.UnixNano()) + sh.Advance + extra) / sh.Weight
	return math.Log2(max(use, 1e-6)) + s.halfLives(now.UnixNano())
}

func (st *step) expectedCost() float64 {
	return cmp.Or(st.MeanRunTime, unknownRunTime).Seconds() * float64(st.class.Needs.Cpus)
}

// charge books an attempt to its job and its owner.
func (s *State) charge(st *step, cpus int, a *attempt, o *api.Outcome) {
	var runTime time.Duration
	if a.Started != 0 {
		runTime = time.Duration(max(0, a.Finished-a.Started))
	}
	if o.End == api.Succeeded {
		st.Pace.note(s.now, runTime, s.settings().PaceWindow)
		st.MeanRunTime = (7*cmp.Or(st.MeanRunTime, runTime) + runTime) / 8
	}
	j := st.job
	coreSeconds := runTime.Seconds() * float64(cpus)
	sh := s.shareOf(j.Owner)
	sh.Used, sh.At = s.usedAt(sh, s.now.UnixNano())+coreSeconds, max(sh.At, s.now.UnixNano())

	j.Reads.Add(o.Reads)
	used := api.Usage{
		User: j.Owner, Job: j.ID, Site: a.Site, CoreHours: coreSeconds / 3600, Attempts: 1,
		ReadBytes: o.Reads.LocalBytes + o.Reads.PeerBytes + o.Reads.StorageBytes,
	}
	if o.End == api.Failed || o.End == api.Lost {
		used.Failures = 1
	}
	for _, file := range o.Outputs {
		used.WrittenBytes += file.Size
	}
	j.Usage = addUsage(j.Usage, used)
}

// Shares lists the users by name.
func (s *State) Shares(now time.Time) []api.Share {
	list := []api.Share{}
	for _, user := range slices.Sorted(maps.Keys(s.shares)) {
		sh := s.shares[user]
		list = append(list, api.Share{User: user, Weight: sh.Weight, CoreHours: s.usedAt(sh, now.UnixNano()) / 3600})
	}
	return list
}

// keepUsage keeps a purged job's usage under job 0.
func (sh *share) keepUsage(usage []api.Usage) {
	for _, used := range usage {
		used.Job = 0
		sh.Purged = addUsage(sh.Purged, used)
	}
}

// addUsage adds to the entry of the same site in a list sorted by site.
func addUsage(list []api.Usage, used api.Usage) []api.Usage {
	i, found := slices.BinarySearchFunc(list, used.Site, func(u api.Usage, site string) int { return cmp.Compare(u.Site, site) })
	if !found {
		return slices.Insert(list, i, used)
	}
	list[i].Add(used)
	return list
}
