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
	// A master that has no sync open still gets leases for this long after its last.
	wantsLast = 2 * time.Second
	// returnTime is how long the pilots of such a site take to find their master.
	returnTime = 12 * time.Second
	// refusalTime tells a site that cannot run a class from one that is still bidding on it.
	refusalTime = 3 * time.Second
)

// want is an api.Want, lessened by the leases granted since the master sent it.
type want struct {
	api.Want
}

// short says how many more tasks of a priority the master would have waiting.
func (w *want) short(priority int) int {
	short := w.Target
	for _, backlog := range w.Waiting {
		if backlog.Priority >= priority {
			short -= backlog.Count
		}
	}
	return short
}

func (w *want) count(priority int, fromHome bool) {
	w.Room--
	if fromHome && w.Room >= 0 && w.Idle <= 0 {
		return // it will wait for the pilot that holds its inputs, not for any
	}
	w.Idle--
	i := slices.IndexFunc(w.Waiting, func(b api.Backlog) bool { return b.Priority == priority })
	if i < 0 {
		i = len(w.Waiting)
		w.Waiting = append(w.Waiting, api.Backlog{Priority: priority})
	}
	w.Waiting[i].Count++
}

func (k *link) takeWants(request *api.SyncRequest, now time.Time) {
	k.wants = make([]want, len(request.Wants))
	k.known = map[api.ClassID]bool{}
	wantOf := map[api.ClassID]*want{}
	for i, w := range request.Wants {
		w.Waiting = slices.Clone(w.Waiting)
		w.Slots = slices.Clone(w.Slots)
		k.wants[i] = want{w}
		for _, id := range w.Classes {
			k.known[id] = true
			wantOf[id] = &k.wants[i]
		}
	}
	refusing := map[api.ClassID]time.Time{}
	for _, id := range request.Declined {
		k.known[id] = true
		refusing[id] = k.refusing[id]
		if refusing[id].IsZero() {
			refusing[id] = now
		}
	}
	k.refusing = refusing
	if len(request.Report.Started) > 0 || slices.ContainsFunc(request.Report.Outcomes, func(o api.Outcome) bool { return o.Started != 0 }) {
		k.lastTaskActivity = now
	}
	k.tenure.news.Ascend(request.Seen+1, func(_ int64, l *lease) bool {
		if l.job != nil && l.Pilot == "" && !l.Inherited && !l.Recalled && wantOf[l.class.ID] != nil {
			w := wantOf[l.class.ID]
			w.count(l.job.priority(l.Task), false)
			if i := slices.IndexFunc(w.Slots, func(slot api.Slot) bool { return slot.Pilot == l.For }); i >= 0 {
				w.Slots = slices.Delete(w.Slots, i, i+1)
			}
		}
		return true
	})
}

// dropWantsAboveLevel covers the classes that a master knows only from leases that it has inherited.
func (l *Leader) dropWantsAboveLevel(k *link) {
	level := l.state.masterLevel(k.tenure)
	tooNew := func(id api.ClassID) bool {
		c, ok := l.state.classes.Get(id)
		return ok && c.level > level
	}
	for i := range k.wants {
		if w := &k.wants[i]; slices.ContainsFunc(w.Classes, tooNew) {
			w.Classes = slices.DeleteFunc(slices.Clone(w.Classes), tooNew)
		}
	}
}

// planner chooses one command's leases. The state does not show them yet, so it
// keeps its own account of what it has given away.
type planner struct {
	*Leader
	schedule *Schedule
	granted  []*link
	risked   map[*job]int
	stuck    map[api.ClassID][]stuckLease
	taken    map[taskRef]bool
	cuts     map[taskRef]int64
	cursors  map[*bucket]int32
	limits   map[*limit]int
	costs    map[string]float64
	recalled map[api.LeaseID]bool
}

type taskRef struct {
	job  *job
	task int32
}

// demand is one want of one master.
type demand struct {
	*link
	*want
}

