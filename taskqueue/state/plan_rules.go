package state

import "time"

// This file holds the reasons for which the planner keeps a ready task back.

const (
	// returnTime is how long the pilots of a site that has come back take to find their master.
	returnTime = 12 * time.Second
	// refusalTime tells a site that cannot run a class from one that is still bidding on it.
	refusalTime = 3 * time.Second

	// These bound the files that may wait between two steps of a pipeline.
	backlogPerCore = 4
	minBacklog     = 64
)

// eligible says whether a site may run a bucket's tasks now.
func (b *bucket) eligible(site string, now time.Time) bool {
	st := b.step
	return b.allows(st, site) && !st.atLimit() && !now.Before(st.spec.NotBefore)
}

// mayTakeFromHome says whether a site may take a bucket's tasks from their home. Tasks with temp
// inputs leave a live home only if that will not run them, and others if mayLeave is set.
func (p *planner) mayTakeFromHome(b *bucket, site string, mayLeave bool) bool {
	if b.Home == site || !p.state.sites.isLive(b.Home) {
		return true
	}
	if !b.Firm {
		return mayLeave
	}
	if !b.allows(b.step, b.Home) || p.state.barred(b.Home, p.now) {
		return true
	}
	for _, t := range p.state.sites.bySite[b.Home] {
		master, _ := p.masters.Get(t.Epoch)
		since, declines := master.declinedSince[b.class.ID]
		if !declines || p.now.Sub(since) < refusalTime {
			return false
		}
	}
	return true
}

func (p *planner) mayGrantStep(st *step) bool {
	if st.isLimited() && st != p.limits.permitted {
		return false
	}
	return p.mayGrantButForLimits(st)
}

func (p *planner) mayGrantButForLimits(st *step) bool {
	if st.restraint() != "" {
		return false
	}
	if len(p.schedule.Grants) >= maxGrants || p.state.fenced(st.job.Owner) || p.congested(st) {
		return false
	}
	return st.limit == nil || st.limit.leased+p.limitUsed[st.limit] < st.limit.most
}

// congested says whether a step should wait, because one that works on each of
// its files is under way and has too many of them still to do.
func (p *planner) congested(st *step) bool {
	if len(st.job.growth.watchers) == 0 {
		return false
	}
	for next := range st.watchingSteps() {
		underWay := next.counts[running]+next.counts[leased] > 0 || p.now.Sub(time.Unix(0, next.Pace.Latest)) < paceWindow
		if underWay && next.counts[ready] > max(minBacklog, backlogPerCore*p.state.sites.cpus) {
			return true
		}
	}
	return false
}

// mayGrantTask keeps back a task that a site which has just come back may still be
// running, and bounds the tasks of a job that have their last chance at once.
func (p *planner) mayGrantTask(j *job, task int32) bool {
	if dormant := j.leases[task]; dormant != nil {
		tenures := p.state.sites.bySite[dormant.Site]
		if len(tenures) > 0 && p.now.Sub(time.Unix(0, tenures[0].Returned)).Abs() < returnTime {
			return false
		}
	}
	if j.record(task).onLastChance(p.state.Level) {
		return j.lastChances+p.lastChances[j] <= j.ExtraLastChances
	}
	return true
}

// keepsAway says whether a task that has just been moved is to be kept from a tenure for a
// moment: from its last pilot, or from other sites than the one with a better pilot.
func (p *planner) keepsAway(r *record, t *tenure) bool {
	sites := &p.state.sites
	if r == nil || !r.Move || sites.tenures.Len() == 1 {
		return false
	}
	if p.now.Sub(time.Unix(0, r.MovedAt)).Abs() >= refusalTime {
		return false
	}
	last := sites.members[r.last().Pilot]
	if last == nil {
		return false
	}
	if last.tenure.members.Len() == 1 {
		return last.tenure == t
	}
	return last.tenure != t && r.Stay
}
