package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/sim/internal/measure"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// settleTime is how long after the last task a pool has to put itself in order.
const settleTime = 90 * time.Second

// world is one run.
type world struct {
	eventQueue
	*scenario.Scenario
	options Options
	random  *rand.Rand

	queue  *queue
	sites  []*siteModel
	pilots map[api.PilotID]*pilot
	supply supply
	jobs   map[int64]*jobModel
	// submitted lists the jobs that the queue has, in order, and open those not known to have ended.
	submitted, open []*jobModel
	files           map[string]*execution // by CID: the run that made each
	saves           map[string]*save      // by CID
	kinds           map[string]int        // numbers the demands that steps make of a pilot
	faults          faults
	checker         checker
	tally           tally
	record          measure.Recorder
	tamper          tamper
	over            bool
	// err is a fault of the scenario that only running it could show.
	err error
}

// tamper lets a test break a core from outside, to show that the checkers notice.
type tamper struct {
	actions  func(*pilot, *site.Actions)
	command  func(*state.Command)
	replica  func(*state.Command)
	restored func(*state.State) *state.State
}

func newWorld(s *scenario.Scenario, options Options) (*world, error) {
	w := &world{
		Scenario: s, options: options, random: rand.New(rand.NewPCG(options.Seed, 0)),
		pilots: map[api.PilotID]*pilot{}, jobs: map[int64]*jobModel{}, files: map[string]*execution{}, kinds: map[string]int{},
		saves: map[string]*save{},
	}
	w.tally.total = s.Tasks()
	w.checker = newChecker(w)
	w.queue = newQueue(w)
	for i := range s.Sites {
		w.sites = append(w.sites, &siteModel{Site: &s.Sites[i], claims: map[string]*pilot{}})
	}
	w.setLimits()
	w.planFaults()
	w.planSupply()
	for i := range s.Jobs {
		job := &s.Jobs[i]
		submit := &state.Submit{Owner: job.Owner, Job: job.Job, Review: options.Faults == allFaults}
		if err := submit.Check(); err != nil {
			return nil, fmt.Errorf("%s: %w", job.Place, err)
		}
		w.after(job.At, func() {
			w.queue.command(&state.Command{Submit: submit}, func(r state.Result) { w.addJob(r, i) })
		})
	}
	w.after(time.Second, w.watch)
	return w, nil
}

// run goes on until all work has ended and the pool has settled, or until an invariant is broken.
func (w *world) run(ctx context.Context) (*Result, error) {
	for n := 1; !w.over; n++ {
		e, _ := w.next() // watch keeps the eventQueue from running dry
		w.dispatch(&e)
		if n%eventsPerCheck != 0 {
			continue
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		w.checker.timePasses()
		if w.options.Progress != nil {
			w.options.Progress(Progress{Done: w.tally.done, Total: max(w.tally.total, w.tally.done), Time: w.now})
		}
	}
	if w.err != nil {
		return nil, w.err
	}
	return w.result(), nil
}

const eventsPerCheck = 1 << 14

func (w *world) dispatch(e *event) {
	p := e.pilot
	switch {
	case p == nil:
		e.do()
	case p.dead:
		return
	case p.thawsAt > w.now:
		w.add(p.thawsAt-w.now, *e)
	default:
		p.handle(e)
	}
}

// watch runs each second, and ends the run when there is no more to see.
func (w *world) watch() {
	t := &w.tally
	w.record.Sample(measure.Point{At: w.now, Running: t.running, Requests: t.requests, Pending: len(w.queue.open)})
	if w.options.Faults != noFaults && !w.faults.active {
		w.retryFailed()
	}
	for len(w.open) > 0 && w.ended(w.open[0]) {
		w.open = w.open[1:]
	}
	awaitsNextJob := len(w.open) == 0 && len(w.submitted) < len(w.Jobs)
	if t.running > 0 || w.faults.active || awaitsNextJob {
		t.busyAt = w.now
	}
	if w.faults.active || len(w.open) == 0 {
		t.advancedAt = w.now
	}
	w.checker.settling()
	t.spent += scenario.Weight(t.alive, min(t.alive, len(w.sites)))
	switch {
	case t.spent > 2*scenario.MaxPilotSeconds:
		w.refuse("%s: after %v, %d of %d tasks are done, and the run is too long to simulate: use less or shorter work", w.Jobs[0].Place, w.now, t.done, t.total)
	case len(w.open) > 0:
		w.checker.advances()
	case len(w.submitted) == len(w.Jobs) && w.settled():
		w.checker.atEnd()
		w.over = true
	}
	w.after(time.Second, w.watch)
}

// ended is true of a job that has failed only if no user is there to retry it.
func (w *world) ended(j *jobModel) bool {
	status, _ := w.queue.state.Summary(j.id) // resultsStand tells of a job that is gone
	return status.State == api.JobDone || (status.State == api.JobFailed && w.options.Faults == noFaults)
}

// settled waits for a factory's pilots to leave too, since their last idle time counts.
func (w *world) settled() bool {
	quiet := w.now - w.tally.busyAt
	if i := slices.IndexFunc(w.sites, func(s *siteModel) bool { return s.Factory != nil && len(s.pilots) > 0 }); i >= 0 {
		if s := w.sites[i]; quiet > s.MostWait+s.Factory.IdleExit+stuckAfter {
			w.checker.violate("bounded", "site %s keeps %d pilots with no work left", s.Name, len(s.pilots))
		}
		return false
	}
	if len(w.checker.backups) > 0 && quiet < 5*time.Second {
		return false // an attempt that has lost is still being stopped
	}
	return w.options.Faults == noFaults || quiet >= settleTime
}

func (w *world) refuse(format string, args ...any) {
	w.err = fmt.Errorf(format, args...)
	w.over = true
}

func (w *world) note(format string, args ...any) {
	if w.options.Log != nil {
		w.options.Log(fmt.Sprintf("%10.4f ", w.now.Seconds()) + fmt.Sprintf(format, args...))
	}
}

// upTo draws a duration below most.
func (w *world) upTo(most time.Duration) time.Duration {
	return time.Duration(w.random.Float64() * float64(most))
}

func (w *world) chance(p float64) bool { return p > 0 && w.random.Float64() < p }
