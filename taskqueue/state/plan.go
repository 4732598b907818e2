package state

import (
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// maxGrants bounds one command, and maxTenureLeases what one master can hold.
	maxGrants       = 8192
	maxTenureLeases = 1 << 20
	// wantLifetime is how long after its last sync a master with none open still gets leases.
	wantLifetime = 2 * time.Second
	maxPriority  = int(^uint(0) >> 1)
)

// planner chooses one command's grants and recalls. The state does not show them
// yet, so the planner keeps its own account of what it has given away.
type planner struct {
	*Leader
	schedule *Schedule
	// served lists the masters that get leases.
	served []*masterState

	// These count the grants so far: by task, by chunk in items, by max_running limit,
	// by owner in core-seconds, and by job those that are a task's last chance.
	granted     map[taskRef]bool
	itemsCut    map[taskRef]int64
	limitUsed   map[*limit]int
	costs       map[string]float64
	lastChances map[*job]int
	// nextTask holds, for a bucket, the lowest task that has not been looked at.
	nextTask map[*bucket]int32
	recalled map[api.LeaseID]bool
	stuck    map[api.ClassID][]stuckLease
	limits   limitPlan
}

type taskRef struct {
	job  *job
	task int32
}

// demand is one want of one master.
type demand struct {
	*masterState
	*want
}

// plan adds grants and recalls to the schedule, and returns the masters that get leases.
//
// Tasks go first to the site that made their inputs, then to idle pilots
// anywhere, and last into the backlogs that keep pilots from going idle.
func (l *Leader) plan(masters []*masterState, schedule *Schedule) []*masterState {
	p := &planner{
		Leader: l, schedule: schedule,
		granted: map[taskRef]bool{}, itemsCut: map[taskRef]int64{}, limitUsed: map[*limit]int{},
		costs: map[string]float64{}, lastChances: map[*job]int{}, nextTask: map[*bucket]int32{},
		recalled: map[api.LeaseID]bool{}, stuck: map[api.ClassID][]stuckLease{},
	}
	demands := p.demandsOf(masters)
	p.finishMoves(demands)
	p.grantLimited(demands)
	if l.state.classes.readyCount > 0 {
		for _, d := range demands {
			if len(d.Slots) > 0 && p.hasOwnNeeds(d) {
				p.cutChunks(d, demands)
			}
		}
		for _, d := range demands {
			if len(d.Slots) > 0 && d.Slots[0].Pilot != "" {
				p.cutChunks(d, demands)
			}
			p.fill(d, homeOnly, func(priority int) int { return max(d.Room, d.shortfall(priority)) })
		}
		for _, d := range demands {
			p.fill(d, anyHome, func(int) int { return d.Idle })
		}
		for _, d := range demands {
			if len(d.Slots) > 0 && d.Slots[0].Pilot == "" {
				p.cutChunks(d, demands)
			}
			p.fill(d, surplusOnly, d.shortfall)
		}
	}
	if len(masters) > 1 {
		for _, d := range demands {
			p.recallForIdle(d)
		}
	}
	if !l.now.Before(l.nextStragglerCheck) {
		l.nextStragglerCheck = l.now.Add(stragglersEvery)
		for _, d := range demands {
			p.startMoves(d)
			p.backUp(d)
		}
	}
	return p.served
}

func (p *planner) demandsOf(masters []*masterState) (demands []demand) {
	for _, master := range masters {
		if !p.mayServe(master) {
			continue
		}
		for i := range master.wants {
			if len(master.wants[i].Classes) > 0 {
				demands = append(demands, demand{master, &master.wants[i]})
			}
		}
	}
	return demands
}

// mayServe says whether a master may get leases now.
func (p *planner) mayServe(master *masterState) bool {
	if p.state.Paused.Dispatch || p.state.barred(master.tenure.Site, p.now) {
		return false
	}
	if master.tenure.leases.Len() >= maxTenureLeases {
		return false
	}
	if master.open == nil {
		return p.now.Sub(master.heard) < wantLifetime
	}
	return master.open.request.Report.Resign == nil
}

// reach says which tasks a master may take besides those whose home is its own site.
type reach uint8

const (
	homeOnly    reach = iota
	surplusOnly       // also those with no live home, and those of which their home has plenty
	anyHome
)

