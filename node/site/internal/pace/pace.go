// Package pace measures how fast each pilot works through the chunks of a split
// step, so that the queue can cut each pilot's next chunk to its speed.
package pace

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxInterrupted bounds the chunks whose earlier attempts a master remembers.
const maxInterrupted = 1 << 12

// Step is what a master knows of the chunks of one step that are in one class.
type Step struct {
	*measurements
	// waiting counts the chunks that have not started, by the pilot that they were cut for. No count is zero.
	waiting map[api.PilotID]int
}

// measurements are shared by all of a step's classes. A chunk changes class when it is given more memory.
type measurements struct {
	models   map[api.PilotID]*model
	sumRates float64 // of all models
	// interrupted holds, by a chunk's index, the time of the attempts whose work is in its checkpoint.
	interrupted map[int]time.Duration
	// largestUnfinished holds the items of the largest chunk that each pilot with no model has begun in vain.
	largestUnfinished map[api.PilotID]int64
}

// model takes the time of a pilot's chunks to be an overhead plus the items over
// a rate. It is fitted to the pilot's smallest chunk and its latest.
type model struct {
	smallest     int64
	smallestTook time.Duration
	slot         api.Slot
}

// NewStep returns a step of which nothing has been measured.
func NewStep() *Step {
	nothing := &measurements{
		models:            map[api.PilotID]*model{},
		interrupted:       map[int]time.Duration{},
		largestUnfinished: map[api.PilotID]int64{},
	}
	return &Step{measurements: nothing, waiting: map[api.PilotID]int{}}
}

// InAnotherClass returns the same step for another of its classes.
func (s *Step) InAnotherClass() *Step {
	return &Step{measurements: s.measurements, waiting: map[api.PilotID]int{}}
}

// Unfinished takes in an attempt that did not finish its chunk of so many items.
// kept is the time of its work that a checkpoint holds.
func (s *Step) Unfinished(pilot api.PilotID, index int, items int64, kept time.Duration) {
	if s.models[pilot] == nil {
		s.largestUnfinished[pilot] = max(s.largestUnfinished[pilot], items)
	}
	if kept == 0 {
		return
	}
	if len(s.interrupted) >= maxInterrupted {
		clear(s.interrupted)
	}
	s.interrupted[index] += kept
}

// Measure takes in the time that a pilot took to finish a chunk of so many items.
func (s *Step) Measure(pilot api.PilotID, index int, items int64, took time.Duration) {
	if items <= 0 {
		return
	}
	took += s.interrupted[index]
	delete(s.interrupted, index)
	m := s.models[pilot]
	if m == nil {
		m = &model{slot: api.Slot{Pilot: pilot}}
		s.models[pilot] = m
		delete(s.largestUnfinished, pilot)
	}
	if m.smallest == 0 || items < m.smallest || took < m.smallestTook {
		m.smallest = items
		m.smallestTook = took
	}
	s.sumRates -= m.slot.Rate
	switch {
	case items >= 2*m.smallest && took >= m.smallestTook*3/2:
		m.slot.Rate = float64(items-m.smallest) / (took - m.smallestTook).Seconds()
		m.slot.Overhead = max(0, m.smallestTook-time.Duration(float64(m.smallest)/m.slot.Rate*float64(time.Second)))
	case m.slot.Overhead == 0:
		// The two chunks are too alike to tell the overhead from the work. This errs on the slow side.
		m.slot.Rate = float64(items) / took.Seconds()
	}
	m.slot.Last = max(m.slot.Last, items)
	s.sumRates += m.slot.Rate
}

// Forget drops what was measured of a pilot.
func (s *Step) Forget(pilot api.PilotID) {
	delete(s.largestUnfinished, pilot)
	if m := s.models[pilot]; m != nil {
		s.sumRates -= m.slot.Rate
		delete(s.models, pilot)
	}
}

// MeanRate returns the items a second of the mean measured pilot, or zero if there is none.
func (s *Step) MeanRate() float64 {
	if len(s.models) == 0 {
		return 0
	}
	return s.sumRates / float64(len(s.models))
}

// CountWaiting adds to, or takes from, the waiting chunks that were cut for a pilot.
func (s *Step) CountWaiting(pilot api.PilotID, change int) {
	s.waiting[pilot] += change
	if s.waiting[pilot] == 0 {
		delete(s.waiting, pilot)
	}
}

// WaitsFor says whether a chunk that was cut for a pilot waits to start.
func (s *Step) WaitsFor(pilot api.PilotID) bool { return s.waiting[pilot] > 0 }

// AnyWaiting says whether any chunk waits to start.
func (s *Step) AnyWaiting() bool { return len(s.waiting) > 0 }

// FreeSlot is a slot that could start a chunk, with the rank of its pilot's bid.
type FreeSlot struct {
	Pilot api.PilotID
	Rank  float64
}

// Slots asks for a chunk for each free slot that has none waiting for it. The queue may serve only the first
// few, so the best ranks go first: a chunk that is cut for a worse pilot migrates before it has measured that one.
func (s *Step) Slots(free []FreeSlot) (slots []api.Slot) {
	slices.SortStableFunc(free, func(a, b FreeSlot) int { return cmp.Compare(b.Rank, a.Rank) })
	seen := map[api.PilotID]int{}
	for _, offered := range free {
		pilot := offered.Pilot
		seen[pilot]++
		if seen[pilot] <= s.waiting[pilot] {
			continue
		}
		slots = append(slots, s.slotFor(pilot))
	}
	return slots
}

// slotFor takes a pilot that has finished none of its chunks for the slowest, so that they grow all the same.
func (s *Step) slotFor(pilot api.PilotID) api.Slot {
	if m := s.models[pilot]; m != nil {
		return m.slot
	}
	var slot api.Slot
	if items := s.largestUnfinished[pilot]; items > 0 {
		slot = s.SlotForAnyPilot()
		slot.Last = items
	}
	slot.Pilot = pilot
	return slot
}

// SlotForAnyPilot asks for a chunk for whichever pilot is free next, sized for the slowest.
func (s *Step) SlotForAnyPilot() api.Slot {
	var slowest api.Slot
	var largest int64
	for _, m := range s.models {
		largest = max(largest, m.slot.Last)
		order := cmp.Or(cmp.Compare(m.slot.Rate, slowest.Rate), cmp.Compare(m.slot.Pilot, slowest.Pilot))
		if slowest.Pilot == "" || order < 0 {
			slowest = m.slot
		}
	}
	slowest.Pilot = ""
	slowest.Last = largest // the slowest may never run another, and the chunks must grow all the same
	return slowest
}
