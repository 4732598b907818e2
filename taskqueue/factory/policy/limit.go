package policy

import (
	"fmt"
	"time"
)

// Limit says why the last plan had no pilot for a site that suits some waiting tasks.
// It is empty if no task waits for the site, or if its pilots on their way are all that the tasks call for.
func (p *Policy) Limit(now time.Time, name string) string {
	s := p.byName[name]
	if s == nil || !s.suits || s.submitted {
		return ""
	}
	pause := s.backOff() - now.Sub(s.FailedAt)
	switch {
	case s.MaxPilots == 0:
		return "max_pilots is 0, which switches the site off"
	case s.room() <= 0 && s.nodes() > 1:
		return fmt.Sprintf("max_pilots is %d, which leaves no room for another batch job of %d nodes", s.MaxPilots, s.nodes())
	case s.room() <= 0:
		return fmt.Sprintf("max_pilots is %d, and that many are queued or running", s.MaxPilots)
	case s.closed:
		return "none of the site's hosts can take one now"
	case s.Failures > 0 && pause > 0:
		return fmt.Sprintf("the factory backs off for %s after a failure", max(pause.Round(time.Second), time.Second))
	case s.failing():
		return "after failures the factory tries one pilot at a time, until one runs a task"
	case s.pending() >= s.jobsFor(s.MaxQueued):
		return fmt.Sprintf("max_queued is %d, and that many have yet to join", s.MaxQueued)
	case s.pending() == 0 && s.count == 0 && s.useful == 0:
		return fmt.Sprintf("the live pilots should leave a new one less than min_work, which is %s", s.MinWork)
	}
	return ""
}
