package site

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// worker bids on classes, runs what its master assigns, and keeps each outcome until the queue has it.
type worker struct {
	pilot    *Pilot
	bidder   matcher.Bidder
	free     matcher.Resources // what no run is using
	gpus     matcher.GPUs
	runs     []*run
	outcomes []api.Outcome // not known to be acknowledged by the queue

	classes []*workerClass // sorted by number
	// revision counts the Updates of this session that changed a bid.
	revision int64
	// bidsStale says that something has changed on which the bids depend.
	bidsStale bool
	// bidsChangeWithTime says that some bid may change with time alone.
	bidsChangeWithTime bool

	started   time.Time // when its pilot did
	idleSince time.Time // when its last run ended
	// Before setAsideUntil it bids on nothing, by the queue's word. If suspicion is set, that holds only for its users.
	setAsideUntil time.Time
	suspicion     *api.Suspicion
	shortage      shortage

	// missingFolders holds the folders of steps with Here that this pilot could not see.
	missingFolders map[folderKey]*missingFolder

	// published holds, for each user whose tasks have published attributes, the pilot's ad with those.
	published map[string]*publishedAd
	owner     ownerState

	// gangs are those of its runs. partnership is set while it is in another pilot's gang.
	gangs       []*gang
	partnership *partnership

	// blocked lists the runs that cannot start for now. The master hears of them next at nameBlockedAt.
	blocked       []*run
	nameBlockedAt time.Time
}

// run is what a worker knows of an attempt, from its assignment until Finished.
type run struct {
	lease    api.LeaseID
	task     *api.Task
	assigned time.Time
	needs    api.Needs
	gpus     matcher.GPUSet
	folder   folderKey
	exited   bool            // its resources are free, and it only stores its outputs
	stop     *Stop           // the last that was asked of the caller
	saved    *api.Checkpoint // its latest
	gang     *gang           // set if the task has nodes
	// It won the task by its bid on class, when it held localBytes of the inputs.
	class      *workerClass
	localBytes int64
}

