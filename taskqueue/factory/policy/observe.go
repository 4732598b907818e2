package policy

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// joinTimeout is how long a job may run before its pilot shows in the pool.
	joinTimeout = 20 * time.Minute
	cancelAgain = time.Minute
)

// note is what earlier snapshots showed of a job.
type note struct {
	Started   time.Time `json:"started,omitzero"`
	Joined    bool      `json:"joined,omitempty"`
	Worked    bool      `json:"worked,omitempty"`
	Cancelled time.Time `json:"cancelled,omitzero"`
	Reason    string    `json:"reason,omitempty"`
	// Outdated says that the job was submitted with earlier settings, so that it shows nothing of the present ones.
	Outdated bool `json:"outdated,omitempty"`
	// mostPilots is the most of its pilots that were in the pool at once.
	mostPilots int
}

// observe counts each site's jobs, learns from those that changed, and cancels those that will come to nothing.
func (p *Policy) observe(now time.Time, snapshot Snapshot, plan *Plan) {
	for _, s := range p.sites {
		s.round = round{closed: slices.Contains(snapshot.Closed, s.Name)}
		s.dropOldRecords(now)
	}
	pilots := make(map[string]*api.PilotStatus, len(snapshot.Pilots))
	counts := make(map[string]int, len(snapshot.Pilots))
	for i := range snapshot.Pilots {
		// The busiest of a job's pilots stands for them all.
		pilot := &snapshot.Pilots[i]
		counts[pilot.Tag]++
		if other := pilots[pilot.Tag]; other == nil || pilot.Running >= other.Running {
			pilots[pilot.Tag] = pilot
		}
	}
	jobs := slices.SortedFunc(slices.Values(snapshot.Jobs), func(a, b Job) int {
		return cmp.Or(a.Submitted.Compare(b.Submitted), cmp.Compare(a.Tag, b.Tag))
	})
	earlier := p.notes
	p.notes = make(map[string]*note, len(jobs))
	for _, job := range jobs {
		s := p.byName[job.Site]
		n := earlier[job.Tag]
		if s == nil {
			continue
		}
		if n == nil {
			n = &note{}
		}
		if s.Changed {
			n.Outdated = true
		}
		if pilot := pilots[job.Tag]; pilot != nil {
			s.notePilot(now, job, n, pilot)
			n.mostPilots = max(n.mostPilots, counts[job.Tag])
		}
		switch job.State {
		case Clean, Failed, Refused:
			s.end(now, job, n)
		default:
			p.notes[job.Tag] = n
			p.countOrCancel(now, s, job, plan)
		}
	}
	for _, s := range p.sites {
		s.Changed = false
	}
}

// Outdated says whether a job that has not ended was submitted with earlier settings of its site.
func (p *Policy) Outdated(job Job) bool {
	if s := p.byName[job.Site]; s != nil && s.Changed {
		return true
	}
	n := p.notes[job.Tag]
	return n != nil && n.Outdated
}

func (s *site) notePilot(now time.Time, job Job, n *note, pilot *api.PilotStatus) {
	if n.Outdated {
		n.Joined = true
		return
	}
	if !n.Joined {
		n.Joined = true
		s.addSample(now, job, pilot)
	}
	if !n.Worked && pilot.Running > 0 {
		n.Worked = true
		s.Failures = 0
	}
}

func (s *site) end(now time.Time, job Job, n *note) {
	if !n.Cancelled.IsZero() {
		return // its outcome was settled when it was cancelled
	}
	if n.Outdated {
		return
	}
	switch {
	case n.Worked:
		s.addOutcome(now, job.State == Clean)
	case job.State == Clean && !s.wanted:
		s.addOutcome(now, true)
	default:
		// A pilot that leaves without work while work waits for it is no better than a dead one.
		s.fail(now, job)
	}
}

func (p *Policy) countOrCancel(now time.Time, s *site, job Job, plan *Plan) {
	n := p.notes[job.Tag]
	if job.State == Running {
		n.Started = cmp.Or(n.Started, now)
	} else {
		n.Started = time.Time{}
	}
	slow := 0
	if now.Sub(job.Submitted) > minOverdue {
		slow = 1
	}
	giveUp := func(reason string) {
		s.fail(now, job)
		s.leaving++
		p.cancel(now, job, reason, plan)
	}
	switch {
	case !n.Cancelled.IsZero():
		s.leaving++
		if now.Sub(n.Cancelled) >= cancelAgain {
			p.cancel(now, job, n.Reason, plan)
		}
	case n.Outdated && !n.Joined && job.State != Running:
		s.leaving++
		p.cancel(now, job, "the site's settings have changed", plan)
	case job.State == Stuck:
		giveUp("the batch system cannot run it")
	case n.Joined && s.awaitsMorePilots(now, n):
		s.starting++
	case n.Joined:
		s.working++
	case job.State == Running && now.Sub(n.Started) > joinTimeout:
		giveUp("it has run for " + joinTimeout.String() + " without joining the pool")
	case job.State == Running:
		s.starting++
		s.slow += slow
	case s.MaxWait > 0 && now.Sub(job.Submitted) > s.MaxWait:
		giveUp("it has waited for more than " + s.MaxWait.String())
	default:
		s.queued = append(s.queued, job)
		s.slow += slow
	}
}

// awaitsMorePilots says whether some of a job's pilots have joined, and the others can be expected shortly.
func (s *site) awaitsMorePilots(now time.Time, n *note) bool {
	if s.nodes() == 1 || n.Outdated {
		return false
	}
	return n.mostPilots < s.nodes() && now.Sub(n.Started) < minOverdue
}

func (p *Policy) cancel(now time.Time, job Job, reason string, plan *Plan) {
	p.notes[job.Tag].Cancelled = now
	p.notes[job.Tag].Reason = reason
	plan.Cancel = append(plan.Cancel, Cancellation{job.Tag, reason})
}
