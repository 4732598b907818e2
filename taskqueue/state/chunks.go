package state

import (
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// A pilot's first chunk is 1/firstCut of a slot's fair part: too small to matter
	// however slow the pilot is. Once others have been measured, it is 1/finestCut of their chunks. Each later one is at most maxGrowth times its last.
	firstCut  = 4096
	maxGrowth = 8
	// Toward the end a chunk takes half of the time left, but not under 1/finestCut
	// of the target or of the whole step's time, nor under its own overhead.
	finestCut = 64
	// A step shorter than this gains less from finer chunks than they cost.
	shortestStep = 10 * time.Second

	// A straggler has run stragglerFactor times as long as its like, and at least minStraggle.
	stragglerFactor = 1.5
	minStraggle     = time.Second
	stragglersEvery = 500 * time.Millisecond
)

// chunkSize cuts for a slot, with so many items left and the pool doing so many a second.
func chunkSize(slot api.Slot, split *api.Split, left int64, poolRate float64, slots int) int64 {
	if slot.Last == 0 || !(slot.Rate > 0) {
		return max(1, int64(max(float64(left)/firstCut, min(float64(left), poolRate*split.Target.Seconds())/finestCut))/int64(max(slots, 1)))
	}
	overhead := slot.Overhead.Seconds()
	target := split.Target.Seconds()
	poolRate = max(poolRate, slot.Rate)
	work := min(target-overhead, float64(left)/poolRate/2)
	work = max(work, overhead, min(target, max(shortestStep.Seconds(), float64(split.Over.Last-split.Over.First)/poolRate))/finestCut)
	return max(1, int64(min(slot.Rate*work, maxGrowth*float64(slot.Last), float64(left))))
}

// cutChunks grants each slot of a demand a chunk.
func (p *planner) cutChunks(d demand, all []demand) {
	c, ok := p.state.classes.Get(d.Classes[0])
	if !ok || c.Split == "" {
		return
	}
	poolRate := 0.0
	for _, other := range all {
		if other.Classes[0] == c.ID {
			poolRate += other.Rate
		}
	}
	var buckets []*bucket
	var left int64
	c.eachBucket(func(l *bucket) bool {
		foreign := l.Home != d.tenure.Site && p.state.siteTenures[l.Home] != nil
		if p.eligible(l, d.tenure.Site) && (!foreign || p.mayTake(l, true)) {
			buckets = append(buckets, l)
			l.tasks.Scan(func(task int32) bool { left += p.uncut(l.step.job, task); return true })
		}
		return true
	})
	slices.SortStableFunc(buckets, compareBuckets)
	for _, l := range buckets {
		j := l.step.job
		// Chunks that have come back go first, or each return would leave one more fragment.
		l.tasks.Reverse(func(task int32) bool {
			for len(d.Slots) > 0 && p.uncut(j, task) > 0 && !p.state.keepsAway(j.records[task], d.tenure, p.now) && p.mayGrantStep(l.step) && p.mayGrantTask(j, task) {
				items := p.uncut(j, task)
				if j.divisible(task) {
					items = min(items, chunkSize(d.Slots[0], l.step.spec.Split, left, poolRate, p.state.cpus/c.Needs.Cpus))
				}
				p.cuts[taskRef{j, task}] += items
				p.add(d, l.step, grant{Task: task, Items: items, For: d.Slots[0].Pilot})
				d.Slots = d.Slots[1:]
				d.Idle = d.Idle - 1
				left = left - items
			}
			return len(d.Slots) > 0
		})
	}
}

func (p *planner) uncut(j *job, task int32) int64 {
	return j.child(task).items() - p.cuts[taskRef{j, task}]
}

// backUp gives idle pilots second attempts of the tasks that hold up the end of a step.
func (p *planner) backUp(d demand) {
	for _, id := range d.Classes {
		c, ok := p.state.classes.Get(id)
		for i := 0; ok && i < len(c.backedUp) && d.Idle > 0; i++ {
			st := c.backedUp[i]
			if st.counts[running] == 0 || st.counts[ready]+st.counts[leased] > 0 || st.MeanRunTime == 0 {
				continue
			}
			j := st.job
			usual := max(minStraggle, time.Duration(stragglerFactor*float64(st.MeanRunTime)))
			for _, task := range slices.Sorted(maps.Keys(j.leases)) {
				l := j.leases[task]
				r := j.records[task]
				if d.Idle > 0 && l.class == c && j.stepOf(task) == st && j.phases[task] == running && p.now.Sub(time.Unix(0, l.Started)) > usual &&
					j.backups[task] == nil && !j.onHold(task) && (r == nil || !r.BackedUp) && !p.taken[taskRef{j, task}] && l.Place.mayMove(st, d.tenure.Site) &&
					(l.tenure != d.tenure || d.tenure.members.Len() > 1) {
					p.add(d, st, grant{Task: task, Backup: true})
					d.Idle--
				}
			}
		}
	}
}
