package state

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/tidwall/btree"
)

// This file shares out the pool's limits. A task gets all that it uses in one grant, so tasks
// cannot deadlock. Users take turns by fair share. The first task that a limit keeps back has
// what it uses saved for it, so that smaller tasks cannot starve it.

const (
	// maxContenders bounds the buckets of one class and home that one plan looks at.
	maxContenders = 64
	// A lease that has not started after firstPatience is recalled if another step waits for what it
	// holds. The time doubles with each recall, so that a task that waits for a large slot gets one in the end.
	firstPatience = 5 * time.Second
	maxPatience   = 24 * time.Hour
)

// patience is how long the leases of a step may wait for a pilot while others wait for what they hold.
type patience struct {
	length time.Duration
	// lastUntil is the time until which the step comes after all others.
	lastUntil time.Time
}

// limitPlan is a planner's account of the limits.
type limitPlan struct {
	// taken holds what this plan has granted or saved, and saved the names of which it has saved some.
	taken map[string]int
	saved map[string]bool
	// waiters holds, for each name, up to two of the classes that have been kept back.
	waiters map[string][]*class
	// permitted is the one limited step that may get a grant. The grant clears it.
	permitted *step
	// leased holds the limited classes that have got a lease in this plan.
	leased map[*class]bool
}

// grantLimited makes all grants, but for backup attempts, of the tasks that use a limit.
func (p *planner) grantLimited(demands []demand) {
	if len(p.state.PoolLimits) == 0 {
		return
	}
	p.limits = limitPlan{taken: map[string]int{}, saved: map[string]bool{}, waiters: map[string][]*class{}, leased: map[*class]bool{}}
	var classes []*class
	wantedBy := map[*class][]demand{}
	for _, d := range demands {
		for _, id := range d.Classes {
			c, ok := p.state.classes.byID.Get(id)
			if !ok || len(c.Limits) == 0 {
				continue
			}
			if wantedBy[c] == nil {
				classes = append(classes, c)
			}
			wantedBy[c] = append(wantedBy[c], d)
		}
	}
	var first, last []*bucket
	for _, c := range classes {
		for _, b := range p.contenders(c, wantedBy[c]) {
			if p.now.Before(p.patience[b.step].lastUntil) {
				last = append(last, b)
			} else {
				first = append(first, b)
			}
		}
	}
	p.grantInTurn(first, wantedBy, demands)
	p.grantInTurn(last, wantedBy, demands)
	p.recallUnused(classes)
}

// contenders returns the most urgent buckets of a class that nothing but a limit or the lack of a slot keeps back.
func (p *planner) contenders(c *class, wantedBy []demand) (buckets []*bucket) {
	if p.state.beyondLimit(c.Needs.Uses) != "" {
		return nil
	}
	c.buckets.Scan(func(_ string, ofHome *btree.BTreeG[*bucket]) bool {
		end := len(buckets) + maxContenders
		ofHome.Scan(func(b *bucket) bool {
			mayRun := slices.ContainsFunc(wantedBy, func(d demand) bool { return p.mayRunAt(b, d) })
			if mayRun && p.mayGrantButForLimits(b.step) {
				buckets = append(buckets, b)
			}
			return len(buckets) < end
		})
		return true
	})
	return buckets
}

func (p *planner) mayRunAt(b *bucket, d demand) bool {
	return b.eligible(d.tenure.Site, p.now) && p.mayTakeFromHome(b, d.tenure.Site, true)
}

// grantInTurn grants one task at a time, to the user whose turn it is, until no bucket can get any more.
func (p *planner) grantInTurn(buckets []*bucket, wantedBy map[*class][]demand, all []demand) {
	// A step's tasks that have come back for more memory go before those that have yet to start.
	slices.SortStableFunc(buckets, func(a, b *bucket) int {
		return cmp.Or(compareBuckets(a, b), cmp.Compare(b.class.Needs.MemoryBytes, a.class.Needs.MemoryBytes))
	})
	byOwner := map[string][]*bucket{}
	for _, b := range buckets {
		byOwner[b.class.Owner] = append(byOwner[b.class.Owner], b)
	}
	turns := map[string]float64{}
	for owner, own := range byOwner {
		turns[owner] = own[0].step.job.turn(p.costs[owner], p.now)
	}
	owners := slices.Sorted(maps.Keys(byOwner))
	for len(owners) > 0 {
		owner := slices.MinFunc(owners, func(a, b string) int { return cmp.Compare(turns[a], turns[b]) })
		b := byOwner[owner][0]
		if p.grantOne(b, wantedBy[b.class], all) {
			turns[owner] = b.step.job.turn(p.costs[owner], p.now)
			continue
		}
		byOwner[owner] = byOwner[owner][1:]
		if len(byOwner[owner]) == 0 {
			owners = slices.DeleteFunc(owners, func(other string) bool { return other == owner })
		}
	}
}

