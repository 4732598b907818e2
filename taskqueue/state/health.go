package state

import (
	"maps"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// siteBar is what keeps work from a site.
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

func (s *State) barred(site string, now time.Time) bool {
	bar := s.Bars[site]
	return bar.Banned || now.UnixNano() < bar.AsideUntil
}

// rest keeps tasks from a pilot until a time.
func (s *State) rest(pilot api.PilotID, until time.Time) {
	if m := s.members[pilot]; m != nil {
		m.AsideUntil = until.UnixNano()
		m.tenure.announceMember(m)
	}
}

// applyHealth carries out what the leader's review of an attempt has decided.
func (s *State) applyHealth(j *job, changes *health.Changes) {
	for i := range changes.Suspects {
		j.Suspects = changes.Suspects[i].Apply(j.Suspects)
	}
	j.Flaky = j.Flaky || changes.Flaky
	for _, pause := range changes.Pauses {
		s.rest(pause.Pilot, time.Unix(0, pause.Until))
		if m := s.members[pause.Pilot]; m != nil && pause.Broken {
			m.TimesAside++
			m.Succeeded = false
		}
	}
	for _, change := range changes.Sites {
		bar := s.Bars[change.Name]
		if change.Site.AsideUntil > bar.AsideUntil {
			s.recallSite(change.Name)
		}
		s.setBar(change.Name, siteBar{Banned: bar.Banned, AsideUntil: change.Site.AsideUntil, Broken: change.Site.Broken, Times: change.Site.Times})
	}
	if len(changes.Refunds) > 0 {
		s.refund(j, changes.Refunds)
	}
}

// refund takes back one failure of each task, and runs again those that it had ended.
func (s *State) refund(j *job, tasks []int32) {
	for _, task := range tasks {
		r := j.edit(task)
		r.Failures = max(0, r.Failures-1)
		r.Move = true
		if j.phases[task] != failed {
			continue
		}
		r.Reason = ""
		if !r.Remake {
			r.Outputs = nil
		}
		s.reopen(j, task)
	}
	s.rebuild(j)
}
