package health

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func asideFor(times int) time.Duration {
	return backoff.Doubling{First: firstAside, Max: maxAside}.Delay(times)
}

func (r *Review) suspect(id api.PilotID) (Suspect, bool) {
	if i := indexOf(r.evidence.suspects, id); i >= 0 {
		return r.evidence.suspects[i], true
	}
	return Suspect{}, false
}

// testOf returns the suspect for whom a task is the probe.
func (r *Review) testOf(task int32) (Suspect, bool) {
	for _, x := range r.evidence.suspects {
		if x.Probes > 0 && x.Tasks[0] == task {
			return x, true
		}
	}
	return Suspect{}, false
}

// startTests follows each result of a job. If that was a failure, failing is its pilot.
func (r *Review) startTests(failing api.PilotID) {
	if len(r.evidence.suspects) == 0 || !r.job.AnyDone() {
		return
	}
	// Where no pilot has ever succeeded, the failures of all count against each.
	siteFailures := map[string]int{}
	for _, x := range r.evidence.suspects {
		if !r.works(x.Site) {
			siteFailures[x.Site] += len(x.Tasks)
		}
	}
	for _, x := range slices.Clone(r.evidence.suspects) {
		streak := r.streakFor(x)
		if x.Probes > 0 || max(len(x.Tasks), siteFailures[x.Site]) < streak {
			continue
		}
		if x.Pilot != failing && r.job.RunsOn(x.Pilot) {
			continue // the task that it is running will tell more, at no cost
		}
		// A retry that has passed tells nothing: tasks fail once and then pass for reasons of their own.
		change := SuspectChange{Pilot: x.Pilot, Excused: x.Excused}
		for change.Drop < len(x.Tasks) && r.job.Over(x.Tasks[change.Drop]) {
			change.Drop++
		}
		open := x.Tasks[change.Drop:]
		if len(open) > 0 && max(len(open), siteFailures[x.Site]) >= streak && r.canProbe(open[0]) {
			change.Probes = 1
			r.pauseSuspect(x, firstAside)
			r.refund(open[0])
		}
		if change.Drop > 0 || change.Probes > 0 {
			r.change(change)
		}
	}
}

// streakFor returns the number of failures that puts a suspect to the test.
func (r *Review) streakFor(x Suspect) int {
	pilot, _ := r.Pilot(x.Pilot)
	noMoreToLearn := !r.job.AnyReady() && !r.evidence.flaky
	if !pilot.Succeeded && (pilot.TimesAside > 0 || noMoreToLearn) {
		return shortStreak
	}
	return longStreak + x.Excused
}

func (r *Review) canProbe(task int32) bool {
	_, isProbe := r.testOf(task)
	return !isProbe && r.job.LikeHasSucceeded(task)
}

// pauseSuspect pauses a pilot under test, and with it its whole site if no pilot there has ever succeeded.
func (r *Review) pauseSuspect(x Suspect, duration time.Duration) {
	pilots := []api.PilotID{x.Pilot}
	if !r.works(x.Site) {
		others := slices.DeleteFunc(r.pool.PilotsAt(x.Site), func(id api.PilotID) bool { return id == x.Pilot })
		pilots = append(pilots, others...)
	}
	for _, id := range pilots {
		if !r.IsAside(id) {
			r.pause(id, duration)
		}
	}
}

// probeFailed runs a probe once more if the pilot on which it failed is in doubt too. Otherwise the failures are the job's.
func (r *Review) probeFailed(tested Suspect, id api.PilotID, inDoubt bool) {
	if !inDoubt || tested.Probes >= MaxProbes {
		r.clearSuspect(tested)
		return
	}
	pilot, _ := r.Pilot(id)
	if tested.Site == pilot.Site && (id == tested.Pilot || !r.works(tested.Site)) {
		// The good pilots are busy, perhaps with long tasks.
		r.pauseSuspect(tested, asideFor(3*tested.Probes))
	}
	r.change(SuspectChange{Pilot: tested.Pilot, Probes: tested.Probes + 1, Excused: tested.Excused})
	r.refund(tested.Tasks[0])
}

// clearSuspect puts a suspect's failures down to the job.
func (r *Review) clearSuspect(x Suspect) {
	if x.Probes > 0 {
		r.pauseSuspect(x, 0)
	}
	r.change(SuspectChange{Pilot: x.Pilot, Remove: true})
	r.evidence.flaky = true
	r.changed().Flaky = true
	for _, other := range slices.Clone(r.evidence.suspects) {
		if excused := 2 * len(x.Tasks); other.Excused < excused {
			r.change(SuspectChange{Pilot: other.Pilot, Probes: other.Probes, Excused: excused})
		}
	}
}

// setAside sets aside a pilot whose probe has succeeded elsewhere, and refunds its failures.
func (r *Review) setAside(x Suspect) {
	r.change(SuspectChange{Pilot: x.Pilot, Remove: true})
	r.refund(x.Tasks[1:]...)
	if pilot, live := r.Pilot(x.Pilot); live {
		pilot.AsideUntil = r.now.Add(asideFor(pilot.TimesAside)).UnixNano()
		pilot.TimesAside++
		pilot.Succeeded = false
		r.pilots[x.Pilot] = pilot
		delete(r.working, x.Site)
		r.changed().Pauses = append(r.changed().Pauses, Pause{Pilot: x.Pilot, Until: pilot.AsideUntil, Broken: true})
	}
	if !r.works(x.Site) {
		r.countBrokenPilot(x.Site)
	}
}

// countBrokenPilot may set aside a site that has no working pilot. All failures there are then refunded.
func (r *Review) countBrokenPilot(name string) {
	site := r.site(name)
	// Pilots that are found broken while the site is aside show the same fault.
	if r.now.UnixNano() >= site.AsideUntil {
		site.Broken++
	}
	if site.Broken >= BrokenPilots {
		site = Site{AsideUntil: r.now.Add(asideFor(site.Times)).UnixNano(), Times: site.Times + 1}
	}
	r.setSite(name, site)
	if r.now.UnixNano() >= site.AsideUntil {
		return
	}
	for _, other := range slices.Clone(r.evidence.suspects) {
		if other.Site == name && other.Probes == 0 {
			r.change(SuspectChange{Pilot: other.Pilot, Remove: true})
			r.refund(other.Tasks...)
		}
	}
}
