// Package health finds broken pilots and sites.
//
// A broken node fails tasks faster than good ones finish them, and would ruin a
// job. So a pilot that fails task after task, while their like succeed elsewhere,
// is put to the test: it is paused, and one of those tasks, the probe, runs again
// for free. If the probe succeeds, the pilot is set aside and all its failures are
// refunded. A job that fails everywhere never starts a test.
//
// Only the leader runs a Review. The log holds the Changes that it returns.
package health

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// A test takes longStreak failures, since it runs a task twice. It takes shortStreak
	// if the pilot was set aside before, or if it has never succeeded, the job has no
	// failures known to be its own, and no tasks are left to show more.
	shortStreak = 3
	longStreak  = 12
	// MaxProbes bounds the free runs in one test.
	MaxProbes   = 3
	maxSuspects = 256 // for one job

	// A pilot, or a site, is set aside twice as long each time.
	firstAside = time.Minute
	maxAside   = 6 * time.Hour
	// BrokenPilots set aside with no success between them set their site aside.
	BrokenPilots = 3
)

// Pilot is a live pilot's record.
type Pilot struct {
	Site string
	// Succeeded says that it has finished a task since it was last set aside.
	Succeeded  bool
	AsideUntil int64
	TimesAside int
}

// Pool is the replicated state, as it is before the Review's changes.
type Pool interface {
	Pilot(api.PilotID) (pilot Pilot, live bool)
	PilotsAt(site string) []api.PilotID
	Site(name string) Site
}

// Job is a job's progress, with the attempts that the Review has been told of.
type Job interface {
	// Evidence returns the suspects and whether the job is flaky, before the Review's changes.
	Evidence() (suspects []Suspect, flaky bool)
	AnyDone() bool
	// AnyReady says whether a task could start now.
	AnyReady() bool
	RunsOn(api.PilotID) bool
	// Over says whether a task is done or cancelled.
	Over(task int32) bool
	// LikeHasSucceeded says whether a task's step has a success, or is of that task alone.
	LikeHasSucceeded(task int32) bool
}

// Review weighs the attempts that end in one command, in their order. The state
// does not show its changes yet, so it keeps its own copy of what it has changed.
type Review struct {
	pool   Pool
	now    time.Time
	pilots map[api.PilotID]Pilot
	sites  map[string]Site
	// working remembers the answers of works.
	working map[string]bool
	jobs    map[Job]*evidence

	// These are of the attempt in hand.
	job      Job
	evidence *evidence
	changes  *Changes
}

type evidence struct {
	suspects []Suspect
	flaky    bool
}

// NewReview starts a review.
func NewReview(pool Pool, now time.Time) *Review {
	return &Review{
		pool: pool, now: now,
		pilots: map[api.PilotID]Pilot{}, sites: map[string]Site{}, working: map[string]bool{}, jobs: map[Job]*evidence{},
	}
}

// Joined notes a pilot that joins in the same command.
func (r *Review) Joined(id api.PilotID, site string) {
	if _, live := r.Pilot(id); !live {
		r.pilots[id] = Pilot{Site: site}
	}
}

// Pilot returns a pilot's record with the changes so far.
func (r *Review) Pilot(id api.PilotID) (pilot Pilot, live bool) {
	if pilot, changed := r.pilots[id]; changed {
		return pilot, true
	}
	return r.pool.Pilot(id)
}

// IsAside says whether a pilot has been found broken, and its time aside is not over.
func (r *Review) IsAside(id api.PilotID) bool {
	pilot, _ := r.Pilot(id)
	return pilot.TimesAside > 0 && r.now.UnixNano() < pilot.AsideUntil
}

// Failed weighs a task's own failure. It returns nil if nothing follows from it.
func (r *Review) Failed(job Job, task int32, id api.PilotID) *Changes {
	pilot, live := r.Pilot(id)
	if !live {
		return nil
	}
	r.begin(job)
	own, suspected := r.suspect(id)
	underTest := own.Probes > 0
	if underTest && pilot.AsideUntil <= r.now.UnixNano() {
		r.pause(id, firstAside) // its test has outlasted its pause
	}
	tested, isProbe := r.testOf(task)
	switch {
	case isProbe:
		// A failure on a pilot that has never succeeded may be a second broken node.
		r.probeFailed(tested, id, !pilot.Succeeded || underTest)
	case suspected || len(r.evidence.suspects) < maxSuspects:
		r.change(SuspectChange{Pilot: id, Site: pilot.Site, Add: []int32{task}, Probes: own.Probes, Excused: own.Excused})
		r.startTests(id)
	}
	return r.end()
}

// Succeeded weighs a success. It returns nil if nothing follows from it but that the pilot has succeeded.
func (r *Review) Succeeded(job Job, task int32, id api.PilotID) *Changes {
	r.begin(job)
	if pilot, live := r.Pilot(id); live {
		pilot.Succeeded = true
		r.pilots[id] = pilot
		r.working[pilot.Site] = true
		if site := r.site(pilot.Site); site.Broken+site.Times > 0 {
			r.setSite(pilot.Site, Site{})
		}
	}
	if own, suspected := r.suspect(id); suspected {
		r.clearSuspect(own)
	}
	if tested, isProbe := r.testOf(task); isProbe {
		r.setAside(tested)
	}
	r.startTests("")
	return r.end()
}

func (r *Review) begin(job Job) {
	if r.jobs[job] == nil {
		suspects, flaky := job.Evidence()
		r.jobs[job] = &evidence{suspects: slices.Clone(suspects), flaky: flaky}
	}
	r.job = job
	r.evidence = r.jobs[job]
}

// changed returns the changes that follow from the attempt in hand, to add to them.
func (r *Review) changed() *Changes {
	if r.changes == nil {
		r.changes = new(Changes)
	}
	return r.changes
}

func (r *Review) end() *Changes {
	changes := r.changes
	r.changes = nil
	return changes
}

func (r *Review) change(c SuspectChange) {
	r.evidence.suspects = c.Apply(r.evidence.suspects)
	r.changed().Suspects = append(r.changed().Suspects, c)
}

func (r *Review) refund(tasks ...int32) {
	r.changed().Refunds = append(r.changed().Refunds, tasks...)
}

func (r *Review) site(name string) Site {
	if site, changed := r.sites[name]; changed {
		return site
	}
	return r.pool.Site(name)
}

func (r *Review) setSite(name string, site Site) {
	r.sites[name] = site
	r.changed().Sites = append(r.changed().Sites, SiteChange{name, site})
}

func (r *Review) pause(id api.PilotID, duration time.Duration) {
	pilot, live := r.Pilot(id)
	if !live {
		return
	}
	pilot.AsideUntil = r.now.Add(duration).UnixNano()
	r.pilots[id] = pilot
	r.changed().Pauses = append(r.changed().Pauses, Pause{Pilot: id, Until: pilot.AsideUntil})
}

// works says whether a site has a pilot in working order.
func (r *Review) works(site string) bool {
	works, known := r.working[site]
	if !known {
		works = slices.ContainsFunc(r.pool.PilotsAt(site), func(id api.PilotID) bool {
			pilot, _ := r.Pilot(id)
			return pilot.Succeeded
		})
		r.working[site] = works
	}
	return works
}
