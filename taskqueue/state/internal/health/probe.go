package health

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// MaxProbes bounds the free runs in one test, and MaxRefunds those of one task over all tests.
	MaxProbes  = 5
	MaxRefunds = 5
	// maxTests is how many a user has at once, so that few tasks run again for nothing. Each pilot that is aside adds one.
	maxTests = 3
	// A probe waits for a pilot for probeWait, or for maxTest while the witnesses are busy with tasks like it.
	probeWait = 20 * time.Second
	maxTest   = 12 * time.Hour
	// A probe has passed once it has run for probeTime, and ten times as long as the failures.
	probeTime = time.Minute
	// BrokenPilots set aside with no success between them set their site aside.
	BrokenPilots = 3
)

// asideTime is how long a pilot or a site is set aside, by how often it was before.
var asideTime = backoff.Doubling{First: time.Minute, Max: 6 * time.Hour}

// suspect pauses a pilot whose streak is long enough, and starts its test once the witnesses justify that.
func (r *review) suspect(s *streak) {
	mayStart := r.tests[s.user] < maxTests+r.aside && !r.willTellMore(s)
	if mayStart && r.startProbe(s, 1) {
		r.tests[s.user]++
		return
	}
	// If only a task to probe with is lacking, no wait for the witnesses brings the test nearer.
	lacksProbe := mayStart && r.testimonyOn(s, s.last().Task).justifiesProbe(s.ran)
	if lacksProbe {
		r.doubt(s, maxDoubt)
	} else {
		r.doubt(s, maxTest)
	}
	if r.anyJobActive(s) {
		r.pause(s, 0, maxPause)
	}
}

// willTellMore says whether the pilot has only just started another of the user's tasks, whose end is evidence at no cost.
func (r *review) willTellMore(s *streak) bool {
	return slices.ContainsFunc(r.pilot(s.pilot).Runs, func(run Run) bool {
		isOwn := s.user == "" || run.Kind.User == s.user
		return isOwn && r.since(run.Started) < settleTime+2*s.ran
	})
}

func (r *review) anyJobActive(s *streak) bool {
	return slices.ContainsFunc(s.recent, func(e entry) bool {
		step, _ := r.pool.Step(e.Task)
		return step.JobActive
	})
}

// startProbe runs one of the failed tasks again, and says whether any was fit for that.
func (r *review) startProbe(s *streak, number int) bool {
	isFresh := func(e entry) bool { return e.Probe == nil && r.canProbe(s, e) }
	i := slices.IndexFunc(s.recent, isFresh)
	if i < 0 {
		i = slices.IndexFunc(s.recent, func(e entry) bool { return r.canProbe(s, e) })
	}
	if i < 0 {
		return false
	}
	e := s.recent[i]
	task, _ := r.pool.Task(e.Task)
	r.refund(e.Failure)
	r.decision.Probes = append(r.decision.Probes, ProbeStart{
		Key: e.key, Index: e.index, Probe: Probe{Number: number, At: r.now, Attempts: task.Attempts},
	})
	r.pause(s, testPause, maxPause)
	r.doubt(s, maxTest)
	return true
}

func (r *review) canProbe(s *streak, e entry) bool {
	if step, _ := r.pool.Step(e.Task); !step.JobActive || !r.testimonyOn(s, e.Task).justifiesProbe(s.ran) {
		return false
	}
	task, _ := r.pool.Task(e.Task)
	// One refund is kept for the case that the probe meets a second broken pilot.
	if r.refunded[e.Task] > 0 || task.Refunds >= MaxRefunds-1 {
		return false
	}
	return task.State == api.TaskFailed || task.State == api.TaskReady
}

// followTest acts on what has become of a streak's probe.
func (r *review) followTest(s *streak, f *Failure) {
	task, known := r.pool.Task(f.Task)
	hasRun := task.Attempts > f.Probe.Attempts
	switch {
	case !known || task.State == api.TaskCancelled:
		r.forget(s)
	case task.State == api.TaskDone && task.LastPilot == s.pilot:
		r.putDownToTasks(s, s.peak)
	case task.State == api.TaskDone || r.runsWellElsewhere(s, &task):
		r.setAside(s)
	case r.isAside(s.pilot, s.site):
		r.putDownToPilot(s)
	case task.State == api.TaskFailed || (hasRun && task.LastEnd == api.Failed):
		r.probeFailed(s, f, task.LastPilot)
	default:
		r.awaitProbe(s, f, &task)
	}
}