// grantOne grants a task of a bucket, and says whether it could.
func (p *planner) grantOne(b *bucket, wantedBy, all []demand) bool {
	if p.nextTask[b] > b.tasks.Max() || !p.mayGrantButForLimits(b.step) {
		return false
	}
	if p.state.lacking(b.class.Needs.Uses, p.limits.taken) != "" {
		p.saveFor(b.class)
		return false
	}
	// A class may always have one lease waiting. Otherwise the sites' other tasks could take every slot that comes free.
	isFirst := b.class.unstarted.Len() == 0 && !p.limits.leased[b.class]
	preferences := []func(d demand) bool{
		func(d demand) bool { return d.Idle > 0 && d.tenure.Site == b.Home },
		func(d demand) bool { return d.Idle > 0 },
		func(d demand) bool { return d.shortfall(b.priority) > 0 || len(d.Slots) > 0 },
		func(demand) bool { return isFirst },
	}
	p.limits.permitted = b.step
	defer func() { p.limits.permitted = nil }()
	for _, prefers := range preferences {
		for _, d := range wantedBy {
			if !prefers(d) || !p.mayRunAt(b, d) {
				continue
			}
			if b.class.Split != "" {
				p.cutChunks(d, all)
			} else {
				p.grantFrom(b, d, func(int) int { return 1 })
			}
			if p.limits.permitted == nil {
				p.limits.leased[b.class] = true
				return true
			}
		}
	}
	return false
}

// saveFor keeps what one task of a class uses from all that come after it, unless some of that is saved for another.
func (p *planner) saveFor(c *class) {
	plan := &p.limits
	isFirst := !slices.ContainsFunc(c.Limits, func(name string) bool { return plan.saved[name] })
	for name, amount := range p.state.limited(c.Needs.Uses) {
		if waiters := plan.waiters[name]; len(waiters) < 2 && !slices.Contains(waiters, c) {
			plan.waiters[name] = append(waiters, c)
		}
		if isFirst {
			plan.taken[name] += amount
			plan.saved[name] = true
		}
	}
}

func (l *limitPlan) hasOtherWaiter(name string, c *class) bool {
	return slices.ContainsFunc(l.waiters[name], func(other *class) bool { return other != c })
}

// countUses takes what a granted task uses.
func (p *planner) countUses(st *step) {
	for name, amount := range p.state.limited(st.spec.Needs.Uses) {
		p.limits.taken[name] += amount
		p.limits.permitted = nil
	}
}

// recallUnused asks back the leases that have not started, if they hold more than a limit
// that has been lowered, or if they have waited long for a pilot while other tasks wait for what they hold.
func (p *planner) recallUnused(classes []*class) {
	s := p.state
	next := map[*step]patience{}
	for _, c := range classes {
		isOver := slices.ContainsFunc(c.Limits, func(name string) bool { return s.leases.used[name] > s.PoolLimits[name] })
		isInTheWay := slices.ContainsFunc(c.Limits, func(name string) bool { return p.limits.hasOtherWaiter(name, c) })
		if !isOver && !isInTheWay {
			continue
		}
		for _, l := range c.unstarted.Values() {
			st := l.job.stepOf(l.Task)
			length := cmp.Or(p.patience[st].length, firstPatience)
			isLate := p.now.Sub(time.Unix(0, l.Granted)) >= length
			master, _ := p.masters.Get(l.Epoch)
			mayRecall := !l.Recalled && master.hasReportedOn(l)
			if !mayRecall || (!isOver && !isLate) {
				continue
			}
			p.schedule.Recalls = append(p.schedule.Recalls, l.ID)
			p.recalled[l.ID] = true
			if !isOver {
				next[st] = patience{length: min(2*length, maxPatience), lastUntil: p.now.Add(length)}
			}
		}
	}
	maps.DeleteFunc(p.patience, func(st *step, _ patience) bool { return st.counts[ready]+st.counts[leased] == 0 })
	maps.Copy(p.patience, next)
}
