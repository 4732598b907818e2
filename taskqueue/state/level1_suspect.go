package state

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file holds how level 1 finds broken pilots. It looks at each job alone.

// level1Suspect is a pilot whose latest tasks of a job have all failed.
type level1Suspect struct {
	Pilot api.PilotID `cbor:"Pilot"`
	Site  string      `cbor:"Site"`
	// Tasks are those that failed, oldest first. No element is ever changed, so a snapshot can share them.
	Tasks []int32 `cbor:"Tasks"`
	// Probes counts the free runs of Tasks[0]. It is zero until the pilot is put to the test.
	Probes int `cbor:"Probes"`
	// Excused is how many more failures it takes to start that test, because a
	// pilot with as many failures went on to succeed.
	Excused int `cbor:"Excused,omitempty"`
}

func level1AsideFor(times int) time.Duration {
	return min(level1FirstAside<<min(times, 20), level1MaxAside)
}

// isAside says whether a pilot has been found broken and is still set aside.
func (s level1) isAside(pilot api.PilotID) bool {
	m := s.sites.members[pilot]
	return m != nil && m.TimesAside > 0 && s.now.UnixNano() < m.AsideUntil
}

// pauseSuspect keeps tasks from a pilot under test, and with it its whole site if no pilot there has ever succeeded.
func (s level1) pauseSuspect(x *level1Suspect, pause time.Duration) {
	pilots := []api.PilotID{x.Pilot}
	if !s.works(x.Site) {
		for _, t := range s.sites.bySite[x.Site] {
			pilots = append(pilots, t.members.Keys()...)
		}
	}
	for _, pilot := range pilots {
		if !s.isAside(pilot) {
			s.sites.setAsideUntil(pilot, s.now.Add(pause))
		}
	}
}

func (s level1) failedOn(j *job, task int32, pilot api.PilotID) {
	m := s.sites.members[pilot]
	if m == nil {
		return
	}
	own := slices.IndexFunc(j.Suspects, func(x level1Suspect) bool { return x.Pilot == pilot })
	underTest := own >= 0 && j.Suspects[own].Probes > 0
	if underTest && m.AsideUntil <= s.now.UnixNano() {
		s.sites.setAsideUntil(pilot, s.now.Add(level1FirstAside)) // its test takes longer than its pause
	}
	if i := level1TestOf(j, task); i >= 0 {
		// A failure on a pilot that has never succeeded may be a second broken node.
		if tested := &j.Suspects[i]; (!m.Succeeded || underTest) && tested.Probes < level1MaxProbes {
			if tested.Site == m.Pilot.Site && (pilot == tested.Pilot || !s.works(tested.Site)) {
				// The good pilots are busy, perhaps with long tasks.
				s.pauseSuspect(tested, level1AsideFor(3*tested.Probes))
			}
			tested.Probes++
			s.refund(j, tested.Tasks[:1])
		} else {
			s.clearSuspect(j, i)
		}
		return
	}
	if own < 0 {
		if len(j.Suspects) == level1MaxSuspects {
			return
		}
		own = len(j.Suspects)
		j.Suspects = append(j.Suspects, level1Suspect{Pilot: pilot, Site: m.Pilot.Site})
	}
	j.Suspects[own].Tasks = append(j.Suspects[own].Tasks, task)
	s.startTests(j, pilot)
}

// level1TestOf returns the suspect for whom a task is the probe, or -1.
func level1TestOf(j *job, task int32) int {
	return slices.IndexFunc(j.Suspects, func(x level1Suspect) bool { return x.Probes > 0 && x.Tasks[0] == task })
}

// clearSuspect puts a suspect's failures down to the job.
func (s level1) clearSuspect(j *job, i int) {
	x := j.Suspects[i]
	if x.Probes > 0 {
		s.pauseSuspect(&x, 0)
	}
	j.Suspects = slices.Delete(j.Suspects, i, i+1)
	j.Flaky = true
	for k := range j.Suspects {
		j.Suspects[k].Excused = max(j.Suspects[k].Excused, 2*len(x.Tasks))
	}
}

