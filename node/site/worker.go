package site

import (
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A pilot that could not run a task for a reason of its own takes none for a
// while, twice as long each time, so that it cannot ruin a whole job in seconds.
const (
	firstRest = time.Second
	maxRest   = 10 * time.Minute
)

// worker runs what its master assigns, and keeps each outcome until the queue has it.
type worker struct {
	bidder   matcher.Bidder
	free     matcher.Resources
	runs     []*run
	outcomes []api.Outcome

	classes  []*workerClass // by number
	revision int64
	stale    bool // its bids need another look
	timely   bool // some of them may change with time alone

	idleSince time.Time
	rest      time.Duration
	restUntil time.Time
	// barredUntil is when the rest that the queue has ordered ends.
	barredUntil time.Time

	// published holds, for each user whose tasks have published attributes, the pilot's ad with those.
	published map[string]*publishedAd
	owner     ownerState
}

type run struct {
	lease  api.LeaseID
	needs  api.Needs
	exited bool
	stop   *Stop
	saved  *api.Checkpoint
}

type workerClass struct {
	*matcher.Class
	number int
	bid    matcher.Bid
}

func (w *worker) findClass(number int) (int, bool) {
	return slices.BinarySearchFunc(w.classes, number, func(c *workerClass, number int) int { return c.number - number })
}

func (w *worker) class(number int) *workerClass {
	if i, ok := w.findClass(number); ok {
		return w.classes[i]
	}
	return nil
}

func (w *worker) run(lease api.LeaseID) *run {
	for _, r := range w.runs {
		if r.lease == lease {
			return r
		}
	}
	return nil
}

func (w *worker) inHand() (runs []RunState, outcomes []api.Outcome) {
	for _, r := range w.runs {
		runs = append(runs, RunState{Lease: r.lease, Needs: r.needs, Exited: r.exited, Saved: r.saved})
	}
	return runs, slices.Clone(w.outcomes)
}

func (p *Pilot) bid(c *workerClass, localBytes int64) matcher.Bid {
	w := &p.worker
	if p.exit.draining || p.now.Before(w.restUntil) || p.now.Before(w.barredUntil) || w.owner.suspended || w.owner.evicting {
		return matcher.Bid{}
	}
	bidder := w.bidder
	if own := w.published[c.Owner]; own != nil {
		bidder.Ad = own.ad
	}
	return bidder.Bid(c.Class, p.now, localBytes)
}

// learn returns the standing bid on a class, which it makes if the class is new.
func (p *Pilot) learn(numbered *NumberedClass) matcher.Bid {
	w := &p.worker
	i, known := w.findClass(numbered.Number)
	if !known {
		c := &workerClass{Class: matcher.Compile(numbered.Class), number: numbered.Number}
		c.bid, w.timely = p.bid(c, 0), w.timely || w.bidder.Timely(c.Class)
		w.classes = slices.Insert(w.classes, i, c)
	}
	return w.classes[i].bid
}

// welcome starts a session's classes afresh.
func (p *Pilot) welcome(classes []NumberedClass) {
	p.worker.classes, p.worker.revision = nil, 0
	for i := range classes {
		p.link.pending.Bids = append(p.link.pending.Bids, ClassBid{Class: classes[i].Number, Bid: p.learn(&classes[i])})
	}
}

// flushBids tells the master of the bids that no longer stand.
func (p *Pilot) flushBids() {
	w := &p.worker
	pending := &p.link.pending
	for _, until := range [...]*time.Time{&w.restUntil, &w.barredUntil} {
		if !until.IsZero() && p.due(*until) {
			*until, w.stale = time.Time{}, true
		}
	}
	if w.stale {
		w.stale = false
		for _, c := range w.classes {
			if bid := p.bid(c, 0); bid != c.bid {
				c.bid, pending.Bids = bid, append(pending.Bids, ClassBid{Class: c.number, Bid: bid})
			}
		}
	}
	if len(pending.Bids) > 0 {
		w.revision++
		pending.Revision = w.revision
	}
}

func (p *Pilot) obey(orders *Orders) {
	w := &p.worker
	if len(orders.Forget) > 0 {
		w.outcomes = slices.DeleteFunc(w.outcomes, func(o api.Outcome) bool { return slices.Contains(orders.Forget, o.Lease) })
	}
	if s := orders.Standing; s != nil {
		p.exit.draining, w.barredUntil, w.stale = p.exit.draining || s.Drain, p.now.Add(s.Rest), true
	}
	for i := range orders.Run {
		p.accept(&orders.Run[i])
	}
	for _, lease := range orders.Stop {
		p.stop(w.run(lease), Stop{Void: true, Reason: "its lease was withdrawn"})
	}
	for _, lease := range orders.Move {
		if r := w.run(lease); r != nil && !r.exited {
			p.stop(r, Stop{Move: true, Reason: "it was moved to another pilot"})
		}
	}
	p.out.Tails = append(p.out.Tails, orders.Tails...)
	for _, question := range orders.Ask {
		answer := Answer{Lease: question.Lease}
		if c := w.class(question.Class); c != nil {
			var bytes int64
			bytes, answer.Holds = p.held(question.Keys)
			if task := question.Fetch; task != nil {
				for _, input := range task.Inputs {
					bytes += input.Size
				}
				answer.Holds = true
				p.out.Fetches = append(p.out.Fetches, Fetch{task, c.Owner})
			}
			answer.Bid = p.bid(c, bytes)
		}
		p.link.pending.Answers = append(p.link.pending.Answers, answer)
	}
	p.exit.dismissed = p.exit.dismissed || orders.Dismiss
}

func (p *Pilot) held(keys []string) (bytes int64, some bool) {
	for _, key := range keys {
		if size, ok := p.config.Holds(key); ok {
			bytes = bytes + size
			some = true
		}
	}
	return bytes, some
}

// accept starts a task if the bid that won it still stands. The master's view
// may be a moment old, so this is where requirements and resources are binding.
func (p *Pilot) accept(a *Assignment) {
	w := &p.worker
	c := w.class(a.Class)
	if c == nil || !w.free.Covers(matcher.Taken(c.Needs)) || !p.meets(c, &a.Task) {
		w.stale = true
		p.record(api.Outcome{Lease: a.Lease, End: api.Returned})
		return
	}
	w.free = w.free.Minus(matcher.Taken(c.Needs))
	w.runs = append(w.runs, &run{lease: a.Lease, needs: c.Needs})
	p.out.Runs = append(p.out.Runs, Run{Assignment: *a, Owner: c.Owner, Needs: c.Needs})
}

func (p *Pilot) meets(c *workerClass, task *api.Task) bool {
	var bytes int64
	if c.Requirements != "" {
		bytes, _ = p.held(inputKeys(task, len(task.Inputs)))
	}
	return p.bid(c, bytes).Verdict == matcher.Accepts
}

// inputKeys returns the keys of a task's first files, up to limit.
func inputKeys(task *api.Task, limit int) (keys []string) {
	for i := range task.Inputs[:min(limit, len(task.Inputs))] {
		if key := FileKey(task.ID.Job, &task.Inputs[i]); key != "" {
			keys = append(keys, key)
		}
	}
	return keys
}

// stop stops a run, if there is one. Only voiding it can follow an earlier stop.
func (p *Pilot) stop(r *run, stop Stop) {
	if r != nil && (r.stop == nil || (stop.Void && !r.stop.Void)) {
		stop.Lease = r.lease
		r.stop, p.out.Stops = &stop, append(p.out.Stops, stop)
	}
}

// Saved says that a running task's checkpoint is in storage.
func (p *Pilot) Saved(now time.Time, checkpoint api.Checkpoint) {
	p.advance(now)
	if r := p.worker.run(checkpoint.Lease); r != nil {
		r.saved = &checkpoint
		p.link.pending.Saved = append(p.link.pending.Saved, checkpoint)
	}
}

// Exited says that a task's processes have ended, so that its resources are free
// while its outputs are stored. Finished implies it.
func (p *Pilot) Exited(now time.Time, lease api.LeaseID) {
	p.advance(now)
	if r := p.worker.run(lease); r != nil && !r.exited {
		p.worker.release(r)
		p.link.pending.Exited = append(p.link.pending.Exited, lease)
	}
}

func (w *worker) release(r *run) {
	if !r.exited {
		r.exited, w.free = true, w.free.Plus(matcher.Taken(r.needs))
	}
}

// Finished ends a Run.
func (p *Pilot) Finished(now time.Time, outcome api.Outcome) {
	p.advance(now)
	w := &p.worker
	r := w.run(outcome.Lease)
	if r == nil {
		return
	}
	w.release(r)
	w.runs = slices.DeleteFunc(w.runs, func(other *run) bool { return other == r })
	w.idleSince = now
	switch {
	case outcome.End == api.Succeeded:
		w.rest = 0
	case outcome.End == api.Lost && !now.Before(w.restUntil):
		w.rest = min(max(2*w.rest, firstRest), maxRest)
		w.restUntil = now.Add(w.rest)
		w.stale = true
		p.note(fmt.Sprintf("taking no tasks for %v: %s", w.rest, outcome.Reason))
	}
	p.record(outcome)
}

func (p *Pilot) record(outcome api.Outcome) {
	outcome.Pilot = p.id()
	p.worker.outcomes = append(p.worker.outcomes, outcome)
	p.link.pending.Outcomes = append(p.link.pending.Outcomes, outcome)
}