// plan adds grants and recalls to the schedule, and returns the masters that get leases.
//
// Tasks go first to the site that made their inputs, then to idle pilots
// anywhere, and last into the backlogs that keep pilots from going idle.
func (l *Leader) plan(links []*link, schedule *Schedule) []*link {
	var demands []demand
	for _, k := range links {
		listening := k.open != nil && k.open.request.Report.Resign == nil
		if (listening || (k.open == nil && l.now.Sub(k.heard) < wantsLast)) && k.tenure.leases.Len() < maxTenureLeases && !l.state.Paused.Dispatch && !l.state.barred(k.tenure.Site, l.now) {
			for i := range k.wants {
				if len(k.wants[i].Classes) > 0 {
					demands = append(demands, demand{k, &k.wants[i]})
				}
			}
		}
	}
	p := &planner{
		Leader: l, schedule: schedule, taken: map[taskRef]bool{}, cuts: map[taskRef]int64{}, cursors: map[*bucket]int32{},
		limits: map[*limit]int{}, risked: map[*job]int{}, costs: map[string]float64{}, recalled: map[api.LeaseID]bool{},
	}
	p.finishMoves(demands)
	if l.state.readyCount > 0 {
		for _, d := range demands {
			if len(d.Slots) > 0 && d.Slots[0].Pilot != "" {
				p.cutChunks(d, demands)
			}
			p.fill(d, homeOnly, func(priority int) int { return max(d.Room, d.short(priority)) })
		}
		for _, d := range demands {
			p.fill(d, anywhere, func(int) int { return d.Idle })
		}
		for _, d := range demands {
			if len(d.Slots) > 0 && d.Slots[0].Pilot == "" {
				p.cutChunks(d, demands)
			}
			p.fill(d, unclaimed, d.short)
		}
	}
	if len(links) > 1 {
		for _, d := range demands {
			p.recall(d)
		}
	}
	if !l.now.Before(l.stragglersAt) {
		l.stragglersAt = l.now.Add(stragglersEvery)
		for _, d := range demands {
			p.startMoves(d)
			p.backUp(d)
		}
	}
	return p.granted
}

// reach says from which homes a master may take tasks.
type reach uint8

const (
	homeOnly  reach = iota
	unclaimed       // also from no home, and from one that has plenty
	anywhere
)

