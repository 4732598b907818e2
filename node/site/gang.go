package site

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file is the first pilot's side of a gang. It reserves every partner before it
// starts the task, calls them while the task runs, and releases them afterwards.

const (
	// A partner is called every callEvery, or every recallEvery while it owes an answer that something waits for.
	callEvery   = 5 * time.Second
	recallEvery = time.Second
	// partnerTimeout is how long a partner may be silent before the attempt ends.
	partnerTimeout = workerTimeout
)

// gang is the pilots of a run with nodes.
type gang struct {
	run *run
	// order goes to the caller once all partners are reserved, and started then says so.
	order   Run
	class   api.Class
	started bool
	// partners are those that have yet to be released or lost, in the order of order.Partners.
	partners []*partner
	// released says that they have been told that the task's processes have ended.
	released bool
	// broken is set once any pilot has dropped out. The first cause stands.
	broken *breach
	// outcome is the caller's, until it is reported.
	outcome *api.Outcome
}

// partner is another pilot of a gang, as the first sees it.
type partner struct {
	peer    dht.Peer
	node    *Node // nil until it is reserved
	callAt  time.Time
	expires time.Time
}

// breach is the way in which a gang lost a pilot.
type breach struct {
	end    api.End
	reason string
	// walltime is that of a partner that left, if it had one. The task had then run for the time ran.
	walltime, ran time.Duration
}

func (g *gang) describe() *api.Gang {
	if g == nil {
		return nil
	}
	described := &api.Gang{Cpus: g.order.GangCpus}
	for _, peer := range g.order.Partners {
		described.Partners = append(described.Partners, peer.ID)
	}
	return described
}

// isWithCaller says whether the caller has the run, and has not finished it.
func (g *gang) isWithCaller() bool { return g.started && g.outcome == nil }

func (q *partner) name() string {
	if q.node == nil {
		return "pilot " + string(q.peer.ID)
	}
	return fmt.Sprintf("pilot %s on %s", q.peer.ID, q.node.Host)
}

func (w *worker) isIdle() bool { return w.free == matcher.Offered(&w.pilot.config.Pilot) }

func (w *worker) node() Node {
	config := &w.pilot.config
	return Node{Host: config.Pilot.Host, BatchName: config.BatchName, Cpus: config.Pilot.Cpus}
}

// formGang takes all of this pilot for a task with nodes. flushGangs goes on from here.
func (w *worker) formGang(a *Assignment, c *workerClass) {
	p := w.pilot
	own := &p.config.Pilot
	// Memory and disk stay the task's limits, where it has any.
	given := c.Needs
	given.Cpus = own.Cpus
	devices := w.gpus.AllFor(c.Class)
	given.GPUs = len(devices.Positions())
	given.GPUShare = 0
	taken := given
	taken.GPUs = own.GPUs
	taken.MemoryBytes = own.MemoryBytes
	taken.DiskBytes = own.DiskBytes

	r := &run{lease: a.Lease, task: &a.Task, assigned: p.now, needs: taken, folder: c.folder(), class: c, localBytes: w.requiredLocalBytes(c, &a.Task)}
	r.gang = &gang{run: r, class: c.Class.Class, order: Run{Assignment: *a, Owner: c.Owner, Needs: given, Asked: c.Needs}}
	r.gang.order.GPUs = devices
	for _, peer := range a.Partners {
		r.gang.partners = append(r.gang.partners, &partner{peer: peer, expires: p.now.Add(partnerTimeout)})
	}
	w.free = w.free.Minus(matcher.Taken(taken))
	w.runs = append(w.runs, r)
	w.gangs = append(w.gangs, r.gang)
}

func (w *worker) flushGangs() {
	w.flushPartnership()
	w.gangs = slices.DeleteFunc(w.gangs, w.flushGang)
}

// flushGang moves a gang on, and says whether it is over.
func (w *worker) flushGang(g *gang) bool {
	p := w.pilot
	r := g.run
	for _, q := range slices.Clone(g.partners) {
		if p.due(q.expires) {
			w.losePartner(g, q, breach{end: api.Lost, reason: q.name() + ", one of its nodes, stopped answering"})
		}
	}
	if !g.started && g.outcome == nil {
		w.startIfWhole(g)
	}
	if !g.released && (r.exited || g.outcome != nil) {
		g.released = true
		for _, q := range g.partners {
			q.callAt = p.now
		}
	}
	for _, q := range g.partners {
		w.callIfDue(g, q)
	}
	if g.outcome == nil {
		return false
	}
	// An MPI program fails as soon as a node does, long before that node is missed. So a failure
	// is the task's own only once every partner has answered after it.
	mayBeExcused := g.outcome.End == api.Failed && g.broken == nil && len(g.partners) > 0
	if !mayBeExcused && w.run(r.lease) == r {
		w.finish(r, *g.outcome)
	}
	return len(g.partners) == 0
}

