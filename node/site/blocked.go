package site

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file keeps a pilot that cannot start its tasks, for lack of processes or of an image, from holding on
// to work that others could do. It takes no more of their class, and its master moves them to idle pilots.

// blockedEvery is how often a worker names its blocked runs, so that a master need not remember them.
const blockedEvery = time.Second

// Blocked says whether a task cannot start for now, although it has its cores and inputs.
func (p *Pilot) Blocked(now time.Time, lease api.LeaseID, blocked bool) {
	p.advance(now)
	w := &p.worker
	r := w.run(lease)
	if r == nil || r.gang != nil {
		return
	}
	if blocked != slices.Contains(w.blocked, r) {
		w.bidsStale = true
	}
	w.blocked = slices.DeleteFunc(w.blocked, func(other *run) bool { return other == r })
	if blocked {
		w.blocked = append(w.blocked, r)
	}
}

func (w *worker) isBlockedOn(c *workerClass) bool {
	return slices.ContainsFunc(w.blocked, func(r *run) bool { return r.class.ID == c.ID })
}

// flushBlocked forgets the blocked runs that have ended, and names the others to the master.
func (w *worker) flushBlocked() {
	before := len(w.blocked)
	w.blocked = slices.DeleteFunc(w.blocked, func(r *run) bool { return r.exited })
	if len(w.blocked) < before {
		w.bidsStale = true
	}
	if len(w.blocked) == 0 || !w.pilot.due(w.nameBlockedAt) {
		return
	}
	w.nameBlockedAt = w.pilot.now.Add(blockedEvery)
	w.pilot.wakeBy(w.nameBlockedAt)
	news := w.news()
	for _, r := range w.blocked {
		if r.stop == nil {
			news.Blocked = append(news.Blocked, r.lease)
		}
	}
}

// giveUpBlocked evicts those of some runs that are still blocked.
func (w *worker) giveUpBlocked(leases []api.LeaseID) {
	for _, r := range w.blocked {
		if !r.exited && slices.Contains(leases, r.lease) {
			w.stop(r, Stop{Move: true, Reason: "it could not start on its pilot, and another had room"})
		}
	}
}

// moveBlocked has a worker give up as many of its blocked runs as other pilots have room for.
func (g *migration) moveBlocked(w *member, blocked []api.LeaseID) {
	if len(blocked) == 0 || !g.board.AnyFree() {
		return
	}
	room := map[api.ClassID]int{}
	for _, l := range w.leases {
		hasStayed := g.pilot.now.Sub(l.assignedAt) >= minStay.Delay(l.Attempt-1)
		// The board may not know the class of a lease that an earlier master assigned.
		isMovable := l.stage == running && l.class != nil
		if !isMovable || !hasStayed || !slices.Contains(blocked, l.ID) {
			continue
		}
		if _, counted := room[l.Class]; !counted {
			room[l.Class] = g.idleSlots(l.Class)
		}
		if room[l.Class] > 0 {
			room[l.Class]--
			w.orders.GiveUp = append(w.orders.GiveUp, l.ID)
			g.members.sendSoon(w)
		}
	}
}

func (g *migration) idleSlots(id api.ClassID) (total int) {
	g.board.IdleSlots(id, func(_ api.PilotID, slots int, _ float64) { total += slots })
	return total
}
