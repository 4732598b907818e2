package policy

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// Fitness is taken over at most maxOutcomes pilots that ended within window.
	window      = 6 * time.Hour
	maxOutcomes = 100
	// leastWeight is the weight of a site with no fitness at all; a perfect one has 1.
	leastWeight = 0.05
	// exploreEvery is how many pilots may go elsewhere before a site is tried again.
	exploreEvery = 50

	firstBackOff = 2 * time.Second
	maxBackOff   = 5 * time.Minute
	// The factory backs off from a failing site this many times as long when a sound one can do the work.
	unneededBackOffFactor = 24

	// A site is known by its latest pilots on maxSamples hosts, for sampleLife.
	maxSamples = 16
	sampleLife = 24 * time.Hour
)

// record is what a site's past pilots showed.
type record struct {
	Outcomes []outcome `json:"outcomes,omitempty"`
	// Failures counts the waves of pilots that failed since one last worked.
	Failures int       `json:"failures,omitempty"`
	FailedAt time.Time `json:"failed_at,omitzero"`
	// Wait is the moving mean of the time from submission to joining; zero if unknown.
	Wait time.Duration `json:"wait_ns,omitempty"`
	// PassedOver counts the pilots submitted elsewhere since its last, up to exploreEvery.
	PassedOver int      `json:"passed_over,omitempty"`
	Samples    []sample `json:"samples,omitempty"`
	// Changed says that the site has new settings, and that its jobs have yet to be marked as outdated.
	Changed bool `json:"changed,omitempty"`
}

type outcome struct {
	At    time.Time `json:"at"`
	Clean bool      `json:"clean"`
}

type sample struct {
	At    time.Time     `json:"at"`
	Pilot api.Pilot     `json:"pilot"`
	Life  time.Duration `json:"life_ns,omitempty"`
	// recent says that the pilot joined in this run of the factory. Its program may be replaced between runs.
	recent bool
}

func (s *site) addOutcome(now time.Time, clean bool) {
	s.Outcomes = append(s.Outcomes, outcome{now, clean})
	s.Outcomes = s.Outcomes[max(len(s.Outcomes)-maxOutcomes, 0):]
}

func (s *site) fail(now time.Time, job Job) {
	s.addOutcome(now, false)
	// Pilots submitted before the last failure say nothing new.
	if s.Failures == 0 || !job.Submitted.Before(s.FailedAt) {
		s.Failures++
		s.FailedAt = now
	}
}

func (s *site) addSample(now time.Time, job Job, pilot *api.PilotStatus) {
	wait := max(now.Sub(job.Submitted), time.Millisecond)
	// The queue's own time of joining is right also after the factory was away, unless the clocks disagree.
	if exact := pilot.Joined.Sub(job.Submitted); exact > 0 {
		wait = min(wait, exact)
	}
	if s.Wait > 0 {
		wait = (3*s.Wait + wait) / 4
	}
	s.Wait = wait

	latest := sample{At: now, Pilot: pilot.Pilot, recent: true}
	latest.Pilot.Addrs = nil
	if !pilot.Ends.IsZero() && !pilot.Joined.IsZero() {
		latest.Life = max(pilot.Ends.Sub(pilot.Joined), 1)
	}
	s.Samples = append(slices.DeleteFunc(s.Samples, func(old sample) bool { return old.Pilot.Host == pilot.Host }), latest)
	s.Samples = s.Samples[max(len(s.Samples)-maxSamples, 0):]
	s.offers = nil
}

func (s *site) dropOldRecords(now time.Time) {
	for len(s.Outcomes) > 0 && now.Sub(s.Outcomes[0].At) > window {
		s.Outcomes = s.Outcomes[1:]
	}
	for len(s.Samples) > 0 && now.Sub(s.Samples[0].At) > sampleLife {
		s.Samples = s.Samples[1:]
		s.offers = nil
	}
}

// fitness is (running + cleanly finished) / submitted. It leaves out the pilots that have
// had no time to start, and adds a good one, so that a new site starts at 1.
func (s *site) fitness() float64 {
	good := 1 + s.working
	for _, o := range s.Outcomes {
		if o.Clean {
			good++
		}
	}
	return float64(good) / float64(1+s.working+s.slow+len(s.Outcomes))
}

// failing says whether a site is to get only one pilot at a time. One bad node does not make a good site fail.
func (s *site) failing() bool { return s.Failures > 1 || (s.Failures == 1 && s.fitness() <= 0.5) }

// backOff is how long after its last failure a site gets no pilot.
func (s *site) backOff() time.Duration {
	if s.Failures == 0 {
		return 0
	}
	return backoff.Doubling{First: firstBackOff, Max: maxBackOff}.Delay(s.Failures - 1)
}

// stored is the part of a policy that outlives its process.
type stored struct {
	Sites map[string]storedSite `json:"sites"`
	Notes map[string]note       `json:"jobs"`
}

type storedSite struct {
	record
	Shape    string `json:"shape"`
	Settings string `json:"settings,omitempty"`
}

// differs says whether a site was stored with other settings. An older gaggle stored only the Shape.
func (old storedSite) differs(s *site) bool {
	if old.Shape != s.shape() {
		return true
	}
	return old.Settings != "" && old.Settings != s.Settings
}

func (s *site) shape() string {
	text, _ := json.Marshal(s.Pilot) // numbers and strings always encode
	return string(text)
}

// MarshalJSON returns what the policy has learnt.
func (p *Policy) MarshalJSON() ([]byte, error) {
	all := stored{Sites: map[string]storedSite{}, Notes: map[string]note{}}
	for _, s := range p.sites {
		all.Sites[s.Name] = storedSite{s.record, s.shape(), s.Settings}
	}
	for tag, n := range p.notes {
		all.Notes[tag] = *n
	}
	return json.Marshal(all)
}

// UnmarshalJSON gives a policy from New what an earlier one learnt. It leaves out
// past pilots of other settings, and back-offs: a restart often follows a repair.
func (p *Policy) UnmarshalJSON(data []byte) error {
	var all stored
	if err := json.Unmarshal(data, &all); err != nil {
		return err
	}
	for _, s := range p.sites {
		old, known := all.Sites[s.Name]
		if known && old.differs(s) {
			old.record = record{Wait: old.Wait, Changed: true}
		}
		s.record = old.record
		s.offers = nil
		s.Failures = min(s.Failures, 2)
		s.FailedAt = time.Time{}
	}
	for tag, n := range all.Notes {
		p.notes[tag] = &n
	}
	return nil
}
