package state

import (
	"maps"
	"time"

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

// applyHealth carries out what the leader's review of an attempt has decided.
func (s *settlement) applyHealth() {
	j := s.job
	pool := j.state
	changes := s.verdict.Health
	for i := range changes.Suspects {
		j.Suspects = changes.Suspects[i].Apply(j.Suspects)
	}
	j.Flaky = j.Flaky || changes.Flaky
	for _, pause := range changes.Pauses {
		pool.sites.setAsideUntil(pause.Pilot, time.Unix(0, pause.Until))
		if m := pool.sites.members[pause.Pilot]; m != nil && pause.Broken {
			m.TimesAside++
			m.Succeeded = false
		}
	}
	for _, change := range changes.Sites {
		bar := pool.Bars[change.Name]
		if change.Site.AsideUntil > bar.AsideUntil {
			pool.sites.recall(change.Name)
		}
		pool.setBar(change.Name, siteBar{Banned: bar.Banned, AsideUntil: change.Site.AsideUntil, Broken: change.Site.Broken, Times: change.Site.Times})
	}
	if len(changes.Refunds) > 0 {
		s.refund(changes.Refunds)
	}
}

// refund takes back one failure of each task, and runs again those that it had ended.
func (s *settlement) refund(tasks []int32) {
	j := s.job
	for _, task := range tasks {
		r := j.edit(task)
		r.Failures = max(0, r.Failures-1)
		r.Move = true
		if j.phase(task) != failed {
			continue
		}
		r.Reason = ""
		if !r.Remake {
			r.Outputs = nil
		}
		j.reopen(task)
	}
	j.reconsider(runs.ListOf(tasks))
}