// fill grants tasks in order of urgency while room says that more of their priority are wanted.
func (p *planner) fill(d demand, from reach, room func(priority int) int) {
	var buckets []*bucket
	for _, id := range d.Classes {
		c, ok := p.state.classes.Get(id)
		if !ok || c.Split != "" {
			continue
		}
		collect := func(home string, all *btree.BTreeG[*bucket]) bool {
			found := 0
			all.Scan(func(bucket *bucket) bool {
				wanted := room(bucket.priority)
				foreign := home != "" && home != d.tenure.Site && p.state.siteTenures[home] != nil
				if found < wanted && p.open(bucket, d.tenure.Site) && (!foreign || p.mayTake(bucket, from == anywhere || bucket.tasks.Len() > d.Target)) {
					buckets = append(buckets, bucket)
					found = found + bucket.tasks.Len()
				}
				return found < wanted
			})
			return true
		}
		if from == homeOnly {
			if all, ok := c.buckets.Get(d.tenure.Site); ok {
				collect(d.tenure.Site, all)
			}
		} else if room(maxPriority) > 0 {
			c.buckets.Scan(collect)
		}
	}
	distance := func(l *bucket) int {
		if l.Home == "" || l.Home == d.tenure.Site {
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
	for _, bucket := range buckets {
		p.drain(d, bucket, room)
	}
}

const maxPriority = int(^uint(0) >> 1)

// mayTake says whether a site may take tasks whose home is another, live one. If
// they have temp inputs there, it may only when that site will not run them.
func (p *planner) mayTake(bucket *bucket, inNeed bool) bool {
	if !bucket.Firm {
		return inNeed
	}
	if !bucket.allows(bucket.step, bucket.Home) || p.state.barred(bucket.Home, p.now) {
		return true
	}
	return !slices.ContainsFunc(p.state.siteTenures[bucket.Home], func(t *tenure) bool {
		k, _ := p.links.Get(t.Epoch)
		since, refuses := k.refusing[bucket.class.ID]
		return !refuses || p.now.Sub(since) < refusalTime
	})
}

func (l *Leader) eligible(bucket *bucket, site string) bool {
	st := bucket.step
	return bucket.allows(st, site) && !st.full() && !l.now.Before(st.spec.NotBefore)
}

// open says whether a bucket has tasks left that a site may take.
func (p *planner) open(bucket *bucket, site string) bool {
	last, _ := bucket.tasks.Max()
	return p.cursors[bucket] <= last && p.eligible(bucket, site) && p.mayGrantStep(bucket.step)
}

func (p *planner) mayGrantStep(st *step) bool {
	if len(p.schedule.Grants) >= maxGrants || p.state.fenced(st.job.Owner) || p.state.congested(st, p.now) {
		return false
	}
	return st.limit == nil || st.limit.leased+p.limits[st.limit] < st.limit.most
}

// mayGrantTask keeps back a task that a site which has just come back may still be
// running, and bounds the tasks of a job that have their last chance at once.
func (p *planner) mayGrantTask(j *job, task int32) bool {
	if dormant := j.leases[task]; dormant != nil {
		if tenures := p.state.siteTenures[dormant.Site]; len(tenures) > 0 && p.now.Sub(time.Unix(0, tenures[0].Returned)).Abs() < returnTime {
			return false
		}
	}
	if !p.state.lastChance(j.records[task]) {
		return true
	}
	may := j.lastChances+p.risked[j] <= j.Cleared
	if may {
		p.risked[j]++
	}
	return may
}

func (p *planner) drain(d demand, bucket *bucket, room func(priority int) int) {
	j := bucket.step.job
	give := func(task int32) {
		if j.buckets[task] == bucket && !p.taken[taskRef{j, task}] && p.mayGrantStep(bucket.step) && p.mayGrantTask(j, task) {
			p.add(d, bucket.step, grant{Task: task})
			d.count(bucket.priority, bucket.Home == d.tenure.Site)
		}
	}
	bucket.tasks.Ascend(p.cursors[bucket], func(task int32) bool {
		if room(bucket.priority) <= 0 || !p.mayGrantStep(bucket.step) || p.state.keepsAway(j.records[task], d.tenure, p.now) {
			return false
		}
		p.cursors[bucket] = task + 1
		give(task)
		if len(p.state.siteTenures) > 1 && j.records[task] == nil {
			// Files that are read together are best made at one site.
			j.siblings(task, give)
		}
		return true
	})
}

// add completes a grant and puts it in the schedule.
func (p *planner) add(d demand, st *step, g grant) {
	j := st.job
	g.Epoch = d.tenure.Epoch
	g.Job = j.ID
	g.Turn = p.state.turn(j.Owner, p.now, p.costs[j.Owner])
	g.Cost = st.expectedCost()
	if g.Backup {
		g.Place = j.leases[g.Task].Place
	} else {
		r := j.records[g.Task]
		g.Place = j.buckets[g.Task].place
		g.LastChance = p.state.lastChance(r)
		// That it runs elsewhere while its site is away must not pass for proof that it cannot run there.
		if r != nil && r.Pin != "" && r.Pin != d.tenure.Site {
			g.Pin = p.state.siteTenures[r.Pin] == nil || p.state.barred(r.Pin, p.now)
		}
	}
	p.schedule.Grants = append(p.schedule.Grants, g)
	p.taken[taskRef{j, g.Task}] = true
	p.costs[j.Owner] += g.Cost
	p.limits[st.limit]++
	if !slices.Contains(p.granted, d.link) {
		p.granted = append(p.granted, d.link)
	}
}

// recall asks other masters for the leases that they leave waiting while this one's pilots idle.
func (p *planner) recall(d demand) {
	idle := d.Idle
	for _, id := range d.Classes {
		c, ok := p.state.classes.Get(id)
		if !ok || idle <= 0 {
			continue
		}
		c.unstarted.Reverse(func(_ api.LeaseID, l *lease) bool {
			holder, _ := p.links.Get(l.Epoch)
			// Until its master has seen it and said what it started, it may be running.
			settled := l.Seq <= holder.seen && (holder.open == nil || holder.open.proposed)
			if holder == d.link || p.recalled[l.ID] || !l.Place.mayMove(l.job.stepOf(l.Task), d.tenure.Site) || (!l.Recalled && !settled) {
				return true
			}
			p.recalled[l.ID] = true
			if !l.Recalled {
				p.schedule.Recalls = append(p.schedule.Recalls, l.ID)
				// An earlier move would send it straight back.
				p.moves = slices.DeleteFunc(p.moves, func(m move) bool { return m.taskRef == taskRef{l.job, l.Task} })
			}
			idle--
			return idle > 0
		})
	}
}
