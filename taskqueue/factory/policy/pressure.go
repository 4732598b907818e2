package policy

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

const (
	// minOverdue is the least wait after which a pilot is no longer relied on.
	minOverdue = time.Minute
	// leastRankWeight is the weight of the site that a class ranks lowest; its favourite has 1.
	leastRankWeight = 0.25
	maxReasons      = 8
)

// claim is a site's claim to a backlog.
type claim struct {
	fit
	worth  float64 // the backlog, in this site's batch jobs
	weight float64
}

// addPressure turns the demand into pressure on each site.
func (p *Policy) addPressure(now time.Time, snapshot Snapshot, plan *Plan) {
	backlogs := p.group(snapshot.Demand)
	if len(backlogs) == 0 {
		return
	}
	shareIdle(now, snapshot.Pilots, backlogs)
	stay := make(map[*site]float64, len(p.sites))
	for _, s := range p.sites {
		stay[s] = staying(now, snapshot.Pilots, s.Wait+s.MinWork)
	}
	for _, b := range backlogs {
		var fits []fit
		for _, s := range p.sites {
			if f := s.match(now, b); f.slots > 0 || f.maybe {
				s.suits = true
				fits = append(fits, f)
			}
		}
		if len(fits) == 0 {
			p.explain(now, b, plan)
			continue
		}
		b.checkProgress(now, slices.MinFunc(fits, func(a, b fit) int { return cmp.Compare(a.MinWork, b.MinWork) }).MinWork)
		spread(now, claims(now, b, fits, stay))
	}
}

// claims returns the sound sites that could bring a backlog a pilot in time. It asks for trials of the others.
func claims(now time.Time, b *backlog, fits []fit, stay map[*site]float64) []claim {
	sound := false // some site that works can run the backlog
	sitesWithPending := 0
	lowest := fits[0].rank
	highest := fits[0].rank
	for _, f := range fits {
		if f.slots > 0 && !f.failing() && !f.closed {
			sound = true
		}
		lowest = min(lowest, f.rank)
		highest = max(highest, f.rank)
		if f.pending() > 0 {
			sitesWithPending++
		}
	}
	var list []claim
	for _, f := range fits {
		worth := func(wait time.Duration) float64 {
			return b.shortfall(wait, f.MinWork, stay[f.site]) / cmp.Or(f.slots, 1)
		}
		f.useful += worth(0) / float64(max(sitesWithPending, 1))
		c := claim{fit: f, worth: worth(f.Wait)}
		sinceFailure := now.Sub(f.FailedAt)
		unavailable := f.closed || sinceFailure < f.backOff() || f.room()+f.pending() <= 0
		if worth(0) == 0 || unavailable {
			continue
		}
		if f.maybe && !f.failing() {
			f.trial = true
			continue
		}
		if f.PassedOver >= exploreEvery {
			f.trial = true
		}
		if f.failing() {
			if !sound || sinceFailure >= unneededBackOffFactor*f.backOff() {
				f.trial = true
			}
			continue
		}
		if c.worth > 0 {
			c.weight = leastWeight + (1-leastWeight)*f.fitness()
			if highest > lowest {
				c.weight *= leastRankWeight + (1-leastRankWeight)*(f.rank-lowest)/(highest-lowest)
			}
			list = append(list, c)
		}
	}
	return list
}

// spread shares a backlog among sites by weight, which is 1/n each among equals.
// Each site rounds its share up, so the backlog goes to no more sites than it
// has pilots' worth of tasks: one task must not draw a pilot at each of ten.
func spread(now time.Time, list []claim) {
	// Pilots on their way come first, so that the choice is steady. Then comes the most work for the wait.
	slices.SortStableFunc(list, func(a, b claim) int {
		return cmp.Or(cmp.Compare(min(b.pending(), 1), min(a.pending(), 1)), cmp.Compare(b.merit(), a.merit()))
	})
	var chosen []claim
	var covered, total float64
	for _, c := range list {
		if c.overdue(now) {
			continue
		}
		chosen = append(chosen, c)
		total += c.weight
		covered += 1 / c.worth
		if covered >= 1-1e-9 {
			break
		}
	}
	// A site whose pilots are late keeps its pressure, but takes none from the others.
	for _, c := range list {
		if c.overdue(now) {
			c.count += c.worth * c.weight / sum(list)
		}
	}
	for _, c := range chosen {
		c.count += c.worth * c.weight / total
	}
}

func sum(list []claim) (weight float64) {
	for _, c := range list {
		weight += c.weight
	}
	return weight
}

func (c claim) merit() float64 { return c.weight / (c.Wait + c.MinWork + time.Second).Seconds() }

func (s *site) overdue(now time.Time) bool {
	return len(s.queued) > 0 && now.Sub(s.queued[0].Submitted) > max(2*s.Wait, minOverdue)
}

func (p *Policy) explain(now time.Time, b *backlog, plan *Plan) {
	if slices.ContainsFunc(p.sites, func(s *site) bool { return slices.Contains(b.barred, s.Name) }) {
		return // a barred site might serve it
	}
	var reasons []string
	for _, s := range p.sites {
		if b.allows(s.Name) && len(reasons) < maxReasons {
			reasons = append(reasons, "at "+s.Name+", "+cmp.Or(s.lacks(now, b), "its pilots do not meet the requirements"))
		}
	}
	reason := cmp.Or(strings.Join(reasons, "; "), "it may run only at "+strings.Join(b.sites, ", ")+", which the factory does not supply")
	for _, d := range b.steps {
		plan.Unserved = append(plan.Unserved, Unserved{d.Job, d.Step, reason})
	}
}
