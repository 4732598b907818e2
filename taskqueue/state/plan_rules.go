package state

import (
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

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

// isAwaited says whether a ready task's lease is kept for a pilot that may be suspended.
func (l *lease) isAwaited(now time.Time) bool {
	if l == nil || l.tenure != nil {
		return false
	}
	left := time.Unix(0, l.AwaitedUntil).Sub(now)
	return left > 0 && left <= maxSuspensionWait // more would be by another leader's clock
}

// countOffered counts a bucket's tasks without those that are kept from a site for long,
// which must not stand in the way of other buckets. It may stop counting at most.
func (p *planner) countOffered(b *bucket, site string, most int) (count int) {
	j := b.step.job
	if b.tasks.Len() > len(j.leases)+most {
		return b.tasks.Len()
	}
	for task := range b.tasks.From(0) {
		if count == most {
			break
		}
		if !j.leases[task].isAwaited(p.now) && !p.isProbeOf(j, task, site) {
			count++
		}
	}
	return count
}

// isProbeOf says whether a task is to show if a site is broken, and so must run at another.
func (p *planner) isProbeOf(j *job, task int32, site string) bool {
	return p.reviews.KeepsFrom(health.TaskID{Job: j.ID, Task: task}, site)
}

// mayGrantTask keeps back a task that a suspended pilot, or a site which has just come back, may still be
// running, and bounds the tasks of a job that have their last chance at once.
func (p *planner) mayGrantTask(j *job, task int32) bool {
	if dormant := j.leases[task]; dormant != nil {
		if dormant.isAwaited(p.now) {
			return false
		}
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
