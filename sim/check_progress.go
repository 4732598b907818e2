package sim

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// stuckAfter is how long a pool with no faults may go with work left and no
	// task running, beyond what its batch systems make it wait.
	stuckAfter = 15 * time.Minute
	// fruitlessRuns is how often the longest task may run in vain before any ends for good.
	fruitlessRuns = 50
)

// pace is what the scenario lets one expect of a pool's progress.
type pace struct {
	longestWait, longestTask time.Duration
	// turnover says that pilots come and go by themselves.
	turnover bool
	// checks counts the calls of timePasses in the simulated second that began at second.
	checks int
	second time.Duration
	// The traffic when the pool had had half its time to settle.
	calmFrom           time.Duration
	messages, requests int
}

func newPace(s *scenario.Scenario) (p pace) {
	slowest := 1.0
	for i := range s.Sites {
		site := &s.Sites[i]
		wait := site.MostWait + site.Lifetime // until a pilot has the time left for a long task
		if site.Factory != nil {
			wait = 4*site.MostWait + 4*time.Hour // the policy backs off from a site whose pilots fail
		}
		p.longestWait = max(p.longestWait, wait)
		slowest = min(slowest, site.Slowest)
		pilotsLeave := site.Lifetime > 0 || site.Factory != nil || site.Broken != ""
		pilotsComeLate := site.MostWait > settleTime/2
		if pilotsLeave || pilotsComeLate {
			p.turnover = true
		}
	}
	for i := range s.Jobs {
		for k, work := range s.Jobs[i].Steps {
			p.longestTask = max(p.longestTask, work.Longest())
			if s.Jobs[i].Job.Steps[k].Split != nil {
				p.longestTask = max(p.longestTask, s.Jobs[i].Job.Steps[k].Split.Target)
			}
		}
	}
	p.longestTask = time.Duration(min(float64(p.longestTask)/slowest, 1<<55))
	return p
}

// timePasses catches cores that keep each other busy while no time goes by.
func (c *checker) timePasses() {
	w := c.world
	p := &c.pace
	if second := w.now.Truncate(time.Second); second != p.second {
		p.second = second
		p.checks = 0
	}
	p.checks++
	if p.checks*eventsPerCheck > 200_000+100*(w.tally.pilots+w.record.Starts()) {
		c.violate("bounded", "%d events in one second: some loop has no bound", p.checks*eventsPerCheck)
	}
}

// advances demands that open jobs get on.
func (c *checker) advances() {
	w := c.world
	t := &c.world.tally
	p := &c.pace
	idle := w.now-max(t.busyAt, t.advancedAt) > stuckAfter+p.longestWait
	fruitless := w.now-t.advancedAt > stuckAfter+p.longestWait+fruitlessRuns*w.longestAttempt()
	if !idle && !fruitless {
		return
	}
	for _, j := range w.open {
		status, _ := w.queue.state.Job(j.id) // resultsStand tells of a job that is gone
		for _, step := range status.Steps {
			if step.Tasks.Ready+step.Tasks.Running > 0 && !slices.ContainsFunc(w.sites, func(s *siteModel) bool { return s.canRun(j.steps[step.Name]) }) {
				w.refuse("%s: none of the pilots drawn can finish step %s: look at their speeds and lifetimes, and at its requirements", j.Place, step.Name)
				return
			}
		}
	}
	for _, j := range w.open {
		if status, _ := w.queue.state.Summary(j.id); !w.ended(j) {
			c.violate("finishes", "no task has ended since %.0f s, and job %d is %s with %+v", t.advancedAt.Seconds(), j.id, status.State, status.Tasks)
		}
	}
}

// longestAttempt includes transfers, but for those that a pilot's wall time may cut short.
func (w *world) longestAttempt() time.Duration {
	longest := w.checker.pace.longestTask
	for _, s := range w.sites {
		if s.Lifetime == 0 {
			longest = max(longest, min(s.longestAttempt, 1<<55))
		}
	}
	return longest
}

// canRun tells a scenario at fault from a core at fault, where Check could not
// know the pilots' speeds or how long their transfers would take.
func (s *siteModel) canRun(step *stepModel) bool {
	if s.Broken != "" || (s.Lifetime > 0 && max(s.longestAttempt, step.work.Longest()) > s.Lifetime/2) {
		return false
	}
	return len(s.pilots) == 0 || slices.ContainsFunc(s.pilots, func(p *pilot) bool {
		return p.meets(step) && matcher.Offered(&p.info).Covers(matcher.Taken(step.Needs))
	})
}

// settling notes the traffic so far, once the pool has been without work and faults for a while.
func (c *checker) settling() {
	w := c.world
	p := &c.pace
	if w.now-w.tally.busyAt <= settleTime/2 {
		p.calmFrom = w.now
		p.messages = w.tally.messages
		p.requests = w.tally.requests
	}
}

// atEnd checks that the pool has put itself in order.
func (c *checker) atEnd() {
	w := c.world
	t := &c.world.tally
	c.resultsStand()
	c.whole()
	for _, s := range w.queue.state.Sites() {
		if s.Running+s.Leased > 0 {
			c.violate("bounded", "site %s still holds %d leases", s.Name, s.Running+s.Leased)
		}
	}
	if w.options.Faults == noFaults {
		// Each of these is a few times what is needed. A pool that polls or beats passes it.
		if most := 10*(t.pilots+len(c.executions)+len(w.saves)+len(w.Jobs)*len(w.sites)) + len(w.sites)*int(w.now/(2*time.Second)); t.requests > most {
			c.violate("quiet", "the queue has had %d requests, and its sites, pilots and tasks account for %d at most", t.requests, most)
		}
	} else if !c.pace.turnover { // pilots that come and go may be caught in between
		c.healed()
	}
}

func (c *checker) healed() {
	w := c.world
	t := &c.world.tally
	p := &c.pace
	seconds := int((w.now - p.calmFrom) / time.Second)
	if messages := t.messages - p.messages; messages > 2*seconds*t.alive {
		c.violate("bounded", "%d idle pilots have sent %d messages in %d s", t.alive, messages, seconds)
	}
	if requests := t.requests - p.requests; requests > len(w.sites)*seconds/2 {
		c.violate("quiet", "%d idle sites have made %d requests in %d s", len(w.sites), requests, seconds)
	}
	listed := map[api.PilotID]bool{}
	for _, pilot := range w.queue.state.Pilots() {
		listed[pilot.ID] = true
		if w.pilots[pilot.ID].dead {
			c.violate("heals", "the queue lists the dead pilot %s", pilot.ID)
		}
	}
	for _, s := range w.queue.state.Sites() {
		if len(s.Masters) != 1 {
			c.violate("heals", "site %s has the masters %v", s.Name, s.Masters)
		}
	}
	for _, s := range w.sites {
		for _, p := range s.pilots {
			if p.core == nil {
				c.violate("heals", "%s has not registered", p.info.ID)
			} else if _, attached := p.core.Master(); !attached || !listed[p.info.ID] {
				c.violate("heals", "%s is attached: %v, and listed: %v", p.info.ID, attached, listed[p.info.ID])
			}
		}
	}
}
