package api

import (
	"errors"
	"fmt"
)

// Bounds on a FactoryReport.
const (
	// MaxQueuedListed bounds the queued pilots that are listed for one site.
	MaxQueuedListed = 10
	// MaxProblemBytes bounds a site's problem, and MaxDetailBytes every other text.
	MaxProblemBytes = 1500
	MaxDetailBytes  = 200

	maxReportedSites = 1000
)

// FactoryReport is what a factory tells the queue in each round. It replaces that factory's last report.
type FactoryReport struct {
	// ID sets the factory apart from others that have the same token.
	ID    string       `json:"id"`
	Sites []SiteReport `json:"sites"`
	// Stopped says that the factory is ending.
	Stopped bool `json:"stopped,omitempty"`
}

// SiteReport is a factory's part of a SiteStatus.
type SiteReport struct {
	Name         string        `json:"name"`
	QueuedPilots int           `json:"queued_pilots,omitempty"`
	Queued       []QueuedPilot `json:"queued,omitempty"`
	Problem      string        `json:"problem,omitempty"`
	Limit        string        `json:"limit,omitempty"`
}

// Check refuses a report that no factory would give.
func (r *FactoryReport) Check() error {
	if r.ID == "" || len(r.ID) > MaxDetailBytes || len(r.Sites) > maxReportedSites {
		return fmt.Errorf("a factory's report has an id of 1 to %d bytes, and up to %d sites", MaxDetailBytes, maxReportedSites)
	}
	for _, site := range r.Sites {
		if err := CheckName("site", site.Name); err != nil {
			return err
		}
		if err := site.check(); err != nil {
			return fmt.Errorf("site %s: %w", site.Name, err)
		}
	}
	return nil
}

func (s *SiteReport) check() error {
	if len(s.Queued) > min(s.QueuedPilots, MaxQueuedListed) {
		return fmt.Errorf("queued lists no more pilots than queued_pilots counts, and at most %d", MaxQueuedListed)
	}
	longest := len(s.Limit)
	for _, pilot := range s.Queued {
		longest = max(longest, len(pilot.BatchJob), len(pilot.Reason))
		if _, err := pilot.Submitted.MarshalText(); err != nil {
			return errors.New("the time of a submission is out of range")
		}
	}
	if len(s.Problem) > MaxProblemBytes || longest > MaxDetailBytes {
		return fmt.Errorf("a problem has at most %d bytes, and any other text %d", MaxProblemBytes, MaxDetailBytes)
	}
	return nil
}
