package site

import (
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file is a partner's side of a gang.

const (
	// firstPilotTimeout is how long a partner stays reserved without a call. By
	// then a first pilot that lives has missed the partner, and has stopped the task.
	firstPilotTimeout = partnerTimeout + 2*callEvery
	// firstPilotRejoin takes its place once the connection has broken, and leaves time for the next call.
	firstPilotRejoin = callEvery + rejoinTimeout
)

// partnership is a worker's place in another pilot's gang. The worker runs nothing meanwhile.
type partnership struct {
	lease   api.LeaseID
	first   api.PilotID
	expires time.Time
	// declines says that it bids on nothing, since its master has sent it a task and so may know nothing of gangs.
	declines bool
}

func (w *worker) takeCall(from api.PilotID, call *GangCall) {
	p := w.pilot
	if call.Reserve != nil {
		w.reserve(from, call)
	}
	reply := &GangReply{Lease: call.Lease}
	inGang := w.partnership != nil && w.partnership.lease == call.Lease
	switch {
	case call.Release && !p.departure.leaving:
		reply.Released = true
		if inGang {
			w.endPartnership()
		}
	case inGang:
		w.partnership.expires = p.now.Add(firstPilotTimeout)
		reply.Node = new(w.node())
	case p.departure.draining:
		reply = w.refusal(call.Lease, "is leaving")
	default:
		reply = w.refusal(call.Lease, "is no longer free for it")
	}
	p.send(dht.Peer{ID: from}, &Message{Reply: reply})
}

// reserve joins a gang if the pilot is idle, and the bid that brought it there still stands.
func (w *worker) reserve(first api.PilotID, call *GangCall) {
	if earlier := w.partnership; earlier != nil && earlier.lease == call.Lease {
		return
	}
	class := &workerClass{Class: matcher.Compile(*call.Reserve)}
	if !w.isIdle() || w.bid(class, 0).Verdict != matcher.Accepts {
		w.bidsStale = true
		return
	}
	w.partnership = &partnership{lease: call.Lease, first: first}
	w.free = matcher.Resources{}
	w.news().Reserved = new(true)
}

func (w *worker) endPartnership() {
	if w.partnership.declines {
		w.bidsStale = true
	}
	w.partnership = nil
	w.free = matcher.Offered(&w.pilot.config.Pilot)
	w.idleSince = w.pilot.now
	w.news().Reserved = new(false)
}

func (w *worker) refusal(lease api.LeaseID, why string) *GangReply {
	reply := &GangReply{Lease: lease, Refusal: why}
	if w.pilot.departure.leaving && !w.bidder.Ends.IsZero() {
		reply.Walltime = w.bidder.Ends.Sub(w.started)
	}
	return reply
}

// leaveGang takes a partner out of its gang, which ends the attempt. why says what this pilot does.
func (w *worker) leaveGang(why string) {
	if s := w.partnership; s != nil {
		w.pilot.send(dht.Peer{ID: s.first}, &Message{Reply: w.refusal(s.lease, why)})
		w.endPartnership()
	}
}

func (w *worker) flushPartnership() {
	p := w.pilot
	switch {
	case w.partnership == nil:
		return
	case w.owner.suspended || w.owner.evicting:
		w.leaveGang("was wanted back by its node's owner")
	case p.due(w.partnership.expires):
		p.note("lost pilot " + string(w.partnership.first) + ", for whose task this one was reserved")
		w.endPartnership()
	}
}

func (w *worker) firstPilotDown(id api.PilotID) {
	deadline := w.pilot.now.Add(firstPilotRejoin)
	if s := w.partnership; s != nil && s.first == id && deadline.Before(s.expires) {
		s.expires = deadline
	}
}
