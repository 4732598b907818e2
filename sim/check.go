package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// checker checks a run against the invariants, from the model's own knowledge of what happened.
// This file follows tasks; check_traffic.go follows messages, and check_progress.go the whole.
type checker struct {
	world      *world
	violations []string
	executions map[api.LeaseID]*execution
	backups    map[api.LeaseID]bool
	// logged is the serial of each tenure's last report in the log, and leaders its master.
	logged  map[api.Epoch]int64
	leaders map[api.Epoch]*pilot
	// unreached holds the pilots that a broadcast has yet to reach.
	unreached map[broadcast]map[*pilot]bool
	// commanded holds the users' requests that the jobs' models know of.
	commanded   map[string]bool
	maxChildren int
	pace        pace
	retries     retryLedger
}

func newChecker(w *world) checker {
	return checker{
		world: w, violations: []string{}, executions: map[api.LeaseID]*execution{}, pace: newPace(w.Scenario), retries: newRetryLedger(),
		commanded: map[string]bool{}, backups: map[api.LeaseID]bool{}, logged: map[api.Epoch]int64{}, leaders: map[api.Epoch]*pilot{}, unreached: map[broadcast]map[*pilot]bool{},
	}
}

// violate ends the run: what follows a broken invariant would only bury its cause.
func (c *checker) violate(name, format string, args ...any) {
	const most = 10
	if len(c.violations) < most {
		c.violations = append(c.violations, fmt.Sprintf("%s: at %.3f s, ", name, c.world.now.Seconds())+fmt.Sprintf(format, args...))
	}
	c.world.over = true
}

// began checks that a task may start, here and now.
func (c *checker) began(x *execution) {
	task := x.task()
	if c.executions[x.lease] != nil {
		c.violate("once", "lease %d of %s runs twice", x.lease, x.id())
	}
	if task.committed != nil && x.lease > task.committed.lease && !c.backups[x.lease] {
		c.violate("once", "%s is leased again after it was committed", x.id())
	}
	c.executions[x.lease] = x
	if !c.backups[x.lease] {
		task.lastLease = max(task.lastLease, x.lease)
	}
	if model := x.step.job.model; model != nil {
		model.Began(x.lease, &x.detail.Task)
	}
	c.inOrder(x)
	c.fits(x)
	c.hasGang(x)
	c.mayRetry(x)
}

func (x *execution) noteMade(files ...api.File) {
	if model := x.step.job.model; model != nil {
		model.Made(x.lease, files)
	}
}

func (c *checker) inOrder(x *execution) {
	for _, name := range x.step.After {
		if x.step.job.steps[name].undone() > 0 {
			c.violate("order", "%s starts before step %s is done", x.id(), name)
		}
	}
	var from *save
	for _, input := range x.detail.Task.Inputs {
		if input.Restored {
			from = cmp.Or(c.world.saves[input.CID], &save{})
			continue
		}
		x.read++
		if !input.Folder {
			c.checkInput(x, &input)
		}
	}
	if x.step.job.Generated && x.read != len(x.step.Inputs) {
		c.violate("order", "%s starts without all its inputs", x.id())
	}
	if x.step.Each != nil && !slices.ContainsFunc(x.detail.Task.Inputs, func(input api.TaskInput) bool { return input.Name == x.part.file }) {
		c.violate("parts", "%s starts without its file %s", x.id(), x.part.file)
	}
	if len(x.step.Adapt.Checkpoint) > 0 {
		c.resumes(x, from)
	}
}

// checkInput checks that an input is the committed file of the right task.
func (c *checker) checkInput(x *execution, input *api.TaskInput) {
	job := x.step.job
	maker := c.world.files[input.CID]
	if maker == nil {
		needsMaker := input.Producer != "" || (job.Generated && input.URL == "")
		if needsMaker {
			c.violate("bytes", "%s reads %s, which no task made", x.id(), input.Name)
		}
		return
	}
	if maker.remade {
		return // x may have been leased before the file was found to be lost
	}
	switch {
	case maker.task().committed == nil:
		c.violate("order", "%s starts before %s is committed", x.id(), maker.id())
	case maker.task().committed != maker:
		c.violate("bytes", "%s reads %s from an attempt that was not committed", x.id(), input.Name)
	case job.Generated && (maker.step.job != job || maker.group() != x.group()):
		c.violate("bytes", "%s reads the file of %s as %s", x.id(), maker.id(), input.Name)
	}
}

// group numbers the tasks of a generated job that pass files to each other.
func (x *execution) group() int { return x.index / x.step.groupSize() }

// poolIsSound says that no fault is injected and that no pilot comes or goes.
func (c *checker) poolIsSound() bool { return c.world.options.Faults == noFaults && !c.pace.turnover }

// fits does its own sums, from the job as it was submitted, so as not to share a mistake with the matcher.
func (c *checker) fits(x *execution) {
	p := x.pilot
	step := x.step
	var used api.Needs
	for _, run := range p.runs {
		if needs := run.step.Needs; !run.exited {
			used.Cpus += max(needs.Cpus, 1)
			used.MemoryBytes += max(needs.MemoryBytes, run.detail.Needs.MemoryBytes) // it may have been doubled
			used.DiskBytes += needs.DiskBytes
		}
	}
	c.fitsGPUs(x)
	c.fitsUses(x)
	tooManyBytes := used.MemoryBytes > p.site.MemoryBytes || used.DiskBytes > p.site.DiskBytes
	if used.Cpus > p.site.Cpus || tooManyBytes {
		c.violate("fits", "%s overfills %s", x.id(), p.info.ID)
	}
	if left := p.info.Ends.Sub(p.now()); !p.info.Ends.IsZero() && left < step.Needs.Time {
		c.violate("fits", "%s needs %v, and %s has %v left", x.id(), step.Needs.Time, p.info.ID, left.Round(time.Millisecond))
	}
	if !p.meets(step) {
		c.violate("fits", "%s starts on %s, which does not meet its requirements", x.id(), p.info.ID)
	}
	// A pilot that was given up for lost may still run a task that no longer counts.
	if most := step.MaxRunning; most > 0 && step.running > most && c.world.options.Faults == noFaults {
		c.violate("limit", "%d tasks of step %s run, and max_running is %d", step.running, step.Name, most)
	}
}