// workerClass is a class as a worker sees it.
type workerClass struct {
	*matcher.Class
	number int
	bid    matcher.Bid // the last that the master was sent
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

// hello states all that the worker has.
func (w *worker) hello() *Hello {
	hello := &Hello{Pilot: w.pilot.config.Pilot, Outcomes: slices.Clone(w.outcomes), Reserved: w.partnership != nil}
	for _, r := range w.runs {
		hello.Runs = append(hello.Runs, RunState{
			Lease: r.lease, Needs: r.needs, Exited: r.exited, Saved: r.saved, GPUs: r.gpus, Gang: r.gang.describe(),
		})
	}
	return hello
}

// news returns the Update that goes to the master in this flush.
func (w *worker) news() *Update { return &w.pilot.session.pending }

func (w *worker) takesTasksOf(user string) bool {
	concerned := w.suspicion == nil || slices.Contains(w.suspicion.Users, user)
	if concerned && w.pilot.now.Before(w.setAsideUntil) {
		return false
	}
	if w.owner.suspended || w.owner.evicting {
		return false
	}
	if w.partnership != nil && w.partnership.declines {
		return false
	}
	return !w.pilot.departure.draining
}

func (w *worker) bid(c *workerClass, localBytes int64) matcher.Bid {
	if !w.takesTasksOf(c.Owner) || w.avoidsFolder(c) {
		return matcher.Bid{Verdict: matcher.Declines}
	}
	if w.shortage.excludes(c.Needs) || w.isBlockedOn(c) {
		return matcher.Bid{Verdict: matcher.Declines}
	}
	bidder := w.bidderFor(c)
	return bidder.Bid(c.Class, w.pilot.now, localBytes)
}

// bidderFor returns the pilot as the tasks of a class see it.
func (w *worker) bidderFor(c *workerClass) matcher.Bidder {
	bidder := w.bidder
	if own := w.published[c.Owner]; own != nil {
		bidder.Ad = own.ad
	}
	return bidder
}

// learn returns the standing bid on a class, which it makes if the class is new.
func (w *worker) learn(numbered NumberedClass) matcher.Bid {
	i, known := w.findClass(numbered.Number)
	if known {
		return w.classes[i].bid
	}
	c := &workerClass{Class: matcher.Compile(numbered.Class), number: numbered.Number}
	c.bid = w.bid(c, 0)
	if w.bidder.Timely(c.Class) {
		w.bidsChangeWithTime = true
	}
	w.classes = slices.Insert(w.classes, i, c)
	return c.bid
}

// resetClasses replaces the worker's classes by those of a new session, and bids on them.
func (w *worker) resetClasses(classes []NumberedClass) {
	w.classes = nil
	w.revision = 0
	news := w.news()
	for _, c := range classes {
		news.Bids = append(news.Bids, ClassBid{Class: c.Number, Bid: w.learn(c)})
	}
}

// answerCast forgets the classes that a cast retires, and returns the bids on those that it brings.
func (w *worker) answerCast(c *Cast) Ballot {
	w.classes = slices.DeleteFunc(w.classes, func(class *workerClass) bool {
		_, retired := slices.BinarySearch(c.Retired, class.number)
		return retired
	})
	answer := Ballot{Pilot: w.pilot.id(), Session: w.pilot.session.number, Revision: w.revision}
	for _, class := range c.Classes {
		answer.Bids = append(answer.Bids, w.learn(class))
	}
	return answer
}

// flushBids tells the master of the bids that have changed.
func (w *worker) flushBids() {
	if !w.shortage.until.IsZero() && w.pilot.due(w.shortage.until) {
		w.shortage = shortage{}
		w.bidsStale = true
	}
	if !w.setAsideUntil.IsZero() && w.pilot.due(w.setAsideUntil) {
		w.setAsideUntil = time.Time{}
		w.bidsStale = true
	}
	w.retryFolders()
	w.flushBlocked()
	news := w.news()
	if w.bidsStale {
		w.bidsStale = false
		for _, c := range w.classes {
			if bid := w.bid(c, 0); bid != c.bid {
				c.bid = bid
				news.Bids = append(news.Bids, ClassBid{Class: c.number, Bid: bid})
			}
		}
	}
	if len(news.Bids) > 0 {
		w.revision++
		news.Revision = w.revision
	}
}

func (w *worker) obey(orders *Orders) {
	p := w.pilot
	if len(orders.Forget) > 0 {
		w.outcomes = slices.DeleteFunc(w.outcomes, func(o api.Outcome) bool { return slices.Contains(orders.Forget, o.Lease) })
	}
	if standing := orders.Standing; standing != nil {
		if standing.Drain {
			p.departure.draining = true
		}
		w.setAsideUntil = p.now.Add(standing.Rest)
		w.suspicion = standing.Suspicion
		w.bidsStale = true
	}
	for i := range orders.Run {
		w.accept(&orders.Run[i])
	}
	for _, lease := range orders.Stop {
		if r := w.run(lease); r != nil {
			w.stop(r, Stop{Void: true, Reason: "its lease was withdrawn"})
		}
	}
	for _, lease := range orders.Move {
		if r := w.run(lease); r != nil && !r.exited {
			w.stop(r, Stop{Move: true, Reason: "it was moved to another pilot"})
		}
	}
	w.giveUpBlocked(orders.GiveUp)
	p.out.Tails = append(p.out.Tails, orders.Tails...)
	news := w.news()
	for _, question := range orders.Ask {
		news.Answers = append(news.Answers, w.answer(question))
	}
	if orders.Dismiss {
		p.departure.dismissed = true
	}
}

// answer bids on one task, and starts to prefetch its inputs if the question asks for that.
func (w *worker) answer(question Question) Answer {
	c := w.class(question.Class)
	if c == nil {
		return Answer{Lease: question.Lease}
	}
	bytes, holds := w.cachedBytes(question.Keys)
	if task := question.Fetch; task != nil {
		for _, input := range task.Inputs {
			bytes += input.Size
		}
		holds = true
		w.pilot.out.Fetches = append(w.pilot.out.Fetches, Fetch{Task: task, Owner: c.Owner})
	}
	return Answer{Lease: question.Lease, Holds: holds, Bid: w.bid(c, bytes)}
}

// cachedBytes sums the sizes of those of the files that are in the cache, and says whether any is.
func (w *worker) cachedBytes(keys []string) (bytes int64, holdsAny bool) {
	for _, key := range keys {
		if size, ok := w.pilot.config.Holds(key); ok {
			bytes += size
			holdsAny = true
		}
	}
	return bytes, holdsAny
}

// accept starts a task if the bid that won it still stands. The master's view
// may be a moment old, so this is where requirements and resources are binding.
func (w *worker) accept(a *Assignment) {
	c := w.class(a.Class)
	if w.partnership != nil {
		w.partnership.declines = true
	}
	if c == nil || !w.canRun(c, a) {
		w.bidsStale = true
		w.report(api.Outcome{Lease: a.Lease, End: api.Returned})
		return
	}
	if c.Needs.Nodes > 0 {
		w.formGang(a, c)
		return
	}
	started := *a
	started.GPUs, _ = w.gpus.Place(c.Class, a.GPUs)
	w.gpus.Take(matcher.Taken(c.Needs).On(started.GPUs))
	w.free = w.free.Minus(matcher.Taken(c.Needs))
	w.runs = append(w.runs, &run{
		lease: a.Lease, task: &a.Task, assigned: w.pilot.now, needs: c.Needs, gpus: started.GPUs, folder: c.folder(),
		class: c, localBytes: w.requiredLocalBytes(c, &a.Task),
	})
	w.pilot.out.Runs = append(w.pilot.out.Runs, Run{Assignment: started, Owner: c.Owner, Needs: c.Needs, Asked: c.Needs})
}

func (w *worker) canRun(c *workerClass, a *Assignment) bool {
	if _, fits := w.gpus.Place(c.Class, a.GPUs); !fits {
		return false
	}
	if !w.free.Covers(matcher.Taken(c.Needs)) {
		return false
	}
	if c.Needs.Nodes > 0 && !w.isIdle() {
		return false
	}
	return w.bid(c, w.requiredLocalBytes(c, &a.Task)).Verdict == matcher.Accepts
}

// requiredLocalBytes returns how much of a task's inputs the pilot holds, if its requirements may ask for that.
func (w *worker) requiredLocalBytes(c *workerClass, task *api.Task) (localBytes int64) {
	if c.Requirements != "" {
		localBytes, _ = w.cachedBytes(inputKeys(task, len(task.Inputs)))
	}
	return localBytes
}

// stop asks the caller to stop a run. Only a stop that revokes it can follow an earlier one.
func (w *worker) stop(r *run, stop Stop) {
	if r.stop != nil && (r.stop.Void || !stop.Void) {
		return
	}
	stop.Lease = r.lease
	r.stop = &stop
	if r.gang != nil && !r.gang.isWithCaller() {
		return
	}
	w.pilot.out.Stops = append(w.pilot.out.Stops, stop)
}

// evictAll stops every run but those that have exited, whose results are worth the wait.
func (w *worker) evictAll(stop Stop) {
	for _, r := range w.runs {
		if !r.exited {
			w.stop(r, stop)
		}
	}
}

// Saved says that a running task's checkpoint is in storage.
func (p *Pilot) Saved(now time.Time, checkpoint api.Checkpoint) {
	p.advance(now)
	if r := p.worker.run(checkpoint.Lease); r != nil {
		r.saved = &checkpoint
		p.session.pending.Saved = append(p.session.pending.Saved, checkpoint)
	}
}

// Exited says that a task's processes have ended, so that its resources are free
// while its outputs are stored. Finished implies it.
func (p *Pilot) Exited(now time.Time, lease api.LeaseID) {
	p.advance(now)
	if r := p.worker.run(lease); r != nil && !r.exited {
		p.worker.freeResources(r)
		p.session.pending.Exited = append(p.session.pending.Exited, lease)
	}
}

func (w *worker) freeResources(r *run) {
	r.exited = true
	w.gpus.Free(matcher.Taken(r.needs).On(r.gpus))
	w.free = w.free.Plus(matcher.Taken(r.needs))
}

// Finished ends a Run.
func (p *Pilot) Finished(now time.Time, outcome api.Outcome) {
	p.advance(now)
	w := &p.worker
	r := w.run(outcome.Lease)
	if r == nil {
		return
	}
	if r.gang != nil {
		r.gang.outcome = &outcome // flushGangs goes on from here
		return
	}
	w.finish(r, outcome)
}

// finish forgets a run, and reports its outcome.
func (w *worker) finish(r *run, outcome api.Outcome) {
	if !r.exited {
		w.freeResources(r)
	}
	w.runs = slices.DeleteFunc(w.runs, func(other *run) bool { return other == r })
	w.idleSince = w.pilot.now
	if r.gang != nil && r.gang.overrule(&outcome) {
		w.report(outcome)
		return
	}
	w.noteFolder(r, &outcome)
	if outcome.End == api.Evicted {
		outcome.Outlasted = w.wallTimeOutlasted(r, cmp.Or(outcome.Saved, r.saved))
	}
	w.report(outcome)
}

// wallTimeOutlasted returns the pilot's wall time if an evicted run needs more than that, and otherwise zero.
func (w *worker) wallTimeOutlasted(r *run, saved *api.Checkpoint) time.Duration {
	p := w.pilot
	if !p.departure.leaving || w.bidder.Ends.IsZero() {
		return 0
	}
	if attempt.OutlastedPilot(r.task, saved, p.now.Sub(r.assigned), w.bidder.Ends.Sub(w.started)) {
		return p.config.Pilot.Ends.Sub(w.started)
	}
	return 0
}

// report sends an outcome to the master, and keeps it until the master says that the queue has acknowledged it.
func (w *worker) report(outcome api.Outcome) {
	outcome.Pilot = w.pilot.id()
	w.outcomes = append(w.outcomes, outcome)
	news := w.news()
	news.Outcomes = append(news.Outcomes, outcome)
}

// hasResults says whether an uncommitted outcome is of a task that ran to its end.
func (w *worker) hasResults() bool {
	return slices.ContainsFunc(w.outcomes, func(o api.Outcome) bool { return o.End == api.Succeeded || o.End == api.Failed })
}