// fill grants tasks in order of urgency while room says that more of their priority are wanted.
func (p *planner) fill(d demand, from reach, room func(priority int) int) {
	site := d.tenure.Site
	var buckets []*bucket
	// collect adds enough of one home's buckets to fill the room.
	collect := func(_ string, ofHome *btree.BTreeG[*bucket]) bool {
		found := 0
		ofHome.Scan(func(b *bucket) bool {
			wanted := room(b.priority)
			if found >= wanted {
				return false
			}
			mayLeaveHome := from == anyHome || b.tasks.Len() > d.Target
			if p.hasTasksFor(b, site) && p.mayTakeFromHome(b, site, mayLeaveHome) {
				buckets = append(buckets, b)
				found += p.countOffered(b, site, wanted)
			}
			return found < wanted
		})
		return true
	}
	for _, id := range d.Classes {
		c, ok := p.state.classes.byID.Get(id)
		if !ok || c.Split != "" || len(c.Limits) > 0 {
			continue
		}
		if from == homeOnly {
			if ofHome, ok := c.buckets.Get(site); ok {
				collect(site, ofHome)
			}
		} else if room(maxPriority) > 0 {
			c.buckets.Scan(collect)
		}
	}
	distance := func(b *bucket) int {
		if b.Home == "" || b.Home == site {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(buckets, func(a, b *bucket) int {
		if a.priority == b.priority && distance(a) != distance(b) {
			return distance(a) - distance(b)
		}
		return compareBuckets(a, b)
	})
	for _, b := range buckets {
		p.grantFrom(b, d, room)
	}
}

// hasTasksFor says whether a bucket has tasks left that a site may take.
func (p *planner) hasTasksFor(b *bucket, site string) bool {
	return p.nextTask[b] <= b.tasks.Max() && b.eligible(site, p.now) && p.mayGrantStep(b.step)
}

// grantFrom grants a bucket's tasks in order while there is room.
func (p *planner) grantFrom(b *bucket, d demand, room func(priority int) int) {
	j := b.step.job
	tryGrant := func(task int32) {
		if j.buckets.Get(task) != b || p.granted[taskRef{j, task}] {
			return
		}
		if p.mayGrantStep(b.step) && p.mayGrantTask(j, task) {
			p.add(d, b.step, grant{Task: task})
			d.countGrant(b.priority, b.Home == d.tenure.Site)
		}
	}
	passedOver := false // a task that another site may take
	for task := range b.tasks.From(p.nextTask[b]) {
		if room(b.priority) <= 0 || !p.mayGrantStep(b.step) || p.keepsAway(j.record(task), d.tenure) {
			return
		}
		if p.isProbeOf(j, task, d.tenure.Site) {
			passedOver = true
			continue
		}
		if !passedOver {
			p.nextTask[b] = task + 1
		}
		tryGrant(task)
		if len(p.state.sites.bySite) > 1 && j.record(task) == nil {
			// Files that are read together are best made at one site.
			j.siblings(task, tryGrant)
		}
	}
}

// add completes a grant and puts it in the schedule.
func (p *planner) add(d demand, st *step, g grant) {
	j := st.job
	g.Epoch = d.tenure.Epoch
	g.Job = j.ID
	g.Turn = j.turn(p.costs[j.Owner], p.now)
	g.Cost = st.expectedCost()
	if g.Backup {
		g.Place = j.leases[g.Task].Place
	} else {
		r := j.record(g.Task)
		g.Place = j.buckets.Get(g.Task).place
		g.LastChance = r.onLastChance(p.state.Level)
		// The pin moves to this site if the pinned one is away. Left there, it would make the
		// judge think that the task was offered to that site and could not run there.
		if r != nil && r.Pin != "" && r.Pin != d.tenure.Site {
			g.Pin = !p.state.sites.isLive(r.Pin) || p.state.barred(r.Pin, p.now)
		}
	}
	p.schedule.Grants = append(p.schedule.Grants, g)
	p.granted[taskRef{j, g.Task}] = true
	p.costs[j.Owner] += g.Cost
	p.limitUsed[st.limit]++
	p.countUses(st)
	if g.LastChance {
		p.lastChances[j]++
	}
	if !slices.Contains(p.served, d.masterState) {
		p.served = append(p.served, d.masterState)
	}
}

// recallForIdle asks other masters for the leases that they leave waiting while this one's pilots idle.
func (p *planner) recallForIdle(d demand) {
	idle := d.Idle
	for _, id := range d.Classes {
		c, ok := p.state.classes.byID.Get(id)
		if !ok || idle <= 0 {
			continue
		}
		c.unstarted.Reverse(func(_ api.LeaseID, l *lease) bool {
			leaseMaster, _ := p.masters.Get(l.Epoch)
			if leaseMaster == d.masterState || p.recalled[l.ID] || !l.mayMoveTo(d.tenure.Site) {
				return true
			}
			if !l.Recalled {
				if !leaseMaster.hasReportedOn(l) {
					return true // it may be running
				}
				p.schedule.Recalls = append(p.schedule.Recalls, l.ID)
				// An earlier move would send it straight back.
				p.moves = slices.DeleteFunc(p.moves, func(m move) bool { return m.taskRef == taskRef{l.job, l.Task} })
			}
			p.recalled[l.ID] = true
			idle--
			return idle > 0
		})
	}
}
