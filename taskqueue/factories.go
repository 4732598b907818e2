package taskqueue

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// A factory reports at least every ten seconds, unless a batch system's command hangs.
	factorySilentAfter    = time.Minute
	factoryForgottenAfter = 24 * time.Hour

	maxFactories          = 200
	maxFactorySites       = 2000 // of all factories together
	maxFactoryReportBytes = 8 << 20
)

// factories holds each factory's latest report. It is not replicated: they report again each round.
type factories struct {
	mu      sync.Mutex
	reports []heardReport // the latest first
}

type heardReport struct {
	api.FactoryReport
	token string // the name of the one that it came with
	heard time.Time
}

func (s *server) noteFactory(c *call) error {
	report, err := parse[api.FactoryReport](c, maxFactoryReportBytes)
	if err != nil {
		return err
	}
	if err := report.Check(); err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	for _, site := range report.Sites {
		if err := c.site(site.Name); err != nil {
			return err
		}
	}
	c.scheduler.factories.note(heardReport{report, c.grant.Name, time.Now()})
	return reply(c, api.Changed{Count: len(report.Sites)})
}

// note keeps a report in place of its factory's last. Beyond the bounds it drops the oldest.
func (f *factories) note(latest heardReport) {
	f.mu.Lock()
	defer f.mu.Unlock()
	kept := []heardReport{latest}
	sites := len(latest.Sites)
	for _, old := range f.reports {
		if old.ID == latest.ID && old.token == latest.token {
			continue
		}
		sites += len(old.Sites)
		if len(kept) == maxFactories || sites > maxFactorySites {
			break
		}
		kept = append(kept, old)
	}
	f.reports = kept
}

// absence says that a report's factory has stopped or gone silent, or returns "" if it runs.
func (r *heardReport) absence(now time.Time) string {
	since := now.Sub(r.heard).Round(time.Second)
	switch {
	case r.Stopped:
		return fmt.Sprintf("the factory was stopped %s ago: start it again", since)
	case since > factorySilentAfter:
		return fmt.Sprintf("the factory has been silent for %s: see in its log whether it hangs, or start it again", since)
	}
	return ""
}

// addTo adds the factories' reports to a list of sites, and the sites that it lacks.
func (f *factories) addTo(sites []api.SiteStatus, now time.Time) []api.SiteStatus {
	f.mu.Lock()
	reports := f.reports // note never changes a list in place
	f.mu.Unlock()
	index := make(map[string]int, len(sites))
	for i, site := range sites {
		index[site.Name] = i
	}
	find := func(name string) *api.SiteStatus {
		if _, listed := index[name]; !listed {
			index[name] = len(sites)
			sites = append(sites, api.SiteStatus{Name: name, Masters: []api.PilotID{}})
		}
		return &sites[index[name]]
	}
	var absent []heardReport
	for _, report := range reports {
		if now.Sub(report.heard) > factoryForgottenAfter {
			break
		}
		if report.absence(now) != "" {
			absent = append(absent, report)
			continue
		}
		for _, site := range report.Sites {
			addReport(find(site.Name), site, report.heard)
		}
	}
	// What an absent factory said is out of date, and its absence matters only where no other runs.
	for _, report := range absent {
		for _, site := range report.Sites {
			if status := find(site.Name); status.Reported.IsZero() {
				addReport(status, api.SiteReport{Problem: report.absence(now)}, report.heard)
			}
		}
	}
	slices.SortFunc(sites, func(a, b api.SiteStatus) int { return cmp.Compare(a.Name, b.Name) })
	return sites
}

// addReport adds one factory's word on a site, which several may supply.
func addReport(status *api.SiteStatus, report api.SiteReport, heard time.Time) {
	status.QueuedPilots += report.QueuedPilots
	status.Queued = append(status.Queued, report.Queued...)
	status.Queued = status.Queued[:min(len(status.Queued), api.MaxQueuedListed)]
	status.Problem = cmp.Or(status.Problem, report.Problem)
	status.Limit = cmp.Or(status.Limit, report.Limit)
	status.Reported = cmp.Or(status.Reported, heard.UTC())
}

func batchJobOf(pilot *api.Pilot) string {
	id, _ := strconv.Unquote(pilot.Attributes[api.BatchJobAttribute]) // a pilot outside a batch job states none
	return id
}

// dropJoined takes out of the sites' queued pilots those that have joined since their factory reported.
func dropJoined(sites []api.SiteStatus, pilots []api.PilotStatus) {
	type siteJob struct{ site, number string }
	// PBS and HTCondor write an id with or without a part after a dot.
	key := func(site, id string) siteJob {
		number, _, _ := strings.Cut(id, ".")
		return siteJob{site, number}
	}
	joined := make(map[siteJob]bool, len(pilots))
	for i := range pilots {
		joined[key(pilots[i].Site, batchJobOf(&pilots[i].Pilot))] = true
	}
	for i := range sites {
		site := &sites[i]
		hasJoined := func(pilot api.QueuedPilot) bool { return joined[key(site.Name, pilot.BatchJob)] }
		for _, pilot := range site.Queued {
			if hasJoined(pilot) {
				site.QueuedPilots = max(site.QueuedPilots-max(pilot.Nodes, 1), 0)
			}
		}
		site.Queued = slices.DeleteFunc(site.Queued, hasJoined)
	}
}