// startTests follows each result of a job. If that was a failure, failing is its pilot.
func (s level1) startTests(j *job, failing api.PilotID) {
	if j.counts[done] == 0 {
		return
	}
	// Where no pilot has ever succeeded, the failures of all count against each.
	bySite := map[string]int{}
	works := map[string]bool{}
	for _, x := range j.Suspects {
		if _, known := works[x.Site]; !known {
			works[x.Site] = s.works(x.Site)
		}
		if !works[x.Site] {
			bySite[x.Site] += len(x.Tasks)
		}
	}
	exhausted := j.counts[ready]+j.counts[leased] == 0
	var probes []int32
	for i := range j.Suspects {
		x := &j.Suspects[i]
		streak := level1LongStreak + x.Excused
		m := s.sites.members[x.Pilot]
		unproven := m == nil || !m.Succeeded
		wasAside := m != nil && m.TimesAside > 0
		noMoreEvidence := exhausted && !j.Flaky
		if unproven && (wasAside || noMoreEvidence) {
			streak = level1ShortStreak
		}
		if x.Probes > 0 || max(len(x.Tasks), bySite[x.Site]) < streak {
			continue
		}
		// A task that it is running will tell more, at no cost.
		if x.Pilot != failing && level1RunsOn(j, x.Pilot) {
			continue
		}
		// A retry that has passed tells nothing: tasks fail once and then pass for reasons of their own.
		for len(x.Tasks) > 0 && (j.phase(x.Tasks[0]) == done || j.phase(x.Tasks[0]) == cancelled) {
			x.Tasks = x.Tasks[1:]
		}
		if len(x.Tasks) == 0 || max(len(x.Tasks), bySite[x.Site]) < streak || level1TestOf(j, x.Tasks[0]) >= 0 {
			continue
		}
		// A step of one task, as in a DAG, has no like but the job's other steps.
		if st := j.stepOf(x.Tasks[0]); st.counts[done] == 0 && st.size() > 1 {
			continue
		}
		x.Probes = 1
		probes = append(probes, x.Tasks[0])
		s.pauseSuspect(x, level1FirstAside)
	}
	if len(probes) > 0 {
		s.refund(j, probes)
	}
}

func level1RunsOn(j *job, pilot api.PilotID) bool {
	for _, l := range j.leases {
		if l.Pilot == pilot && l.tenure != nil {
			return true
		}
	}
	return false
}

// works says whether a site has a pilot in working order.
func (s level1) works(site string) (found bool) {
	for _, t := range s.sites.bySite[site] {
		t.members.Scan(func(_ api.PilotID, m *member) bool {
			found = found || m.Succeeded
			return !found
		})
	}
	return found
}

func (s level1) succeeded(j *job, task int32, pilot api.PilotID) {
	if m := s.sites.members[pilot]; m != nil {
		m.Succeeded = true
		if bar := s.Bars[m.Pilot.Site]; bar.Broken+bar.Times > 0 {
			s.setBar(m.Pilot.Site, siteBar{Banned: bar.Banned})
		}
	}
	if len(j.Suspects) == 0 {
		return
	}
	if i := slices.IndexFunc(j.Suspects, func(x level1Suspect) bool { return x.Pilot == pilot }); i >= 0 {
		s.clearSuspect(j, i)
	}
	if i := level1TestOf(j, task); i >= 0 {
		tested := j.Suspects[i]
		j.Suspects = slices.Delete(j.Suspects, i, i+1)
		s.setAside(j, tested)
	}
	s.startTests(j, "")
}

// setAside sets a pilot aside and refunds its failures. If that shows its site to be broken, it refunds all failures there.
func (s level1) setAside(j *job, x level1Suspect) {
	refunded := slices.Clone(x.Tasks[1:])
	if m := s.sites.members[x.Pilot]; m != nil {
		s.sites.setAsideUntil(x.Pilot, s.now.Add(level1AsideFor(m.TimesAside)))
		m.TimesAside++
		m.Succeeded = false
	}
	if !s.works(x.Site) {
		bar := s.Bars[x.Site]
		// Verdicts that follow the one which set the site aside are about the same fault.
		if s.now.UnixNano() >= bar.AsideUntil {
			bar.Broken++
		}
		if bar.Broken >= level1BrokenPilots {
			bar.AsideUntil = s.now.Add(level1AsideFor(bar.Times)).UnixNano()
			bar.Broken = 0
			bar.Times++
			s.sites.recall(x.Site)
		}
		s.setBar(x.Site, bar)
		j.Suspects = slices.DeleteFunc(j.Suspects, func(other level1Suspect) bool {
			untried := other.Site == x.Site && other.Probes == 0 && s.now.UnixNano() < bar.AsideUntil
			if untried {
				refunded = append(refunded, other.Tasks...)
			}
			return untried
		})
	}
	s.refund(j, refunded)
}

// refund takes back one failure of each task, and runs again those that it had ended.
func (s level1) refund(j *job, tasks []int32) {
	for _, task := range tasks {
		r := j.edit(task)
		r.Failures = max(0, r.Failures-1)
		r.Move = true
		if j.phase(task) == failed {
			r.Reason = ""
			r.Outputs = nil
			j.setPhase(task, waiting)
		}
	}
	j.rebuild()
}
