package site

import (
	"time"
)

const (
	// Once its tasks have ended, a leaving pilot waits byeTimeout to be dismissed,
	// or resultTimeout if the queue has yet to commit one of its results.
	byeTimeout    = 4 * time.Second
	resultTimeout = 20 * time.Second
	// maxWallMargin is the most by which a pilot leaves ahead of its wall time.
	maxWallMargin = 30 * time.Second
)

// departure is how far a pilot has come in leaving. No flag is ever cleared.
type departure struct {
	draining  bool      // it takes no more tasks
	leaving   bool      // it also evicts those that it has
	dismissed bool      // its master needs nothing more of it
	since     time.Time // when it began to leave
	// idleSince is when it was first both leaving and without a task.
	idleSince time.Time
}

// Leave evicts the pilot's tasks, so that they run elsewhere, and takes it out of its site.
func (p *Pilot) Leave(now time.Time, why string) {
	p.advance(now)
	p.leave(why)
}

func (p *Pilot) leave(why string) {
	d := &p.departure
	if d.leaving {
		return
	}
	p.note("leaving: " + why)
	d.draining = true
	d.leaving = true
	d.since = p.now
	p.worker.bidsStale = true
	p.worker.evictAll(Stop{Reason: "its pilot left: " + why})
	p.worker.leaveGang("is leaving: " + why)
}

// lastMoment returns when a pilot that starts at one time and is killed at another
// must leave, in order to hand back its tasks in good order.
func lastMoment(starts, ends time.Time) time.Time {
	return ends.Add(-min(ends.Sub(starts)/10, maxWallMargin))
}

// leaveIfDue makes the pilot leave at the end of its wall time, or once it is drained or has been idle for long.
func (p *Pilot) leaveIfDue() {
	w := &p.worker
	if ends := w.bidder.Ends; !ends.IsZero() && p.due(ends) {
		p.leave("its wall time is nearly over")
		return
	}
	if len(w.runs) > 0 || w.hasResults() || w.partnership != nil {
		return
	}
	if p.departure.draining {
		p.leave("it was drained")
		return
	}
	if p.session.stay {
		return
	}
	if limit := p.config.IdleExit; limit > 0 && p.due(w.idleSince.Add(limit)) {
		p.leave("it was idle for " + limit.String())
	}
}

func (p *Pilot) flushDeparture() {
	d := &p.departure
	w := &p.worker
	if !d.leaving {
		p.leaveIfDue()
	}
	if !d.leaving {
		return
	}
	p.session.announceLeaving(len(w.runs) == 0 && len(w.outcomes) == 0)
	if len(w.runs) > 0 {
		if p.due(d.since.Add(maxWallMargin)) {
			for _, r := range w.runs {
				w.stop(r, Stop{Void: true, Reason: "its pilot left before it could store its files"})
			}
		}
		return
	}
	if d.idleSince.IsZero() {
		d.idleSince = p.now
	}
	timeout := byeTimeout
	if w.hasResults() {
		timeout = resultTimeout
	}
	knownToNobody := p.config.Pilot.Session == 0 && !p.search.asking
	p.out.Done = d.dismissed || knownToNobody || p.due(d.idleSince.Add(timeout))
}

// announceLeaving tells the master that the worker is leaving, and says Bye if it has nothing left.
func (s *session) announceLeaving(nothingLeft bool) {
	if !s.attached {
		return
	}
	if !s.saidLeaving {
		s.pending.Leaving = true
	}
	if nothingLeft && !s.saidBye {
		s.pending.Bye = true
	}
	s.saidLeaving = true
	s.saidBye = nothingLeft
}
