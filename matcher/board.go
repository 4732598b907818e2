package matcher

import (
	"cmp"
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Board is a site's sparse rank matrix: its pilots, the tasks that wait for
// them, each pilot's bid on each class, and bids on single tasks by the pilots
// that hold their inputs.
type Board struct {
	pilots     map[api.PilotID]*pilot
	free       btree.Map[int, *pilot] // those with a core free, by serial
	changed    []*pilot               // those that may take a task that they could not at the last Assign
	savers     []*pilot               // those that save room for a wide task
	lastSerial int

	classes      map[api.ClassID]*class
	spareColumns []int // of dropped classes, for reuse

	tasks map[api.LeaseID]*task
	rows  []*row
	rowOf map[rowKey]*row
	turns map[string][]float64 // each user's, ascending, one for each waiting task

	assignedGPUs map[api.LeaseID]GPUSet // by the last Assign

	// now and running are as given to Foresee.
	now     time.Time
	running func(api.PilotID) []Running
}

// Task is a task that waits on a Board.
type Task struct {
	// ID also gives its age: lower is older.
	ID       api.LeaseID
	Class    api.ClassID
	Priority int
	// Turn is its owner's place among users. A user's turns are spent lowest
	// first, whichever of that user's tasks leaves the board.
	Turn float64
	// Closed keeps it for pilots with a local bid until Open is called.
	Closed bool
}

type pilot struct {
	id        api.PilotID
	serial    int // counts pilots in the order that they were added
	total     Resources
	free      Resources   // total less all of taken
	taken     []Resources // one for each running task
	gpus      GPUs        // what taken holds of each device
	bids      []Bid       // by the class's column; it declines those beyond the end
	local     []*task     // those on which it has a local bid
	savedRows []*row      // the wide tasks for which it saves room
	changed   bool        // it is in Board.changed

	batchJob string // empty if it is in none
	reserved bool   // it is a partner, and taken holds its total for that
}

type class struct {
	id     api.ClassID
	owner  string
	needs  Resources
	column int // its index in each pilot's bids
	// compiled is set if only some GPUs suit it.
	compiled *Class
	// The bidders are the pilots that do not decline it. They could run slots of its
	// tasks at once, and biddersHash is equal for classes with the same bidders.
	bidders, slots int
	biddersHash    uint64
	saver          *pilot // the one that saves room for its tasks, if any

	time time.Duration // its tasks' limit; zero if they have none
	// nodes, unless zero, is the size of each task's gang. acceptors then counts the pilots that accept it, by batch job.
	nodes     int
	acceptors map[string]int
}

type task struct {
	Task
	row   *row // nil once it has left the board
	local []localBid
}

type localBid struct {
	pilot *pilot
	bid   Bid
}

// isBelow says whether the pilot wants the task less than its bid on the class says.
func (l localBid) isBelow(classBid Bid) bool {
	if classBid.Verdict != Accepts {
		return false
	}
	return l.bid.Verdict != Accepts || l.bid.Rank < classBid.Rank
}

// row holds tasks that every pilot ranks alike, but for local bids that raise them.
type row struct {
	rowKey
	open    *btree.BTreeG[*task] // those that are not Closed, in the order to assign them
	count   int                  // of open and closed tasks
	changed bool                 // the next Assign must try it against every free pilot

	savers savers // if its class has nodes
	// expectedWait is how long the room that is saved for it will take, as of the last SaveRoom.
	expectedWait time.Duration
}

type rowKey struct {
	class    *class
	priority int
	// alone is set if the row is for one task, which some pilot ranks below its class.
	alone *task
}

// NewBoard returns an empty board.
func NewBoard() *Board {
	return &Board{
		pilots: map[api.PilotID]*pilot{}, classes: map[api.ClassID]*class{}, tasks: map[api.LeaseID]*task{},
		rowOf: map[rowKey]*row{}, turns: map[string][]float64{}, assignedGPUs: map[api.LeaseID]GPUSet{},
	}
}

// AddClass makes a class known, with no bids.
func (b *Board) AddClass(c *api.Class) {
	column := len(b.classes)
	if n := len(b.spareColumns); n > 0 {
		column = b.spareColumns[n-1]
		b.spareColumns = b.spareColumns[:n-1]
	}
	b.classes[c.ID] = &class{id: c.ID, owner: c.Owner, needs: Taken(c.Needs), column: column, time: c.Needs.Time, nodes: c.Needs.Nodes}
	if c.Needs.Nodes > 0 {
		b.classes[c.ID].acceptors = map[string]int{}
	}
	if c.RequireGPUs != "" {
		b.classes[c.ID].compiled = Compile(*c)
	}
}

// DropClass forgets a class that has no task on the board.
func (b *Board) DropClass(id api.ClassID) {
	c := b.classes[id]
	for _, p := range b.pilots {
		if c.column < len(p.bids) {
			p.bids[c.column] = Bid{}
		}
	}
	delete(b.classes, id)
	b.spareColumns = append(b.spareColumns, c.column)
}

// AddPilot adds an idle pilot with no bids.
func (b *Board) AddPilot(id api.PilotID, total Resources) {
	b.lastSerial++
	p := &pilot{id: id, serial: b.lastSerial, total: total, free: total, gpus: describedGPUs(total.GPUs, nil)}
	b.pilots[id] = p
	b.markChanged(p)
}

// RemovePilot removes a pilot and its bids.
func (b *Board) RemovePilot(id api.PilotID) {
	p := b.pilots[id]
	if p == nil {
		return
	}
	for _, c := range b.classes {
		c.setBid(p, Bid{})
	}
	for _, t := range slices.Clone(p.local) {
		b.relocate(t, func() {
			t.local = slices.DeleteFunc(t.local, func(l localBid) bool { return l.pilot == p })
		})
	}
	p.free = Resources{}
	p.local = nil
	b.free.Delete(p.serial)
	delete(b.pilots, id)
}

// markChanged notes that a pilot may now take a task that it could not before.
func (b *Board) markChanged(p *pilot) {
	if p.free.Cpus <= 0 {
		return
	}
	b.free.Set(p.serial, p)
	if !p.changed {
		p.changed = true
		b.changed = append(b.changed, p)
	}
}

// SetBid records a pilot's bid on a class.
func (b *Board) SetBid(id api.PilotID, classID api.ClassID, bid Bid) {
	p := b.pilots[id]
	c := b.classes[classID]
	if p != nil && c != nil && p.bid(c) != bid {
		c.setBid(p, bid)
		b.markChanged(p)
	}
}

func (p *pilot) bid(c *class) Bid {
	if c.column < len(p.bids) {
		return p.bids[c.column]
	}
	return Bid{}
}

func (c *class) setBid(p *pilot, bid Bid) {
	count := func(bid Bid, sign int) {
		if bid.Verdict != Declines {
			c.bidders += sign
			c.biddersHash ^= mix(uint64(p.serial)<<2 | uint64(bid.Verdict))
		}
		if c.nodes == 0 && bid.Verdict != Declines {
			c.slots += sign * p.slots(c, true)
		} else if bid.Verdict == Accepts {
			c.countAcceptor(p, sign)
		}
	}
	count(p.bid(c), -1)
	count(bid, +1)
	if c.saver == p && bid.Verdict != Accepts {
		c.saver = nil
	}
	if missing := c.column + 1 - len(p.bids); missing > 0 {
		p.bids = append(p.bids, make([]Bid, missing)...)
	}
	p.bids[c.column] = bid
}

// mix scatters the bits of x (the finaliser of SplitMix64).
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// Take marks some of a pilot's resources as busy. Assign does so for what it assigns.
func (b *Board) Take(id api.PilotID, r Resources) {
	if p := b.pilots[id]; p != nil {
		b.take(p, r)
	}
}

func (b *Board) take(p *pilot, r Resources) {
	if r.devices == "" {
		r.devices, _ = p.gpus.choose(r, nil)
	}
	p.gpus.Take(r)
	p.free = p.free.Minus(r)
	p.taken = append(p.taken, r)
	if p.free.Cpus <= 0 {
		b.free.Delete(p.serial)
	}
}

// Free undoes one Take.
func (b *Board) Free(id api.PilotID, r Resources) {
	p := b.pilots[id]
	if p == nil {
		return
	}
	// If r names no devices, any will do.
	if i := slices.IndexFunc(p.taken, func(taken Resources) bool { return taken == r || taken.On("") == r }); i >= 0 {
		p.gpus.Free(p.taken[i])
		p.free = p.free.Plus(r)
		p.taken = slices.Delete(p.taken, i, i+1)
		b.markChanged(p)
	}
}

// Add puts a task of a known class on the board.
func (b *Board) Add(waiting Task) {
	t := &task{Task: waiting}
	c := b.classes[waiting.Class]
	b.tasks[t.ID] = t
	at, _ := slices.BinarySearch(b.turns[c.owner], t.Turn)
	b.turns[c.owner] = slices.Insert(b.turns[c.owner], at, t.Turn)
	b.enterRow(t)
}

// Remove takes a task off the board, if it is there.
func (b *Board) Remove(id api.LeaseID) {
	t := b.tasks[id]
	if t == nil {
		return
	}
	owner := t.row.class.owner
	b.turns[owner] = b.turns[owner][1:]
	if len(b.turns[owner]) == 0 {
		delete(b.turns, owner)
	}
	for _, l := range t.local {
		l.pilot.local = slices.DeleteFunc(l.pilot.local, func(other *task) bool { return other == t })
	}
	b.leaveRow(t)
	delete(b.tasks, id)
}

// Open offers a Closed task to all pilots.
func (b *Board) Open(id api.LeaseID) {
	if t := b.tasks[id]; t != nil && t.Closed {
		b.relocate(t, func() { t.Closed = false })
	}
}

// SetLocalBid records the bid on one task of a pilot that holds some of its inputs.
// It stands in place of that pilot's bid on the class.
func (b *Board) SetLocalBid(id api.PilotID, taskID api.LeaseID, bid Bid) {
	p := b.pilots[id]
	t := b.tasks[taskID]
	if p == nil || t == nil || slices.Contains(p.local, t) {
		return
	}
	b.relocate(t, func() { t.local = append(t.local, localBid{p, bid}) })
	p.local = append(p.local, t)
	b.markChanged(p)
}

// relocate makes a change that may alter a task's row or its place there.
func (b *Board) relocate(t *task, change func()) {
	b.leaveRow(t)
	change()
	b.enterRow(t)
}

func (b *Board) enterRow(t *task) {
	key := rowKey{class: b.classes[t.Class], priority: t.Priority}
	for _, l := range t.local {
		if l.isBelow(l.pilot.bid(key.class)) {
			key.alone = t
		}
	}
	r := b.rowOf[key]
	if r == nil {
		r = &row{rowKey: key, open: btree.NewBTreeGOptions(func(a, b *task) bool {
			return cmp.Or(cmp.Compare(a.nearness(), b.nearness()), cmp.Compare(a.ID, b.ID)) < 0
		}, btree.Options{NoLocks: true})}
		b.rowOf[key] = r
		b.rows = append(b.rows, r)
	}
	t.row = r
	r.count++
	if !t.Closed {
		// If the row had open tasks after the last Assign, no free pilot could take them.
		if r.open.Len() == 0 {
			r.changed = true
		}
		r.open.Set(t)
	}
}

func (b *Board) leaveRow(t *task) {
	t.row.open.Delete(t)
	t.row.count--
	t.row = nil
}

// dropEmptyRows runs only at the end of Assign, whose sources point to rows.
func (b *Board) dropEmptyRows() {
	b.rows = slices.DeleteFunc(b.rows, func(r *row) bool {
		if r.count == 0 {
			delete(b.rowOf, r.rowKey)
		}
		return r.count == 0
	})
}
