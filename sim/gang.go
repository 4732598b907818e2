package sim

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file models tasks with nodes, and checks their gangs.

// nodeFailure is the reason given by a task whose processes fail because one of its nodes has gone.
const nodeFailure = "a rank has died"

// mostWithoutPartner is how long an attempt may go on after it has lost a partner. It allows for a message that is held up.
const mostWithoutPartner = time.Minute

func (p *pilot) joinBatchJob(job *batchJob) {
	job.pilots = append(job.pilots, p)
	if job.id != "" {
		p.setAttribute(api.BatchJobAttribute, classad.String(job.id).String())
	}
}

func (x *execution) takePartners() {
	for _, peer := range x.detail.Partners {
		x.pilot.world.pilots[peer.ID].partnerOf = x
	}
}

func (x *execution) hasDeadPartner() bool {
	return slices.ContainsFunc(x.detail.Partners, func(peer dht.Peer) bool { return x.pilot.world.pilots[peer.ID].dead })
}

// usesNodes says whether an execution, which may be nil, has processes that nobody has told to stop.
func (x *execution) usesNodes() bool {
	if x == nil || x.exited {
		return false
	}
	return !x.detail.stopped && x.detail.endedAt == 0
}

// leaveGang follows a pilot's end. Half of the programs that ran on it fail at once, and the others hang.
func (p *pilot) leaveGang() {
	x := p.partnerOf
	if !x.usesNodes() {
		return
	}
	p.world.checker.mustEnd(x, p)
	if x.working() && p.world.chance(0.5) {
		x.then(stopTime, func() { x.processesEnd(attempt.Exit{}) })
	}
}

// hasGang checks that a task has its whole gang, and that nothing else runs there.
func (c *checker) hasGang(x *execution) {
	first := x.pilot
	nodes := x.step.Needs.Nodes
	if nodes == 0 {
		c.isNoPartner(first, x)
		return
	}
	gang := []*pilot{first}
	for _, peer := range x.detail.Partners {
		if p := c.world.pilots[peer.ID]; !slices.Contains(gang, p) {
			gang = append(gang, p)
		}
	}
	if len(gang) != nodes || len(x.detail.Nodes) != nodes {
		c.violate("gang", "%s needs %d nodes, and starts with %d", x.id(), nodes, len(gang))
	}
	for _, p := range gang {
		if p.site != first.site || p.job.id != first.job.id || !p.meets(x.step) {
			c.violate("gang", "%s has %s, which is of another site or batch job, or does not meet its requirements", x.id(), p.info.ID)
		}
		c.isNoPartner(p, x)
		busy := slices.ContainsFunc(p.runs, func(other *execution) bool { return other != x && !other.exited })
		if busy && (p == first || c.keepsInTouch(first)) {
			c.violate("gang", "%s starts while %s runs another task", x.id(), p.info.ID)
		}
	}
}

// isNoPartner checks that a pilot which x is about to use belongs to no other task.
func (c *checker) isNoPartner(p *pilot, x *execution) {
	takesAll := func(other *execution) bool { return other != x && other.step.Needs.Nodes > 0 && other.usesNodes() }
	if p == x.pilot && slices.ContainsFunc(p.runs, takesAll) {
		c.violate("gang", "%s starts on %s, all of which another task has", x.id(), p.info.ID)
	}
	holder := p.partnerOf
	if !holder.usesNodes() {
		return
	}
	if c.keepsInTouch(holder.pilot) && c.keepsInTouch(x.pilot) {
		c.violate("gang", "%s starts on %s, all of which %s has", x.id(), p.info.ID, holder.id())
	}
	c.mustEnd(holder, p)
}

// keepsInTouch says that nothing can have made a pilot's partners give up on it.
func (c *checker) keepsInTouch(p *pilot) bool {
	return c.world.options.Faults != allFaults && p.thawsAt == 0
}

// mustEnd demands that an attempt ends which has just lost a partner.
func (c *checker) mustEnd(x *execution, lost *pilot) {
	w := c.world
	lostAt := w.now
	w.after(mostWithoutPartner, func() {
		if x.usesNodes() && x.pilot.thawsAt < lostAt {
			c.violate("gang", "%s still runs, %v after it lost %s", x.id(), mostWithoutPartner, lost.info.ID)
		}
	})
}

func (c *checker) excusesLostNode(o *api.Outcome) {
	if o.End == api.Failed && o.Reason == nodeFailure {
		c.violate("gang", "lease %d is reported as its task's own failure, though it lost a node", o.Lease)
	}
}