// awaitProbe keeps a test open, unless the witnesses have long passed the probe over for no reason.
func (r *review) awaitProbe(s *streak, f *Failure, task *Task) {
	wait, known := r.waited[f.Task]
	busy := task.State == api.TaskRunning || r.testimonyOn(s, f.Task).running
	if !known || busy || r.witnessesFor(s.user).pilots == 0 {
		wait.since = r.now
	}
	if r.since(wait.since) > probeWait || r.since(f.Probe.At) > maxTest {
		r.putDownToTasks(s, s.length)
		return
	}
	wait.doubtedSite = ""
	if !r.works(s.site) && r.witnessesFor(s.user).pilots > 0 {
		wait.doubtedSite = s.site
	}
	r.waiting[f.Task] = wait
	r.pause(s, 0, maxPause)
	r.doubt(s, maxTest)
}

func (r *review) runsWellElsewhere(s *streak, task *Task) bool {
	if task.State != api.TaskRunning || task.Pilot == s.pilot {
		return false
	}
	return r.since(task.Started) >= max(probeTime, 10*s.ran)
}

// probeFailed tries again if the pilot on which the probe failed is in doubt too. Otherwise the failures are the tasks'.
func (r *review) probeFailed(s *streak, f *Failure, on api.PilotID) {
	step, _ := r.pool.Step(f.Task)
	// A pilot that has worked and now fails too may have broken at the same time, but that is believed only once.
	isFailing := r.scores[Key{on, step.Kind.User}] >= unprovenThreshold
	isSound := r.pilot(on).Succeeded && (!isFailing || f.Probe.Number > 1)
	isConclusive := isSound && on != s.pilot
	if isConclusive || f.Probe.Number >= MaxProbes || !r.startProbe(s, f.Probe.Number+1) {
		r.putDownToTasks(s, s.length)
	}
}

// refund takes back what a failure cost its task, unless that has had all its refunds or its job has ended.
func (r *review) refund(f *Failure) {
	if step, _ := r.pool.Step(f.Task); !step.JobActive {
		return
	}
	task, _ := r.pool.Task(f.Task)
	isOver := task.State == api.TaskDone || task.State == api.TaskCancelled
	wasRefunded := f.Probe != nil && task.State != api.TaskFailed
	if isOver || wasRefunded || task.Refunds+r.refunded[f.Task] >= MaxRefunds {
		return
	}
	refund := Refund{Task: f.Task, Failures: 1}
	if f.Lost {
		refund = Refund{Task: f.Task, Blame: f.Blame}
	}
	if f.Lost && f.Blame == 0 {
		return
	}
	r.refunded[f.Task]++
	r.inDoubt[f.Task.Job] = true
	r.decision.Refunds = append(r.decision.Refunds, refund)
}

// putDownToPilot refunds all of a streak's failures.
func (r *review) putDownToPilot(s *streak) {
	r.forget(s)
	for f := range s.all {
		r.refund(f)
	}
}

// setAside sets aside a pilot that has been found broken, and its site if that has no working pilot and enough broken ones.
func (r *review) setAside(s *streak) {
	r.putDownToPilot(s)
	if r.isAside(s.pilot, s.site) {
		return
	}
	if pilot := r.byID[s.pilot]; pilot != nil {
		pilot.AsideUntil = r.now + int64(asideTime.Delay(pilot.TimesAside))
		pilot.Succeeded = false
		r.working = nil
		r.decision.Broken = append(r.decision.Broken, Broken{Pilot: s.pilot, Until: pilot.AsideUntil})
	}
	if r.works(s.site) {
		return
	}
	site := r.site(s.site)
	site.Broken++
	if site.Broken >= BrokenPilots {
		site = Site{AsideUntil: r.now + int64(asideTime.Delay(site.Times)), Times: site.Times + 1}
	}
	r.sites[s.site] = site
	r.decision.Sites = append(r.decision.Sites, SiteChange{s.site, site})
}

func (r *review) site(name string) Site {
	if site, changed := r.sites[name]; changed {
		return site
	}
	return r.pool.Site(name)
}
