// Package health decides whether failures are their pilot's or their tasks' own.
//
// A broken node fails tasks faster than good ones finish them, and so gets most of
// them. The queue records each pilot's failures across jobs, and its leader reviews them:
//
//  1. While it is too soon to tell, a job whose task has failed waits a moment before it ends.
//  2. A pilot on which a user's tasks keep failing, while their like do well elsewhere, is
//     paused for that user. So is one that says itself that it could not run them.
//  3. One of the failed tasks, the probe, runs again on another pilot.
//  4. If the probe fails there too, the failures stand, and it takes more to start the next test.
//     If it succeeds, the pilot is set aside and its failures are refunded.
//
// Tasks that fail everywhere have no witness, and start no test. A job that has ended never runs again.
//
// Only the leader runs a review. The log holds the Decision that it returns.
package health

import (
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// A test starts at one of these scores, by whether the pilot has ever succeeded. Failures
	// that have turned out to be the tasks' own raise that, up to maxThreshold.
	unprovenThreshold = 3
	provenThreshold   = 6
	maxThreshold      = 24

	// settleTime is how long a task must have run to count as one that does not fail at once.
	settleTime = 10 * time.Second
	// nextFailureWait is how long a job waits for the pilot's next failure, before it ends as failed.
	// It waits for likelyFailureWait if the pilot has never succeeded, while like tasks run elsewhere.
	nextFailureWait   = 2 * time.Second
	likelyFailureWait = 15 * time.Second
	// maxDoubt bounds that wait over many failures.
	maxDoubt = time.Minute

	// evidenceLife is how long a suspect is kept after its last failure, and excuseLife an excuse.
	evidenceLife = time.Hour
	excuseLife   = 10 * time.Minute
	// These bound the failures on record: of one suspect, and in all.
	maxSuspectFailures = 1 << 13
	maxFailures        = 1 << 18
	maxExcuses         = 1 << 12
)

// HasRoom says whether a further failure may be recorded.
func (e *Evidence) HasRoom(key Key) bool {
	if s := e.get(key); s != nil && len(s.Failures) >= maxSuspectFailures {
		return false
	}
	return e.failures < maxFailures
}

// Reviewer holds what a leader has learnt from its reviews. Its zero value is ready
// for use, so a new leader loses nothing that a few more probes would not show again.
type Reviewer struct {
	excuses map[Kind]excuse
	// waiting holds the probes that had not ended at the last review.
	waiting map[TaskID]waitingProbe
}

// waitingProbe is a probe that has yet to end.
type waitingProbe struct {
	// doubtedSite, unless empty, is the site at which it would tell nothing.
	doubtedSite string
	// since is when it last had a good reason to take time.
	since int64
}

// excuse says that tasks of a kind have lately failed so many times in a row by themselves.
type excuse struct {
	failures int
	at       int64
}

// KeepsFrom says whether a task is a probe that must not run at a site, because all of that is in doubt.
func (x *Reviewer) KeepsFrom(task TaskID, site string) bool {
	return x.waiting[task].doubtedSite == site
}

// Idle says that no evidence is left, and so no probe.
func (x *Reviewer) Idle() { x.waiting = nil }

// review is one pass over the evidence.
type review struct {
	*Reviewer
	pool     Pool
	now      int64
	decision Decision
	// cost counts the things that it has looked at.
	cost int

	pilots []Pilot
	byID   map[api.PilotID]*Pilot
	// scores holds each suspect's. Under an empty user it holds the sum of those since the pilot's last success.
	scores map[Key]int
	// siteScores sums the scores of the pilots that have never succeeded.
	siteScores map[siteUser]int
	// waited is what the Reviewer's waiting was before this review.
	waited map[TaskID]waitingProbe
	// tests counts those under way for each user, and aside the pilots that are set aside.
	tests map[string]int
	aside int
	// These are worked out when first needed.
	witnesses     map[string]*witnesses
	working       map[string]bool
	usersWithWork map[string]bool

	// These hold what the review has decided so far.
	sites    map[string]Site
	pauses   map[api.PilotID]*pauseWanted
	refunded map[TaskID]int
	inDoubt  map[int64]bool
}

type siteUser struct{ site, user string }

// Review weighs all evidence. It returns nil if nothing is to change, and a measure of its own work.
func (x *Reviewer) Review(evidence *Evidence, pool Pool, now time.Time) (decision *Decision, cost int) {
	r := &review{
		Reviewer: x, pool: pool, now: now.UnixNano(), pilots: pool.Pilots(), byID: map[api.PilotID]*Pilot{},
		scores: map[Key]int{}, siteScores: map[siteUser]int{}, witnesses: map[string]*witnesses{}, tests: map[string]int{},
		sites: map[string]Site{}, pauses: map[api.PilotID]*pauseWanted{}, refunded: map[TaskID]int{}, inDoubt: map[int64]bool{},
	}
	r.waited = x.waiting
	x.waiting = map[TaskID]waitingProbe{}
	for i := range r.pilots {
		r.byID[r.pilots[i].ID] = &r.pilots[i]
		if r.now < r.pilots[i].AsideUntil {
			r.aside++
		}
	}
	crowded := evidence.failures > maxFailures/2
	for _, s := range r.streaks(evidence) {
		r.weigh(s, crowded)
	}
	r.changePauses()
	for _, job := range pool.JobsInDoubt() {
		if !r.inDoubt[job] {
			r.decision.Settled = append(r.decision.Settled, job)
		}
	}
	cost = r.cost + len(r.pilots) + evidence.failures
	if r.decision.isEmpty() {
		return nil, cost
	}
	return &r.decision, cost
}

