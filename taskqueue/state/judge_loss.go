package state

import (
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// This file judges the attempts that end for a reason outside the task's own command.

const (
	// maxEvictions is how often a task may be stopped at no cost, with no new checkpoint in between.
	maxEvictions = 100
	// maxOverflowMoves is how often a task that filled a scratch disk is tried on another for free.
	maxOverflowMoves = 2

	// The tasks of a silent pilot wait for it twice as long as its site's pilots are known
	// to get suspended, and resumeTime more, but no longer than maxSuspensionWait.
	resumeTime        = 20 * time.Second
	maxSuspensionWait = 15 * time.Minute
)

// isEvidence says whether an attempt's end may be the fault of its pilot, which lives.
func (g *judge) isEvidence(l *lease, o *api.Outcome, pilotLeft bool) bool {
	if o.End != api.Failed && o.End != api.Lost {
		return false
	}
	if o.Fault != "" || o.Pilot == "" || isSilent(o) {
		return false
	}
	if o.End == api.Lost && pilotLeft {
		return false
	}
	return g.state.evidence.HasRoom(health.Key{Pilot: o.Pilot, User: l.job.Owner})
}

// isSilent says whether an attempt was given up because nothing was heard of it.
func isSilent(o *api.Outcome) bool {
	return o.End == api.Lost && (o.Reason == api.SilentPilotReason || o.Reason == silentSiteReason)
}

// suspensionWait returns how long a silent pilot of a site may be only suspended, or zero if none there ever was.
func (g *judge) suspensionWait(site string) time.Duration {
	wait, known := g.suspensionWaits[site]
	if known {
		return wait
	}
	var longest time.Duration
	for _, m := range g.state.sites.membersAt(site) {
		longest = max(longest, m.Pilot.Suspension)
	}
	for _, pilot := range g.joined {
		if pilot.Site == site {
			longest = max(longest, pilot.Suspension)
		}
	}
	if longest > 0 {
		wait = min(2*min(longest, maxSuspensionWait)+resumeTime, maxSuspensionWait)
	}
	g.suspensionWaits[site] = wait
	return wait
}

// suspensionBlame is the blame that a task has for pilots that were silent, and have since come back from a suspension.
func (g *judge) suspensionBlame(r *record) (blame int16) {
	for _, a := range r.History {
		if !isSilent(&api.Outcome{End: a.End, Reason: a.Reason}) {
			continue
		}
		if m := g.state.sites.members[a.Pilot]; m != nil && m.Pilot.Suspension > 0 {
			blame += lossBlame
		}
	}
	return min(blame, r.Blame)
}

// mayFitElsewhere says whether a task that filled its pilot's scratch disk gets another try, since there is a larger one.
func (g *judge) mayFitElsewhere(l *lease, o *api.Outcome) bool {
	own := g.state.sites.members[o.Pilot]
	if o.Fault != api.DiskOverflow || own == nil {
		return false
	}
	if r := l.job.record(l.Task); r != nil && r.Blame >= maxOverflowMoves*lossBlame {
		return false
	}
	for _, m := range g.state.sites.members {
		isLarger := m.Pilot.DiskBytes/5*4 > own.Pilot.DiskBytes
		if isLarger && l.Place.allows(l.job.stepOf(l.Task), m.Pilot.Site) {
			return true
		}
	}
	return false
}

// judgeEviction fails a task that is stopped again and again, and gets no further.
func (g *judge) judgeEviction(l *lease, o *api.Outcome, v *verdict) {
	judgeOutlasted(l, o, v)
	spec := l.job.stepOf(l.Task).spec
	savesUnseen := spec.Dir != "" && len(spec.Adapt.Checkpoint) > 0
	if v.Fail || savesUnseen || o.NoFolder != nil {
		return
	}
	v.Evictions = 1
	r := l.job.record(l.Task)
	if r == nil || int(r.Evictions)+1 < maxEvictions || g.progressOf(l).advanced {
		return
	}
	v.Fail = true
	v.Reason = fmt.Sprintf("gave up: it was stopped %d times with no new checkpoint (last: %s)", maxEvictions, o.Reason)
}
