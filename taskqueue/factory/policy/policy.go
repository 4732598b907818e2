// Package policy decides where a factory submits pilots, and which it cancels.
// It is pure: the same snapshots at the same times give the same plans.
package policy

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Site is a place where pilots can be submitted.
type Site struct {
	Name string
	// MaxPilots bounds its queued and running pilots together, and MaxQueued the former.
	// Both are rounded down to whole batch jobs, but not to none.
	MaxPilots, MaxQueued int
	// NoBatchJobs says that its pilots are plain processes, any of which can share a task with nodes.
	NoBatchJobs bool
	// MaxWait is how long a pilot may stay queued; zero for ever.
	MaxWait time.Duration
	// MinWork is how long a new pilot must be expected to stay busy. Zero means
	// five times Pilot.IdleExit, or half of Pilot.Walltime if that is less.
	MinWork time.Duration
	Pilot   Shape
	// OtherProgram says that its pilots run a program that may be of another build than the factory.
	OtherProgram bool
	// WholeMachines says that its pilots offer whatever GPUs their machines have, unless Pilot gives a number.
	WholeMachines bool
	// Settings stands for all else that shapes a submission. When it or Pilot changes, the queued pilots are replaced.
	Settings string
}

// Shape is what is declared of a site's pilots. What is left zero is learnt from them.
type Shape struct {
	Cpus        int           `json:"Cpus"`
	GPUs        int           `json:"GPUs"`
	MemoryBytes int64         `json:"MemoryBytes"`
	DiskBytes   int64         `json:"DiskBytes"`
	Walltime    time.Duration `json:"Walltime"`
	IdleExit    time.Duration `json:"IdleExit"`
	Containers  bool          `json:"Containers"`
	// Nodes, if above one, is how many pilots each batch job has.
	Nodes int `json:"Nodes,omitempty"`
	// Resources are the pilots' own counted things.
	Resources api.Amounts `json:"Resources,omitempty"`
	// Attributes holds ClassAd source, as in api.Pilot.
	Attributes map[string]string `json:"Attributes"`
}

// State is where a batch job stands.
type State string

// A job ends as Clean, Failed or Refused.
const (
	Queued  State = "queued"
	Running State = "running"
	Stuck   State = "stuck"   // the batch system holds it because of an error
	Clean   State = "clean"   // its pilot exited with status 0
	Failed  State = "failed"  // it ended in any other way
	Refused State = "refused" // it could not be submitted
)

// Job is a batch job that the factory submitted.
type Job struct {
	// Tag is unique, and is also the api.Pilot.Tag of its pilot.
	Tag       string
	Site      string
	State     State
	Submitted time.Time
}

// Snapshot is all that the policy is told.
type Snapshot struct {
	Demand []api.Demand
	Pilots []api.PilotStatus
	// Jobs holds every job that has not ended, and each ended one just once.
	Jobs []Job
	// Closed names the sites that cannot be given a pilot now.
	Closed []string
}

// Plan is what to do. The next snapshot must show the jobs that came of it.
type Plan struct {
	Submit   []Submission
	Cancel   []Cancellation
	Unserved []Unserved
}

// Submission asks for more batch jobs at a site.
type Submission struct {
	Site  string
	Count int
}

// Cancellation asks for a job's removal. It is repeated each minute until the job ends.
type Cancellation struct {
	Tag    string
	Reason string
}

// Unserved is a step that no site's pilots can run.
type Unserved struct {
	Job    int64
	Step   string
	Reason string
}

// Policy holds what has been learnt of the sites.
type Policy struct {
	sites    []*site
	byName   map[string]*site
	notes    map[string]*note // by tag
	backlogs map[backlogKey]*backlog
}

// New returns a policy that knows only what is declared. Earlier sites win ties.
func New(sites []Site) *Policy {
	p := &Policy{byName: map[string]*site{}, notes: map[string]*note{}}
	for _, declared := range sites {
		if declared.MinWork == 0 {
			declared.MinWork = 5 * declared.Pilot.IdleExit
			if wall := declared.Pilot.Walltime; wall > 0 {
				declared.MinWork = min(declared.MinWork, wall/2)
			}
		}
		s := &site{Site: declared}
		p.sites = append(p.sites, s)
		p.byName[s.Name] = s
	}
	return p
}

