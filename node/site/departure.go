package site

import (
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A leaving pilot waits this long, once its tasks have ended, for its word to
// reach the queue; longer if that word includes a result.
const (
	farewellTimeout = 4 * time.Second
	deliveryTimeout = 20 * time.Second
	// maxWallMargin is the most by which a pilot leaves ahead of its wall time.
	maxWallMargin = 30 * time.Second
)

// departure is a pilot's way out.
type departure struct {
	draining  bool // it takes no more tasks
	leaving   bool // and stops those that it has
	dismissed bool
	since     time.Time // when it began to leave
	// clearSince is when its last task ended while it was leaving.
	clearSince time.Time
	// told holds the flags already sent in this session.
	told Update
}

// Leave stops the pilot's tasks, so that they run elsewhere, and takes it out of its site.
func (p *Pilot) Leave(now time.Time, why string) {
	p.advance(now)
	p.leave(why)
}

func (p *Pilot) leave(why string) {
	if p.exit.leaving {
		return
	}
	p.note("leaving: " + why)
	p.exit.draining, p.exit.leaving, p.worker.stale = true, true, true
	p.exit.since = p.now
	for _, r := range p.worker.runs {
		// One that has exited has a result, which is worth the wait.
		if !r.exited {
			p.stop(r, Stop{Reason: "its pilot left: " + why})
		}
	}
}

// lastMoment returns when a pilot that starts at one time and is killed at another
// must leave, in order to hand back its tasks in good order.
func lastMoment(starts, ends time.Time) time.Time {
	return ends.Add(-min(ends.Sub(starts)/10, maxWallMargin))
}

func (p *Pilot) flushDeparture() {
	e := &p.exit
	w := &p.worker
	if ends := w.bidder.Ends; !ends.IsZero() && !e.leaving && p.due(ends) {
		p.leave("its wall time is nearly over")
	}
	if len(w.runs) == 0 && !e.leaving && !w.hasResults() {
		if e.draining {
			p.leave("it was drained")
		} else if idle := p.config.IdleExit; idle > 0 && p.due(w.idleSince.Add(idle)) {
			p.leave("it was idle for " + idle.String())
		}
	}
	if !e.leaving {
		return
	}
	idle := len(w.runs) == 0
	if p.link.attached {
		bye := idle && len(w.outcomes) == 0
		p.link.pending.Leaving = p.link.pending.Leaving || !e.told.Leaving
		p.link.pending.Bye = p.link.pending.Bye || (bye && !e.told.Bye)
		e.told = Update{Leaving: true, Bye: bye}
	}
	if !idle {
		if p.due(e.since.Add(maxWallMargin)) {
			for _, r := range w.runs {
				p.stop(r, Stop{Void: true, Reason: "its pilot left before it could store its files"})
			}
		}
		return
	}
	if e.clearSince.IsZero() {
		e.clearSince = p.now
	}
	timeout := farewellTimeout
	if w.hasResults() {
		timeout = deliveryTimeout
	}
	unknown := p.config.Pilot.Session == 0 && !p.search.asking
	p.out.Done = e.dismissed || unknown || p.due(e.clearSince.Add(timeout))
}

func (w *worker) hasResults() bool {
	for i := range w.outcomes {
		if end := w.outcomes[i].End; end == api.Succeeded || end == api.Failed {
			return true
		}
	}
	return false
}
