package state

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file chooses the classes that a master knows. Only its pilots can tell whether they
// can run a class, and they have room for only so many. When there are more, those of the
// user who has the most are parked: the master forgets them until they are offered again.

const (
	// maxSiteClasses bounds the weight of the classes that one master knows.
	maxSiteClasses = 1 << 14
	// If no class can be parked, since all have leases, each user still gets leastWeight, up to twice that bound.
	leastWeight = 64
	// classBytes is how much text adds one to a class's weight.
	classBytes = 1024
	// A parked class takes another's place no sooner than after parkTime, and
	// no more than one answer's worth of them do so in each rotateEvery.
	parkTime    = 30 * time.Second
	rotateEvery = time.Second
	// With more than manyClasses, a search that finds nothing is followed by a pause of searchPause for each.
	manyClasses = 1024
	searchPause = 2 * time.Microsecond
)

// parking is what the leader remembers of the classes that it has taken from one master.
type parking struct {
	since map[api.ClassID]time.Time
	// last is the parked class that was last offered. They take turns in the order of their ids.
	last                     api.ClassID
	nextRotation, nextSearch time.Time
}

// weight is the room that a class takes at a master, and in its messages.
func (c *class) weight() int {
	size := len(c.Requirements) + len(c.Rank) + len(c.RequireGPUs) + len(c.Dir) + len(c.Needs.Uses)
	for name, source := range c.Attributes {
		size += len(name) + len(source)
	}
	return min(1+size/classBytes, maxSiteClasses/4)
}

// offers returns classes that the master does not know and whose tasks its site may run now,
// and those that it is to forget in order to make room for them.
func (l *Leader) offers(master *masterState) (offered []api.Class, parked []api.ClassID) {
	p := &master.parking
	if l.now.Before(p.nextSearch) {
		return nil, nil
	}
	if candidates := l.candidates(master); len(candidates) > 0 {
		offered, parked = l.makeRoom(master, candidates)
	}
	if count := l.state.classes.byID.Len(); len(offered) == 0 && count > manyClasses {
		p.nextSearch = l.now.Add(time.Duration(count) * searchPause)
	}
	return offered, parked
}

// candidates returns one answer's worth of the classes that a master lacks. Those that it has never had come first.
func (l *Leader) candidates(master *masterState) []*class {
	s := l.state
	p := &master.parking
	level := s.sites.masterLevel(master.tenure)
	var unseen, nextParked, earlierParked []*class
	s.classes.byID.Scan(func(id api.ClassID, c *class) bool {
		if master.known[id] || c.level > level {
			return true
		}
		_, isParked := p.since[id]
		switch {
		case !l.offered(c, master.tenure.Site):
			delete(p.since, id)
		case !isParked:
			unseen = append(unseen, c)
		case id > p.last:
			nextParked = append(nextParked, c)
		default:
			earlierParked = append(earlierParked, c)
		}
		return true
	})
	if len(p.since) > s.classes.byID.Len() {
		maps.DeleteFunc(p.since, func(id api.ClassID, _ time.Time) bool {
			_, exists := s.classes.byID.Get(id)
			return !exists
		})
	}
	if len(unseen) > maxClassesPerAnswer {
		byJob := takeTurns(unseen, (*class).firstJob)
		return takeTurns(byJob, func(c *class) string { return c.Owner })[:maxClassesPerAnswer]
	}
	all := slices.Concat(unseen, nextParked, earlierParked)
	return all[:min(len(all), maxClassesPerAnswer)]
}

// firstJob returns a job that has ready tasks of the class, or zero.
func (c *class) firstJob() int64 {
	for b := range c.allBuckets() {
		return b.step.job.ID
	}
	return 0
}

// takeTurns returns the first class of each group, then the second of each, and so on for as many as one answer holds.
func takeTurns[K comparable](classes []*class, groupOf func(*class) K) []*class {
	rounds := make([][]*class, maxClassesPerAnswer)
	taken := map[K]int{}
	for _, c := range classes {
		group := groupOf(c)
		if round := taken[group]; round < len(rounds) {
			rounds[round] = append(rounds[round], c)
			taken[group]++
		}
	}
	return slices.Concat(rounds...)
}