func (p *pilot) meets(step *stepModel) bool {
	if len(step.Sites) > 0 && !slices.Contains(step.Sites, p.site.Name) {
		return false
	}
	if step.Requirements == "" {
		return true
	}
	bidder := matcher.Bidder{Resources: matcher.Offered(&p.info), Ends: p.info.Ends, Containers: true, Ad: p.ad()}
	return bidder.Bid(step.class, p.now(), 0).Verdict != matcher.Declines
}

func (c *checker) status(id api.TaskID) api.TaskStatus {
	page, err := c.world.queue.state.Tasks(api.TaskQuery{Selection: id.Selection()})
	if err != nil {
		c.violate("durable", "%v", err)
		return api.TaskStatus{}
	}
	return page.Tasks[0]
}

// is says whether a task's committed result is this execution's.
func (x *execution) is(status *api.TaskStatus) bool {
	if len(status.Outputs) > 0 {
		return status.State == api.TaskDone && x.pilot.world.files[status.Outputs[0].CID] == x
	}
	return status.State == api.TaskDone && status.Pilot == x.pilot.info.ID && status.Number == x.attempt
}

// applied checks at what the queue has made of a command's outcomes.
func (c *checker) applied(schedule *state.Schedule) {
	c.countFailures(schedule)
	for _, report := range schedule.Reports {
		saves := slices.Clip(report.Report.Saved)
		for _, outcome := range report.Report.Outcomes {
			c.missed(outcome.Missing)
			c.excusesLostNode(&outcome)
			if outcome.Saved != nil {
				saves = append(saves, *outcome.Saved)
			}
		}
		for i := range saves {
			if x := c.executions[saves[i].Lease]; x != nil {
				c.saved(x, &saves[i])
			}
		}
	}
	var others []*execution
	for _, report := range schedule.Reports {
		c.logged[report.Epoch] = max(c.logged[report.Epoch], report.Serial)
		for _, outcome := range report.Report.Outcomes {
			x := c.executions[outcome.Lease]
			if x == nil {
				continue
			}
			if status := c.status(x.id()); x.is(&status) {
				c.reported(x, status)
			} else {
				others = append(others, x)
			}
		}
	}
	// One command may hold several attempts at a task, so the one that counted goes first.
	for _, x := range others {
		c.reported(x, c.status(x.id()))
	}
}

func (c *checker) reported(x *execution, status api.TaskStatus) {
	w := c.world
	task := x.task()
	switch {
	case task.committed != nil:
		if !task.committed.is(&status) {
			c.violate("once", "the committed result of %s has changed", x.id())
		}
	case status.State == api.TaskFailed:
		w.tally.advancedAt = w.now
		failedByItself := status.Reason == ownFailure || x.step.mustFail()
		if !failedByItself && !x.pilot.broken && c.poolIsSound() {
			c.violate("finishes", "%s failed in a sound pool: %s", x.id(), status.Reason)
		}
		if status.Reason == ownFailure && task.failures <= x.step.Retries {
			c.violate("retries", "%s has failed for good after %d failures, with %d retries allowed", x.id(), task.failures, x.step.Retries)
		}
	case status.State != api.TaskDone:
		return // it will run again, which mayRetry checks
	case x.end != api.Succeeded || !x.is(&status):
		c.violate("once", "%s is done by an attempt that did not succeed", x.id())
	case x.lease < task.lastLease:
		c.violate("once", "%s is committed under the stale lease %d", x.id(), x.lease)
	case task.committedAt > 0: // it was made again
		task.committed = x
		task.committedAt = w.now
		w.tally.advancedAt = w.now
	default:
		task.committed = x
		task.committedAt = w.now
		x.step.committed++
		x.step.committedAt = w.now
		if !x.step.job.Generated {
			for _, output := range status.Outputs {
				x.step.made = append(x.step.made, output.Name)
			}
		}
		if x.part != nil {
			c.claims(x)
		}
		w.tally.done++
		x.pilot.site.done++
		w.tally.lastCommit = w.now
		w.tally.advancedAt = w.now
	}
}

// mustFail says whether a step's tasks need more memory than they may get, or always exit before they do any work.
func (s *stepModel) mustFail() bool {
	mostMemory := max(s.Needs.MemoryBytes, s.Adapt.MaxMemoryBytes)
	tooLarge := mostMemory > 0 && s.work.MemoryBytes > mostMemory
	exitsTooSoon := s.work.ExitAfter > 0 && s.work.ExitAfter <= s.work.Startup
	return tooLarge || exitsTooSoon
}

// resultsStand checks that the queue has every result that it ever committed, and no other.
func (c *checker) resultsStand() {
	for _, j := range c.world.submitted {
		for _, status := range c.tasksOf(j) {
			x := j.steps[status.Step].task(status.Index).committed
			invented := x == nil && status.State == api.TaskDone
			changed := x != nil && !x.is(&status)
			if invented || changed {
				c.violate("durable", "%s is %s, and not as it was committed", status.ID, status.State)
			}
		}
	}
}
