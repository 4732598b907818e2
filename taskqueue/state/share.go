package state

import (
	"cmp"
	"math"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/fairshare"
)

// unknownRunTime is charged in advance for a task of a step that has finished none.
const unknownRunTime = time.Second

// turn orders the next task of a job's owner among other users' tasks. See fairshare.Account.Turn.
func (j *job) turn(extra float64, now time.Time) float64 {
	return j.state.shares[j.Owner].Turn(extra, now, j.state.settings().UsageHalfLife)
}

// expectedCost is the core-seconds that are charged in advance for one of the step's tasks.
func (st *step) expectedCost() float64 {
	cpus := st.class.Needs.Cpus
	if sites := &st.job.state.sites; st.class.Needs.Nodes > 0 {
		meanPilot := sites.cpus / max(len(sites.members), 1)
		cpus = st.class.Needs.Nodes * max(cpus, meanPilot)
	}
	return cmp.Or(st.MeanRunTime, unknownRunTime).Seconds() * float64(cpus)
}

// cpus counts the cores that a lease's attempt had. If the start of a task with Nodes
// was never reported, its partners are taken to be like the pilot that ran it.
func (l *lease) cpus(s *State, pilot api.PilotID) int {
	needs := l.class.Needs
	if l.Gang != nil {
		return min(max(l.Gang.Cpus, needs.Cpus), math.MaxInt32)
	}
	if m := s.sites.members[pilot]; m != nil && needs.Nodes > 0 {
		return needs.Nodes * m.Pilot.Cpus
	}
	return max(needs.Nodes, 1) * needs.Cpus
}

// partners lists the pilots that a started lease has beside its Pilot.
func (l *lease) partners() []api.PilotID {
	if l.Gang == nil {
		return nil
	}
	return l.Gang.Partners
}

// charge adds an ended attempt to the figures of its step, its job and its owner.
func (st *step) charge(cpus int, a *attempt, o *api.Outcome) {
	j := st.job
	s := j.state
	runTime := runTimeOf(a.Started, a.Finished, o)
	if o.End == api.Succeeded {
		st.Pace.note(s.now, runTime, s.settings().PaceWindow)
		st.MeanRunTime = (7*cmp.Or(st.MeanRunTime, runTime) + runTime) / 8
	}
	coreSeconds := runTime.Seconds() * float64(cpus)
	s.shares.Account(j.Owner).Charge(coreSeconds, s.now, s.settings().UsageHalfLife)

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
	j.Usage = fairshare.AddUsage(j.Usage, used)
}

// Shares lists the users by name.
func (s *State) Shares(now time.Time) []api.Share {
	list := []api.Share{}
	for _, account := range s.shares.Accounts() {
		used := account.UsedAt(now, s.settings().UsageHalfLife)
		list = append(list, api.Share{User: account.User, Weight: account.Weight, CoreHours: used / 3600})
	}
	return list
}
