package sim

import (
	"time"

	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// mostChildren is stated here again so that a change to the tree's own constant is caught.
	mostChildren = 8
	// reachTime is how long a broadcast may take to reach every pilot, its retries included.
	reachTime = 30 * time.Second
)

type broadcast struct {
	epoch api.Epoch
	round int
}

// acted checks what a pilot's core wants done.
func (c *checker) acted(p *pilot, actions *site.Actions) {
	if len(actions.Sends) > 0 {
		c.sent(p, actions.Sends)
	}
	if actions.Sync == nil && actions.Join == nil {
		return
	}
	master, attached := p.core.Master()
	if actions.Join != nil && attached && c.world.options.Faults == noFaults {
		c.violate("quiet", "%s asks the queue for a master though it has one", p.info.ID)
	}
	if request := actions.Sync; request != nil {
		if master.ID != p.info.ID {
			c.violate("quiet", "the worker %s syncs with the queue", p.info.ID)
		} else if other := c.leaders[request.Epoch]; other != nil && other != p {
			c.violate("once", "%s and %s both lead epoch %d", other.info.ID, p.info.ID, request.Epoch)
		}
		c.leaders[request.Epoch] = p
	}
}

func (c *checker) sent(p *pilot, sends []site.Send) {
	type try struct {
		broadcast
		number int
	}
	var children map[try]int
	for _, send := range sends {
		cast := send.Message.Cast
		if cast == nil {
			continue
		}
		if children == nil {
			children = map[try]int{}
		}
		t := try{broadcast{send.Message.Epoch, cast.Round}, cast.Try}
		children[t]++
		c.maxChildren = max(c.maxChildren, children[t])
		if children[t] == mostChildren+1 {
			c.violate("tree", "%s has more than %d children", p.info.ID, mostChildren)
		}
		startsBroadcast := c.leaders[t.epoch] == p && cast.Try == 1 && children[t] == 1
		if startsBroadcast && cast.Master == nil && c.world.options.Faults == noFaults {
			c.follow(p, t.broadcast)
		}
	}
}

// follow demands that a broadcast reaches every pilot that stays with its master.
// Under faults a pilot may learn the same from a new session; there, only its work shows it.
func (c *checker) follow(master *pilot, b broadcast) {
	follows := func(p *pilot) bool {
		if p.core == nil {
			return false
		}
		contact, attached := p.core.Master()
		return attached && contact.Epoch == b.epoch
	}
	unreached := map[*pilot]bool{}
	for _, p := range master.site.pilots {
		if p != master && follows(p) {
			unreached[p] = true
		}
	}
	c.unreached[b] = unreached
	c.world.after(reachTime, func() {
		delete(c.unreached, b)
		for _, p := range master.site.pilots {
			if unreached[p] && follows(p) && follows(master) {
				c.violate("tree", "broadcast %d of epoch %d does not reach %s", b.round, b.epoch, p.info.ID)
			}
		}
	})
}

func (c *checker) received(p *pilot, message *site.Message) {
	if cast := message.Cast; cast != nil {
		delete(c.unreached[broadcast{message.Epoch, cast.Round}], p)
	}
}

// acknowledged checks the answer that a master takes for its latest request.
// Its workers forget their results on the strength of it.
func (c *checker) acknowledged(request *api.SyncRequest, response *api.SyncResponse) {
	if response == nil {
		return
	}
	for i := range response.Leases {
		if lease := &response.Leases[i]; lease.Backup {
			c.backups[lease.ID] = true
		}
	}
	if !response.Deposed && len(request.Report.Outcomes) > 0 && c.logged[request.Epoch] < request.Serial {
		c.violate("durable", "report %d of epoch %d is acknowledged, and is not in the log", request.Serial, request.Epoch)
	}
}