// makeRoom offers as many of the candidates as there is room for, or as room can be made for.
func (l *Leader) makeRoom(master *masterState, candidates []*class) (offered []api.Class, parked []api.ClassID) {
	p := &master.parking
	room := maxSiteClasses
	weights := map[string]int{} // by owner
	for id := range master.known {
		if c, ok := l.state.classes.byID.Get(id); ok {
			room -= c.weight()
			weights[c.Owner] += c.weight()
		}
	}
	mayRotate := !l.now.Before(p.nextRotation)
	var spare map[string][]*class
	for _, c := range candidates {
		since, isParked := p.since[c.ID]
		if room < c.weight() && isParked {
			if !mayRotate || l.now.Sub(since) < parkTime {
				break
			}
			p.nextRotation = l.now.Add(rotateEvery)
		}
		for room < c.weight() {
			if spare == nil {
				spare = l.parkable(master)
			}
			owner, found := heaviestOwner(weights, spare, weights[c.Owner])
			if !found {
				break
			}
			other := spare[owner][0]
			spare[owner] = spare[owner][1:]
			room += other.weight()
			weights[owner] -= other.weight()
			parked = append(parked, other.ID)
			p.park(other.ID, l.now)
		}
		hasLittle := weights[c.Owner]+c.weight() <= leastWeight && room > -maxSiteClasses
		if room < c.weight() && !hasLittle {
			continue
		}
		room -= c.weight()
		weights[c.Owner] += c.weight()
		offered = append(offered, c.Class)
		if isParked {
			p.last = c.ID
		}
	}
	return offered, parked
}

func (p *parking) park(id api.ClassID, now time.Time) {
	if p.since == nil {
		p.since = map[api.ClassID]time.Time{}
	}
	p.since[id] = now
}

// heaviestOwner returns the user whose classes weigh the most, of those who have one to spare and no less than least.
func heaviestOwner(weights map[string]int, spare map[string][]*class, least int) (heaviest string, found bool) {
	for owner, classes := range spare {
		if len(classes) == 0 || weights[owner] < least {
			continue
		}
		if !found || cmp.Or(cmp.Compare(weights[owner], weights[heaviest]), cmp.Compare(owner, heaviest)) > 0 {
			heaviest = owner
			found = true
		}
	}
	return heaviest, found
}

// parkable lists, by owner, the classes that a master can forget. First come those that its pilots
// decline, and then those that compete with the most others for the same slots.
func (l *Leader) parkable(master *masterState) map[string][]*class {
	var ids []api.ClassID
	for id, since := range master.declinedSince {
		if l.now.Sub(since) >= refusalTime {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	wants := slices.Clone(master.wants)
	slices.SortStableFunc(wants, func(a, b want) int { return cmp.Compare(len(b.Classes), len(a.Classes)) })
	for _, w := range wants {
		ids = append(ids, w.Classes[min(len(w.Classes), 1):]...) // one stays to fill those slots
	}
	leased := map[*class]bool{}
	for _, lease := range master.tenure.leases.Values() {
		leased[lease.class] = true
	}
	spare := map[string][]*class{}
	for _, id := range ids {
		if c, ok := l.state.classes.byID.Get(id); ok && !leased[c] {
			spare[c.Owner] = append(spare[c.Owner], c)
		}
	}
	return spare
}

// offered says whether a site could run any task of a class now.
func (l *Leader) offered(c *class, site string) bool {
	for b := range c.allBuckets() {
		if b.eligible(site, l.now) {
			return true
		}
	}
	return c.wantedElsewhere(site)
}

// behindOwnClasses says that a user has so many classes that some may be parked, if that is so.
func (s *State) behindOwnClasses(owner string) *api.Behind {
	var all, own int
	s.classes.byID.Scan(func(_ api.ClassID, c *class) bool {
		if c.buckets.Len() > 0 {
			all += c.weight()
		}
		if c.buckets.Len() > 0 && c.Owner == owner {
			own += c.weight()
		}
		return true
	})
	if all <= maxSiteClasses || own <= maxSiteClasses/max(len(s.shares), 1) {
		return nil
	}
	return &api.Behind{Cause: api.CauseBusy, Detail: "the ready steps of " + owner + " have more different needs and requirements " +
		"than a site considers at once, so they take turns: give steps the same needs, or cancel those that cannot run"}
}
