package policy

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

type backlogKey struct {
	class                     api.ClassID
	needs                     api.Needs
	requirements, rank, sites string
}

// backlog is the steps whose tasks can take each other's slots.
type backlog struct {
	class *matcher.Class
	split []clause // what clauses returns, once it has been asked
	sites []string
	// barred are the sites to which the queue gives no work for now.
	barred []string

	steps []api.Demand
	ready int
	// idle counts the slots that idle pilots are about to give it.
	idle int
	// idleByJob counts, if its tasks have nodes, the idle pilots of each site and batch job.
	idleByJob map[[2]string]int

	// stalled says that it did not shrink between the last two checks, so that
	// its running tasks are slower than their mean, or new ones keep coming.
	stalled      bool
	checked      time.Time
	checkedReady int
}

func (b *backlog) allows(site string) bool {
	return (len(b.sites) == 0 || slices.Contains(b.sites, site)) && !slices.Contains(b.barred, site)
}

// group sorts the demand into backlogs, oldest first.
func (p *Policy) group(demand []api.Demand) []*backlog {
	var list []*backlog
	earlier := p.backlogs
	p.backlogs = map[backlogKey]*backlog{}
	for _, d := range slices.SortedFunc(slices.Values(demand), func(a, b api.Demand) int {
		return cmp.Or(cmp.Compare(a.Job, b.Job), cmp.Compare(a.Step, b.Step))
	}) {
		if d.Ready <= 0 {
			continue
		}
		key := backlogKey{d.Class.ID, d.Class.Needs, d.Class.Requirements, d.Class.Rank, strings.Join(d.Sites, " ")}
		b := p.backlogs[key]
		if b == nil {
			b = earlier[key]
			if b == nil {
				b = &backlog{class: matcher.Compile(d.Class), sites: d.Sites}
			}
			b.steps = b.steps[:0]
			b.ready = 0
			b.idle = 0
			b.idleByJob = nil
			b.barred = d.Barred
			p.backlogs[key] = b
			list = append(list, b)
		}
		b.steps = append(b.steps, d)
		b.ready += d.Ready
	}
	return list
}

func (b *backlog) checkProgress(now time.Time, every time.Duration) {
	if b.checked.IsZero() || now.Sub(b.checked) >= every {
		b.stalled = !b.checked.IsZero() && b.ready >= b.checkedReady
		b.checked = now
		b.checkedReady = b.ready
	}
}

// shareIdle gives each idle pilot to the first backlog that it can serve. A pilot
// that runs anything counts as full: the queue does not know what it has left.
func shareIdle(now time.Time, pilots []api.PilotStatus, backlogs []*backlog) {
	for i := range pilots {
		pilot := &pilots[i]
		getsNoTasks := pilot.Draining || pilot.Banned || pilot.AsideUntil.After(now)
		if pilot.Running > 0 || getsNoTasks {
			continue
		}
		var offered matcher.Bidder
		for _, b := range backlogs {
			if b.idle >= b.ready || !b.allows(pilot.Site) {
				continue
			}
			if offered.Ad == nil {
				offered = *matcher.Describe(&pilot.Pilot)
			}
			if offered.Bid(b.class, now, 0).Verdict == matcher.Accepts {
				b.addIdle(pilot, &offered)
				break
			}
		}
	}
}

func (b *backlog) addIdle(pilot *api.PilotStatus, offered *matcher.Bidder) {
	needs := b.class.Needs
	if needs.Nodes == 0 {
		b.idle += offered.Slots(b.class)
		return
	}
	if b.idleByJob == nil {
		b.idleByJob = map[[2]string]int{}
	}
	job := [2]string{pilot.Site, pilot.Attributes[api.BatchJobAttribute]}
	b.idleByJob[job]++
	if b.idleByJob[job]%needs.Nodes == 0 {
		b.idle++
	}
}

// staying returns the part of the next span for which the busy slots will last, on average.
func staying(now time.Time, pilots []api.PilotStatus, span time.Duration) float64 {
	var all, left float64
	for i := range pilots {
		pilot := &pilots[i]
		running := float64(pilot.Running)
		all += running
		if pilot.Draining {
			continue
		}
		switch {
		case pilot.Ends.IsZero() || pilot.Ends.Sub(now) >= span:
			left += running
		case pilot.Ends.After(now):
			left += running * float64(pilot.Ends.Sub(now)) / float64(span)
		}
	}
	if all == 0 {
		return 1
	}
	return left / all
}

// shortfall predicts how many slots that arrive after wait would each find minWork
// of work, given that the slots now busy go on taking tasks for the part stay of the time.
func (b *backlog) shortfall(wait, minWork time.Duration, stay float64) float64 {
	slots := -float64(b.idle)
	for _, d := range b.steps {
		if d.RunTime <= 0 {
			slots += float64(d.Ready)
			continue
		}
		busy := float64(d.Running) * stay
		if b.stalled {
			busy = 0
		}
		turns := max(float64(minWork)/float64(d.RunTime), 1)
		taken := busy * (float64(wait)/float64(d.RunTime) + turns - 1)
		// A step that runs out of tasks frees its slots for the others.
		slots += max((float64(d.Ready)-taken)/turns, -busy)
	}
	return max(slots, 0)
}
