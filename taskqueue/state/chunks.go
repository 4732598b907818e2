package state

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// A pilot's first chunk is 1/firstCut of a slot's fair part: too small to matter however
	// slow the pilot is. Once others have been measured, it is 1/finestCut of their chunks.
	firstCut = 4096
	// Each later chunk is at most maxGrowth times the pilot's last.
	maxGrowth = 8
	// Toward the end a chunk takes half of the time left, but not under 1/finestCut
	// of the target or of the whole step's time, nor under its own overhead.
	finestCut = 64
	// A step shorter than this gains less from finer chunks than they cost.
	shortestStep = 10 * time.Second
	// No chunk is cut while as many as the pool has cores, and at least minReturnedChunks, wait with new needs.
	minReturnedChunks = 16
)

// chunkSize returns the items to cut for one of so many slots, with so many left and the pool doing so many a second.
func chunkSize(slot api.Slot, step *api.Step, left int64, poolRate float64, slots int) int64 {
	if step.MaxRunning > 0 && step.MaxRunning < slots {
		poolRate *= float64(step.MaxRunning) / float64(slots)
		slots = step.MaxRunning
	}
	split := step.Split
	target := split.Target.Seconds()
	measured := slot.Last != 0 && slot.Rate > 0
	if !measured {
		othersChunks := min(float64(left), poolRate*target)
		forAllSlots := max(float64(left)/firstCut, othersChunks/finestCut)
		return max(1, int64(forAllSlots)/int64(max(slots, 1)))
	}
	overhead := slot.Overhead.Seconds()
	poolRate = max(poolRate, slot.Rate)
	secondsLeft := float64(left) / poolRate
	stepSeconds := max(shortestStep.Seconds(), float64(split.Over.Last-split.Over.First)/poolRate)
	seconds := min(target-overhead, secondsLeft/2)
	seconds = max(seconds, overhead, min(target, stepSeconds)/finestCut)
	items := min(slot.Rate*seconds, maxGrowth*float64(slot.Last), float64(left))
	return max(1, int64(items))
}

// cutChunks grants each slot of a demand a chunk.
func (p *planner) cutChunks(d demand, all []demand) {
	c, ok := p.state.classes.byID.Get(d.Classes[0])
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
	for b := range c.allBuckets() {
		if b.eligible(d.tenure.Site, p.now) && p.mayTakeFromHome(b, d.tenure.Site, true) {
			buckets = append(buckets, b)
			for task := range b.tasks.From(0) {
				left += p.itemsLeft(b.step.job, task)
			}
		}
	}
	slices.SortStableFunc(buckets, compareBuckets)
	for _, b := range buckets {
		if b.step.class == c && b.step.readyWithOwnNeeds() >= max(p.state.sites.cpus, minReturnedChunks) {
			return // new chunks would only take the room that those wait for
		}
		j := b.step.job
		// Chunks that have come back go first, or each return would leave one more fragment.
		for task := range b.tasks.Backward() {
			for len(d.Slots) > 0 && p.mayCut(b.step, task, d.tenure) {
				slot := d.Slots[0]
				items := p.itemsLeft(j, task)
				if isWorthCutting(j.record(task)) {
					items = min(items, chunkSize(slot, b.step.spec, left, poolRate, p.state.sites.cpus/c.Needs.Cpus))
				}
				p.itemsCut[taskRef{j, task}] += items
				p.add(d, b.step, grant{Task: task, Items: items, For: slot.Pilot})
				d.Slots = d.Slots[1:]
				d.Idle--
				left -= items
			}
			if len(d.Slots) == 0 {
				return
			}
		}
	}
}

// hasOwnNeeds says whether a demand is for chunks that have come back with new needs. They go before
// new chunks, which under max_running would otherwise all be begun before one is finished and measured.
func (p *planner) hasOwnNeeds(d demand) bool {
	c, ok := p.state.classes.byID.Get(d.Classes[0])
	if !ok {
		return false
	}
	for b := range c.allBuckets() {
		if b.step.class != c {
			return true
		}
	}
	return false
}

// readyWithOwnNeeds counts a step's ready tasks whose needs have changed.
func (st *step) readyWithOwnNeeds() (count int) {
	for _, variant := range st.variants {
		if variant == st.class {
			continue
		}
		for b := range variant.allBuckets() {
			count += b.tasks.Len()
		}
	}
	return count
}

// isWorthCutting says whether a chunk may be cut with no loss. Only the front
// of a chunk keeps its record, so the rest would lose the needs that it has learnt.
func isWorthCutting(r *record) bool {
	return r.divisible() && (r == nil || r.Needs == nil)
}

// mayCut says whether a tenure may get any more of a ready chunk.
func (p *planner) mayCut(st *step, task int32, t *tenure) bool {
	j := st.job
	if p.itemsLeft(j, task) <= 0 || p.keepsAway(j.record(task), t) {
		return false
	}
	return p.mayGrantStep(st) && p.mayGrantTask(j, task)
}

// itemsLeft counts the items of a ready chunk that this command has not cut off yet.
func (p *planner) itemsLeft(j *job, task int32) int64 {
	return j.child(task).items() - p.itemsCut[taskRef{j, task}]
}