func (r *review) streaks(evidence *Evidence) (streaks []*streak) {
	for suspects := evidence.suspects.Values(); len(suspects) > 0; {
		n := 1
		for n < len(suspects) && suspects[n].Key.Pilot == suspects[0].Key.Pilot {
			n++
		}
		streaks = append(streaks, r.streaksOf(suspects[:n])...)
		suspects = suspects[n:]
	}
	for _, s := range streaks {
		if s.probe() != nil {
			r.tests[s.user]++
		}
		if !r.pilot(s.pilot).Succeeded {
			r.siteScores[siteUser{s.site, s.user}] += s.score
		}
	}
	return streaks
}

// pilot returns an empty record for one that has gone.
func (r *review) pilot(id api.PilotID) *Pilot {
	if p := r.byID[id]; p != nil {
		return p
	}
	return &Pilot{ID: id}
}

func (r *review) isAside(id api.PilotID, site string) bool {
	return r.now < r.pilot(id).AsideUntil || r.now < r.site(site).AsideUntil
}

// weigh takes the next step for one streak. If the evidence is crowded, it keeps only what it must.
func (r *review) weigh(s *streak, crowded bool) {
	probe := s.probe()
	switch {
	case s.score == 0:
		r.putDownToTasks(s, s.peak)
	case probe != nil:
		r.followTest(s, probe)
	case r.isAside(s.pilot, s.site):
		r.putDownToPilot(s) // these were under way when it was set aside
	case r.since(s.last().At) > evidenceLife:
		r.forget(s)
	case r.reachesThreshold(s) && r.lossSucceededElsewhere(s):
		r.setAside(s)
	case r.reachesThreshold(s) && r.testimonyOn(s, s.last().Task).suggests(s.ran):
		r.suspect(s)
	case crowded && s.length > recentFailures:
		r.forget(s)
	default:
		r.pauseForLosses(s)
		r.awaitNextFailure(s)
	}
}

// reachesThreshold says whether a streak is too long for chance.
func (r *review) reachesThreshold(s *streak) bool {
	last := s.last()
	// After a success the pilot's next tasks will tell more, if it gets any.
	if last.Successes > 1 || (last.Successes == 1 && r.since(last.At) < nextFailureWait) {
		return false
	}
	pilot := r.pilot(s.pilot)
	if pilot.TimesAside > 0 && !pilot.Succeeded {
		return true
	}
	threshold := unprovenThreshold
	if pilot.Succeeded {
		threshold = provenThreshold
	}
	excused := 2 * r.excused(s)
	score := s.score
	length := s.length
	if !r.works(s.site) {
		// Where no pilot has ever succeeded, the failures of all count against each.
		score = r.siteScores[siteUser{s.site, s.user}]
		length = max(length, score)
	}
	return length > excused && score >= min(threshold+excused, maxThreshold)
}

// lossSucceededElsewhere says whether a task that the pilot could not run has been done by another.
// A failed task's retry shows less, since tasks fail once and then pass for reasons of their own.
func (r *review) lossSucceededElsewhere(s *streak) bool {
	for _, e := range s.recent {
		if !e.Lost {
			continue
		}
		if task, _ := r.pool.Task(e.Task); task.State == api.TaskDone && task.LastPilot != s.pilot {
			return true
		}
	}
	return false
}

// awaitNextFailure keeps the jobs of a short streak from ending, while more evidence is on its way.
func (r *review) awaitNextFailure(s *streak) {
	last := s.last()
	pilot := r.pilot(s.pilot)
	wait := nextFailureWait + 2*s.ran
	if r.since(last.At) >= max(wait, likelyFailureWait) || !r.moreMayFollow(s, pilot) {
		return
	}
	if !pilot.Succeeded && r.testimonyOn(s, last.Task).running {
		wait = max(wait, likelyFailureWait)
	}
	if r.since(last.At) < wait {
		r.doubt(s, maxDoubt)
	}
}

// moreMayFollow says whether there is work that the pilot may fail next, and another pilot to compare it with.
func (r *review) moreMayFollow(s *streak, pilot *Pilot) bool {
	others := r.witnessesFor(s.user).pilots
	if r.byID[s.pilot] != nil && r.isWitness(pilot, s.user) {
		others--
	}
	if others == 0 {
		return false
	}
	if r.usersWithWork == nil {
		r.usersWithWork = r.pool.UsersWithWork()
	}
	if pilot.Succeeded && s.user != "" {
		return r.usersWithWork[s.user]
	}
	return len(r.usersWithWork) > 0
}

// doubt keeps the jobs of a streak's failures from ending, unless those are older than a limit.
func (r *review) doubt(s *streak, limit time.Duration) {
	for f := range s.all {
		if r.since(f.At) < limit {
			r.inDoubt[f.Task.Job] = true
		}
	}
}

func (r *review) forget(s *streak) {
	for _, suspect := range s.suspects {
		r.decision.Forget = append(r.decision.Forget, suspect.Key)
	}
}

// putDownToTasks lets a streak's failures stand, and notes that so many in a row may be such tasks' own.
func (r *review) putDownToTasks(s *streak, failures int) {
	r.forget(s)
	step, known := r.pool.Step(s.last().Task)
	if !known || failures < r.excused(s) {
		return
	}
	if r.excuses == nil || len(r.excuses) >= maxExcuses {
		r.excuses = map[Kind]excuse{}
	}
	r.excuses[step.Kind] = excuse{failures: failures, at: r.now}
}

// excused returns how many failures in a row have lately been the own of tasks like the streak's last.
func (r *review) excused(s *streak) int {
	step, _ := r.pool.Step(s.last().Task)
	known := r.excuses[step.Kind]
	if r.since(known.at) > excuseLife {
		return 0
	}
	return known.failures
}