// site is a Site with its record, and with the figures of the round in hand.
type site struct {
	Site
	record
	offers []offer // nil when they must be built again
	// wanted says that work called for pilots here in the last round.
	wanted       bool
	surplusSince time.Time
	round
}

type round struct {
	queued   []Job // oldest first
	starting int   // running, but not yet in the pool
	slow     int   // of those two, the ones submitted more than minOverdue ago
	working  int
	leaving  int // cancelled, but still there
	closed   bool
	// count is the site's pressure: its share of the waiting tasks, measured in pilots.
	// useful is how many pilots would find work if they started now; more than that are not kept queued.
	count, useful float64
	// trial asks for one pilot, to learn whether the site works or what it offers.
	trial bool
	// suits says that some waiting tasks could run here, and submitted that the plan has pilots for the site.
	suits, submitted bool
}

func (r *round) pending() int { return len(r.queued) + r.starting }

// Decide takes in a snapshot. Times must not run backwards.
func (p *Policy) Decide(now time.Time, snapshot Snapshot) Plan {
	var plan Plan
	p.observe(now, snapshot, &plan)
	p.addPressure(now, snapshot, &plan)
	submitted := 0
	for _, s := range p.sites {
		target := ceil(min(s.count/3, float64(s.jobsFor(s.MaxQueued))))
		if s.trial {
			target = max(target, 1)
		}
		s.wanted = s.useful > 0
		p.trim(now, s, max(target, min(ceil(s.useful), s.jobsFor(s.MaxQueued))), &plan)
		if n := min(target-s.pending(), s.room()); n > 0 {
			plan.Submit = append(plan.Submit, Submission{s.Name, n})
			s.submitted = true
			submitted += n
		}
	}
	for _, s := range p.sites {
		s.PassedOver = min(s.PassedOver+submitted, exploreEvery)
	}
	for _, submission := range plan.Submit {
		p.byName[submission.Site].PassedOver = 0
	}
	return plan
}

func (s *site) nodes() int { return max(s.Pilot.Nodes, 1) }

// jobsFor turns a bound on pilots into one on batch jobs, which is what a round counts.
func (s *site) jobsFor(pilots int) int { return max(pilots/s.nodes(), min(pilots, 1)) }

func (s *site) room() int { return s.jobsFor(s.MaxPilots) - s.pending() - s.working - s.leaving }

// trim cancels the youngest of a site's queued pilots. A place in a slow queue is
// worth holding through a gap between two steps, so the surplus must last a while.
func (p *Policy) trim(now time.Time, s *site, keep int, plan *Plan) {
	surplus := min(s.pending()-keep, len(s.queued))
	if surplus <= 0 {
		s.surplusSince = time.Time{}
		return
	}
	s.surplusSince = cmp.Or(s.surplusSince, now)
	if now.Sub(s.surplusSince) < min(s.Pilot.IdleExit/2, now.Sub(s.queued[0].Submitted)/4) {
		return
	}
	for _, job := range slices.Backward(s.queued[len(s.queued)-surplus:]) {
		if p.waitedTooLong(s, now.Sub(job.Submitted)) {
			s.fail(now, job)
		}
		p.cancel(now, job, "it is no longer needed", plan)
	}
}

// waitedTooLong says whether a wait is far beyond a site's usual one, while pilots start elsewhere.
func (p *Policy) waitedTooLong(s *site, waited time.Duration) bool {
	return waited > 3*max(s.Wait, minOverdue) && slices.ContainsFunc(p.sites, func(other *site) bool { return other != s && other.Wait > 0 })
}

// ceil ignores the rounding errors of shares that should add up to a whole.
func ceil(x float64) int {
	if x <= 0 {
		return 0
	}
	return max(int(math.Ceil(x-1e-9)), 1)
}