// startIfWhole hands the run to the caller once all partners are reserved, or gives it back.
func (w *worker) startIfWhole(g *gang) {
	if g.run.stop != nil {
		g.outcome = &api.Outcome{Lease: g.run.lease, End: api.Returned}
		return
	}
	if slices.ContainsFunc(g.partners, func(q *partner) bool { return q.node == nil }) {
		return
	}
	if left := w.bidder.Ends.Sub(w.pilot.now); !w.bidder.Ends.IsZero() && left < g.class.Needs.Time {
		w.bidsStale = true
		g.outcome = &api.Outcome{Lease: g.run.lease, End: api.Returned}
		return
	}
	g.started = true
	g.order.Nodes = []Node{w.node()}
	for _, q := range g.partners {
		g.order.Nodes = append(g.order.Nodes, *q.node)
	}
	w.pilot.out.Runs = append(w.pilot.out.Runs, g.order)
}

func (w *worker) callIfDue(g *gang, q *partner) {
	p := w.pilot
	if !p.due(q.callAt) {
		return
	}
	call := &GangCall{Lease: g.run.lease, Release: g.released}
	if q.node == nil && !g.released {
		call.Reserve = &g.class
	}
	p.send(q.peer, &Message{Call: call})
	q.callAt = p.now.Add(recallEvery)
	p.wakeBy(q.callAt)
}

func (w *worker) findPartner(id api.PilotID, lease api.LeaseID) (*gang, *partner) {
	for _, g := range w.gangs {
		i := slices.IndexFunc(g.partners, func(q *partner) bool { return q.peer.ID == id })
		if g.run.lease == lease && i >= 0 {
			return g, g.partners[i]
		}
	}
	return nil, nil
}

func (w *worker) takeReply(from api.PilotID, reply *GangReply) {
	p := w.pilot
	g, q := w.findPartner(from, reply.Lease)
	switch {
	case q == nil:
		if reply.Refusal == "" && !reply.Released {
			// A late call has reserved it for a gang that is over.
			p.send(dht.Peer{ID: from}, &Message{Call: &GangCall{Lease: reply.Lease, Release: true}})
		}
	case reply.Refusal != "":
		reason := q.name() + ", one of its nodes, " + reply.Refusal
		w.losePartner(g, q, breach{end: api.Evicted, reason: reason, walltime: reply.Walltime, ran: p.now.Sub(g.run.assigned)})
	case reply.Released:
		g.remove(q)
	case !g.released:
		q.node = cmp.Or(q.node, reply.Node)
		q.expires = p.now.Add(partnerTimeout)
		q.callAt = p.now.Add(callEvery)
	}
}

func (g *gang) remove(q *partner) {
	g.partners = slices.DeleteFunc(g.partners, func(other *partner) bool { return other == q })
}

// losePartner ends the attempt, unless its processes have ended already.
func (w *worker) losePartner(g *gang, q *partner, cause breach) {
	g.remove(q)
	if g.broken != nil {
		return
	}
	g.broken = &cause
	if !g.run.exited {
		w.stop(g.run, Stop{Reason: cause.reason})
	}
}

// overrule changes the outcome of an attempt that has lost a pilot, and says whether this pilot is clear of it.
func (g *gang) overrule(o *api.Outcome) bool {
	if g.broken == nil {
		return !g.started
	}
	if !g.started && g.broken.end != api.Lost {
		return true // a partner declined, so the lease goes back as any does
	}
	endedByGang := o.End == api.Failed || o.End == api.Evicted
	if g.started && !endedByGang {
		return false
	}
	if o.End == api.Failed {
		o.Outputs = nil
	}
	o.End = g.broken.end
	o.Reason = g.broken.reason
	if o.End == api.Lost {
		o.Fault = api.PartnerLost
	}
	if attempt.OutlastedPilot(g.run.task, cmp.Or(o.Saved, g.run.saved), g.broken.ran, g.broken.walltime) {
		o.Outlasted = g.broken.walltime
	}
	return true
}

// gangPeerDown acts on a broken connection: a peer in a gang has little time left to show that it lives.
func (w *worker) gangPeerDown(id api.PilotID) {
	now := w.pilot.now
	deadline := now.Add(rejoinTimeout)
	for _, g := range w.gangs {
		for _, q := range g.partners {
			if q.peer.ID == id && deadline.Before(q.expires) {
				q.expires = deadline
				q.callAt = now
			}
		}
	}
	w.firstPilotDown(id)
}

// resetGangTimeouts gives all peers their full time again, after this pilot was itself stalled.
func (w *worker) resetGangTimeouts() {
	now := w.pilot.now
	for _, g := range w.gangs {
		for _, q := range g.partners {
			q.expires = now.Add(partnerTimeout)
		}
	}
	if w.partnership != nil {
		w.partnership.expires = now.Add(firstPilotTimeout)
	}
}
