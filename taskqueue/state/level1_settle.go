package state

import (
	"fmt"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file holds how level 1 judges the end of a lease.

// settle records how a lease ended, and moves its task on.
func (s level1) settle(j *job, l *lease, o *api.Outcome) {
	task := l.Task
	r := j.edit(task)
	if l.LastChance && o.End == api.Succeeded {
		j.ExtraLastChances++
	} else if l.LastChance && o.End == api.Lost {
		j.ExtraLastChances /= 2
	}
	if o.End != api.Returned && o.End != api.Orphaned {
		j.recordAttempt(r, l, o)
		r.Move = o.Move || l.Migrate || o.End == api.Lost
		if r.Move {
			r.MovedAt = s.now.UnixNano()
			r.Stay = o.Move && !l.Migrate && j.stepOf(task).spec.Adapt.RankGain > 0
		}
	}
	if o.Needs != nil {
		r.Needs = o.Needs
	}
	switch o.End {
	case api.Succeeded:
		r.Outputs = o.Outputs
		r.Checkpoint = nil
		r.Blame = 0
		r.Strandings = 0
		j.complete(task)
		s.succeeded(j, task, r.last().Pilot)
		return
	case api.Failed:
		if s.isAside(o.Pilot) {
			break // it was on its way when the pilot was set aside
		}
		defer s.failedOn(j, task, r.last().Pilot)
		r.Failures++
		if int(r.Failures) > j.stepOf(task).spec.Retries {
			r.Reason = o.Reason
			r.Outputs = o.Outputs
			j.fail(task)
			return
		}
	case api.Lost:
		r.Blame += level1LossBlame
	case api.Orphaned:
		r.Blame += level1OrphanBlame
	}
	gaveUp := fmt.Sprintf("gave up: its pilot died or could not run it %d times, so the task may be what kills them", level1MaxLosses)
	if len(o.Missing) > 0 {
		r.Blame += level1MissBlame
		r.Pin = l.Site
		gaveUp = "gave up: its temp inputs were gone each time that they had been made again"
		if why := s.stranded(j, l, r, o.Missing); why != "" {
			r.Reason = why
			j.fail(task)
			return
		}
	}
	if r.Blame >= level1MaxBlame {
		r.Reason = gaveUp
		if o.Reason != "" {
			r.Reason += " (last: " + o.Reason + ")"
		}
		j.fail(task)
		return
	}
	if len(o.Missing) > 0 {
		s.remake(j, task, l.Site, o.Missing)
	}
	j.requeue(task)
}

// excuse takes off in advance the blame for a loss that tells nothing of the task:
// its pilot lives but could not run it, and has never run any, while others run its job.
func (s level1) excuse(t *tenure, o *api.Outcome, left []api.PilotID) {
	if o.End != api.Lost {
		return
	}
	l := s.leases.byID[o.Lease]
	m := s.sites.members[o.Pilot]
	if l == nil || l.tenure != t || l.job == nil {
		return
	}
	if l.job.backups[l.Task] != nil {
		return
	}
	if m == nil || m.Succeeded || slices.Contains(left, o.Pilot) {
		return
	}
	if l.Attempt < level1MaxExcused && l.job.counts[done]+l.job.counts[running] > 1 {
		l.job.edit(l.Task).Blame -= level1LossBlame
	}
}

// stranded gives a reason if a lease's task missed temp inputs that can be made only
// where it cannot run. While that is in doubt, it has their producers try its site again.
func (s level1) stranded(j *job, l *lease, r *record, missing []string) string {
	for _, producer := range level1ProducersOf(j, l.Task, missing) {
		there := j.record(producer).last().Site
		barred := !l.Place.allows(j.stepOf(l.Task), there)
		// Had that site been willing, it would have got the task.
		wasOffered := l.Place.Firm && l.Place.Home == there
		refused := wasOffered && s.sites.isLive(there) && !s.barred(there, s.now)
		if !j.boundAway(producer, l.Site) || (!refused && !barred) {
			continue
		}
		certain := barred && !place{}.allows(j.stepOf(producer), l.Site)
		r.Strandings++
		if certain || r.Strandings >= level1MaxStrandings {
			return fmt.Sprintf("step %s makes its temp inputs at another site than it can run at, and temp files never leave their site: list them under outputs instead",
				j.stepOf(producer).spec.Name)
		}
		for _, producer := range level1ProducersOf(j, l.Task, missing) {
			j.edit(producer).Pin = ""
		}
		break
	}
	return ""
}

// remake runs again, at a site, the tasks whose temp outputs a task could not find
// there. If one of them cannot run there, the task goes to that one's site instead.
func (s level1) remake(j *job, task int32, site string, missing []string) {
	producers := level1ProducersOf(j, task, missing)
	if i := slices.IndexFunc(producers, func(producer int32) bool { return j.boundAway(producer, site) }); i >= 0 {
		site = j.record(producers[i]).last().Site
		j.edit(task).Pin = site
		if s.sites.isLive(site) {
			return
		}
	}
	for _, producer := range producers {
		if j.phase(producer) == done {
			j.edit(producer).Pin = site
			j.undo(producer)
			j.requeue(producer)
		}
	}
	j.blockChildren()
}

// level1ProducersOf returns the done tasks that made some temp inputs of a task.
func level1ProducersOf(j *job, task int32, cids []string) []int32 {
	return j.withTempOutputs(slices.Collect(j.producers(task)), cids)
}
