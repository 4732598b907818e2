package site

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/node/site/internal/pace"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// class is a class as its master sees it.
type class struct {
	NumberedClass
	// polled says that the workers have had their chance to bid on it.
	polled bool
	// needsHolder says that its requirements may be met only where its inputs are.
	needsHolder bool
	// leases counts those that this master put on the board and that have not ended.
	leases int
	// Each waiting lease is counted once: in kept if it has holders, and else in backlog, by priority.
	backlog []api.Backlog
	kept    int
	// runTime is a moving mean of how long its tasks use a slot; zero until one has.
	runTime time.Duration
	// chunks is set for the class of a split step.
	chunks *pace.Step
}

func (c *class) backlogSize() (tasks int) {
	for _, backlog := range c.backlog {
		tasks += backlog.Count
	}
	return tasks
}

// countWaiting adds a waiting lease to the counts (+1), or takes it out (-1).
// A lease must be out of the counts while its priority or its holders change.
func (c *class) countWaiting(l *lease, change int) {
	if c.chunks != nil {
		c.chunks.CountWaiting(l.For, change)
	}
	if len(l.holders) > 0 {
		c.kept += change
		return
	}
	c.backlog = addBacklog(c.backlog, api.Backlog{Priority: l.Priority, Count: change})
}

func addBacklog(list []api.Backlog, more api.Backlog) []api.Backlog {
	i := slices.IndexFunc(list, func(b api.Backlog) bool { return b.Priority == more.Priority })
	if i < 0 {
		return append(list, more)
	}
	list[i].Count += more.Count
	if list[i].Count == 0 {
		return slices.Delete(list, i, i+1)
	}
	return list
}

// measure takes in the time for which one of the class's tasks used its slot.
func (c *class) measure(l *lease, took time.Duration) {
	c.runTime = (7*cmp.Or(c.runTime, took) + took) / 8
	if c.chunks != nil {
		c.chunks.Measure(l.member.peer.ID, l.Task.ID.Index, l.Items, took)
	}
}

// noteUnfinished takes in an attempt that ended after some time with no success.
func (c *class) noteUnfinished(l *lease, o *api.Outcome, took time.Duration) {
	if c.chunks == nil {
		return
	}
	var kept time.Duration
	if o.Saved != nil {
		kept = took
	}
	c.chunks.Unfinished(l.member.peer.ID, l.Task.ID.Index, l.Items, kept)
}

// classTable holds the classes that the queue has offered, and keeps the board's classes and bids in step with them.
type classTable struct {
	*tenure
	byID       btree.Map[api.ClassID, *class]
	byNumber   map[int]*class
	lastNumber int
}

// all returns the classes by id.
func (t *classTable) all() []*class { return t.byID.Values() }

// add numbers those of the classes that are new, and returns them.
func (t *classTable) add(offered []api.Class) (added []NumberedClass) {
	for _, offer := range offered {
		if _, known := t.byID.Get(offer.ID); known {
			continue
		}
		t.lastNumber++
		c := &class{
			NumberedClass: NumberedClass{Number: t.lastNumber, Class: offer},
			needsHolder:   strings.Contains(strings.ToLower(offer.Requirements), "localbytes"),
		}
		if offer.Split != "" {
			c.chunks = t.paceOf(offer.Split)
		}
		t.byID.Set(offer.ID, c)
		t.byNumber[c.Number] = c
		t.board.AddClass(&offer)
		added = append(added, c.NumberedClass)
	}
	return added
}

// paceOf returns what a new class of a split step starts with: the measurements of its other classes, if it has any.
func (t *classTable) paceOf(split string) *pace.Step {
	for _, other := range t.all() {
		if other.Class.Split == split {
			return other.chunks.InAnotherClass()
		}
	}
	return pace.NewStep()
}

// retire forgets those of the classes that are not in use, and returns their numbers in order.
func (t *classTable) retire(ids []api.ClassID) (numbers []int) {
	for _, id := range ids {
		c, known := t.byID.Get(id)
		if !known || !c.polled || c.leases > 0 {
			continue
		}
		t.byID.Delete(id)
		delete(t.byNumber, c.Number)
		t.board.DropClass(id)
		numbers = append(numbers, c.Number)
	}
	slices.Sort(numbers)
	return numbers
}

// markPolled lets the master ask the queue for tasks of some classes.
func (t *classTable) markPolled(classes []NumberedClass) {
	for _, numbered := range classes {
		if c := t.byNumber[numbered.Number]; c != nil && !c.polled {
			c.polled = true
			t.syncNow()
		}
	}
}

// takeBids takes the bids that a worker has changed.
func (t *classTable) takeBids(w *member, u *Update) {
	if len(u.Bids) == 0 {
		return
	}
	w.revision = u.Revision
	for _, bid := range u.Bids {
		c := t.byNumber[bid.Class]
		if c == nil {
			continue
		}
		_, slotsBefore := t.board.Supply(c.Class.ID)
		t.board.SetBid(w.peer.ID, c.Class.ID, bid.Bid)
		_, slotsAfter := t.board.Supply(c.Class.ID)
		if slotsBefore == 0 && slotsAfter > 0 {
			t.syncNow()
		} else if slotsAfter != slotsBefore {
			t.syncSoon()
		}
	}
}

func (t *classTable) forgetPace(pilot api.PilotID) {
	for _, c := range t.all() {
		if c.chunks != nil {
			c.chunks.Forget(pilot)
		}
	}
}
