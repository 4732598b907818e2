package state

import (
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// siteBar says why a site gets no tasks: an admin has banned it, or the queue has set it aside.
type siteBar struct {
	Banned bool `cbor:"Banned"`
	// These are the fields of a health.Site.
	AsideUntil int64 `cbor:"AsideUntil"`
	Broken     int   `cbor:"Broken"`
	Times      int   `cbor:"Times"`
}

func (s *State) setBar(site string, bar siteBar) {
	bars := map[string]siteBar{site: bar}
	for name, other := range s.Bars {
		if name != site {
			bars[name] = other
		}
	}
	maps.DeleteFunc(bars, func(_ string, bar siteBar) bool { return bar == siteBar{} })
	s.Bars = bars
}

// barred says whether a site is banned or set aside.
func (s *State) barred(site string, now time.Time) bool {
	bar := s.Bars[site]
	return bar.Banned || now.UnixNano() < bar.AsideUntil
}

// addEvidence puts a failed or lost attempt on its pilot's record. If it ends its task, the job waits for the review.
func (s *settlement) addEvidence() {
	j := s.job
	o := s.outcome
	failure := health.Failure{
		Task: health.TaskID{Job: j.ID, Task: s.lease.Task}, At: j.state.now.UnixNano(), Ran: runTimeOf(o.Started, o.Finished, o),
		Lost: o.End == api.Lost, Blame: s.verdict.Blame,
	}
	j.state.evidence.AddFailures(health.Key{Pilot: o.Pilot, User: j.Owner}, s.lease.Site, failure)
	if s.verdict.Fail {
		j.setInDoubt(true)
	}
}

func (j *job) setInDoubt(inDoubt bool) {
	j.InDoubt = inDoubt
	if inDoubt {
		j.state.jobsInDoubt.Insert(j.ID)
	} else {
		j.state.jobsInDoubt.Delete(j.ID)
	}
	j.updateFinished()
}

// noteSuccess records that a pilot has finished a task of a user's.
func (s *State) noteSuccess(pilot api.PilotID, user string) {
	s.evidence.AddSuccess(health.Key{Pilot: pilot, User: user})
	m := s.sites.members[pilot]
	if m == nil {
		return
	}
	m.Succeeded = true
	m.LastSuccess = health.Success{User: user, At: s.now.UnixNano()}
	if bar := s.Bars[m.Pilot.Site]; bar.Broken+bar.Times > 0 {
		s.setBar(m.Pilot.Site, siteBar{Banned: bar.Banned})
	}
}

// applyReview carries out what the leader's review of the evidence has decided.
func (s *State) applyReview(d *health.Decision) {
	s.evidence.Apply(d)
	for _, change := range d.Pauses {
		if m := s.sites.members[change.Pilot]; m != nil {
			m.Pause = change.Pause
			m.AsideUntil = max(m.AsideUntil, 1) // so that its master is told of the end of a pause too
			m.tenure.announceMember(m)
		}
	}
	for _, broken := range d.Broken {
		if m := s.sites.members[broken.Pilot]; m != nil {
			m.TimesAside++
			m.Succeeded = false
			s.sites.setAsideUntil(broken.Pilot, time.Unix(0, broken.Until))
		}
	}
	for _, change := range d.Sites {
		bar := s.Bars[change.Name]
		if change.Site.AsideUntil > bar.AsideUntil {
			s.sites.recall(change.Name)
		}
		s.setBar(change.Name, siteBar{Banned: bar.Banned, AsideUntil: change.Site.AsideUntil, Broken: change.Site.Broken, Times: change.Site.Times})
	}
	s.refund(d.Refunds)
	for _, id := range d.Settled {
		if j, ok := s.jobs.Get(id); ok {
			j.setInDoubt(false)
		}
	}
}

// refund takes back what some attempts cost their tasks, and runs again those that they had ended.
// A job that has ended stays so, since its user may have acted on that.
func (s *State) refund(refunds []health.Refund) {
	reopened := map[int64][]int32{}
	for _, refund := range refunds {
		j, ok := s.jobs.Get(refund.Task.Job)
		if !ok || !j.active() {
			continue
		}
		task := refund.Task.Task
		r := j.edit(task)
		r.Failures = max(0, r.Failures-refund.Failures)
		r.Blame = max(0, r.Blame-refund.Blame)
		r.Refunds++
		r.Move = true
		r.MovedAt = s.now.UnixNano()
		if j.phase(task) != failed {
			continue
		}
		r.Reason = ""
		if !r.Remake {
			r.Outputs = nil
		}
		j.reopen(task)
		reopened[j.ID] = append(reopened[j.ID], task)
	}
	for _, id := range slices.Sorted(maps.Keys(reopened)) {
		j, _ := s.jobs.Get(id)
		j.reconsider(runs.ListOf(reopened[id]))
	}
}

// suspicion returns a member's pause as others are told of it, or nil if it has none now.
func (m *member) suspicion(now time.Time) *api.Suspicion {
	if m.Pause == nil || m.Pause.Until <= now.UnixNano() {
		return nil
	}
	return &api.Suspicion{Users: m.Pause.Users, Until: time.Unix(0, m.Pause.Until).UTC()}
}
