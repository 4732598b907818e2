package taskqueue

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const maxSyncBytes = 64 << 20

func parsePilot[T any](c *call, limit int64) (*T, error) {
	if err := c.server.checkPilotLevel(c.request.URL.Query().Get("protocol")); err != nil {
		return nil, err
	}
	data, err := c.body(limit)
	if err != nil {
		return nil, err
	}
	value := new(T)
	if err := codec.Unmarshal(data, value); err != nil {
		return nil, refuse(http.StatusBadRequest, "the request is not the CBOR that this route takes: %v", err)
	}
	c.server.requests.Add(1)
	return value, nil
}

func replyPilot[T any](c *call, value *T) error {
	data, err := codec.Marshal(value)
	if err != nil {
		return err
	}
	c.writer.Header().Set("Content-Type", "application/cbor")
	_, _ = c.writer.Write(data) // a pilot that has gone will ask again
	return nil
}

func (s *server) join(c *call) error {
	request, err := parsePilot[api.JoinRequest](c, maxSmallBody)
	if err != nil {
		return err
	}
	if err := c.site(request.Site); err != nil {
		return err
	}
	if pilot := request.Pilot; pilot != nil {
		if err := pilot.Check(); err != nil {
			return refuse(http.StatusBadRequest, "%v", err)
		}
		pilot.Site = request.Site
	}
	if err := s.checkStorageLevel(request); err != nil {
		return err
	}
	answer, err := c.scheduler.ask(c.ctx, &pilotCall{join: request})
	if err != nil {
		return err
	}
	answer.Join.SeenFrom = c.request.RemoteAddr
	if err := c.withholdSecrets(request, answer.Join); err != nil {
		return err
	}
	if err := c.recheckToken(); err != nil {
		return err
	}
	return replyPilot(c, answer.Join)
}

func (s *server) sync(c *call) error {
	request, err := parsePilot[api.SyncRequest](c, maxSyncBytes)
	if err != nil {
		return err
	}
	if err := c.site(request.Site); err != nil {
		return err
	}
	// To refuse the whole report for one bad part would stop the whole site.
	report := &request.Report
	report.Joined = slices.DeleteFunc(report.Joined, func(p api.Pilot) bool { return p.Check() != nil })
	report.Saved = slices.DeleteFunc(report.Saved, func(c api.Checkpoint) bool { return c.Check() != nil })
	for i := range report.Outcomes {
		o := &report.Outcomes[i]
		o.Unreturned = slices.DeleteFunc(o.Unreturned[:min(len(o.Unreturned), api.MaxUnreturned)], func(u api.Unreturned) bool {
			return len(u.Name)+len(u.Reason) > api.MaxReasonBytes
		})
		if err := o.Check(); err != nil {
			*o = api.Outcome{Lease: o.Lease, Pilot: o.Pilot, End: api.Failed, Reason: err.Error(), Started: o.Started, Finished: o.Finished}
		}
	}
	answer, err := c.scheduler.ask(c.ctx, &pilotCall{sync: request})
	if err != nil {
		return err
	}
	if err := c.recheckToken(); err != nil {
		return err
	}
	return replyPilot(c, answer.Sync)
}

func (s *server) needed(c *call) error {
	tasks, err := parsePilot[[]api.TaskID](c, maxSmallBody)
	if err != nil {
		return err
	}
	var needed []bool
	s.machine.read(func(st *state.State) { needed = st.Needed(*tasks) })
	return replyPilot(c, &needed)
}

// ofOwnSite hides other sites from a token that is bound to one.
func ofOwnSite[T any](c *call, list []T, belongs func(T, string) bool) []T {
	return slices.DeleteFunc(list, func(item T) bool { return c.grant.Site != "" && !belongs(item, c.grant.Site) })
}

func (s *server) listPilots(c *call) error {
	var pilots []api.PilotStatus
	s.machine.read(func(st *state.State) { pilots = st.Pilots() })
	for i := range pilots {
		pilots[i].BatchJob = batchJobOf(&pilots[i].Pilot)
	}
	return reply(c, ofOwnSite(c, pilots, func(p api.PilotStatus, site string) bool { return p.Site == site }))
}

func (s *server) listSites(c *call) error {
	var sites []api.SiteStatus
	s.machine.read(func(st *state.State) { sites = st.Sites() })
	sites = c.scheduler.factories.addTo(sites, time.Now())
	s.machine.read(func(st *state.State) {
		for i := range sites {
			// A factory's problem goes first, since it keeps tasks from running at all.
			problems := []string{sites[i].Problem, st.ReachProblem(sites[i].Name, time.Now())}
			sites[i].Problem = strings.Join(slices.DeleteFunc(problems, func(text string) bool { return text == "" }), "; also, ")
		}
	})
	if slices.ContainsFunc(sites, func(site api.SiteStatus) bool { return site.Pilots > 0 && site.QueuedPilots > 0 }) {
		var pilots []api.PilotStatus
		s.machine.read(func(st *state.State) { pilots = st.Pilots() })
		dropJoined(sites, pilots)
	}
	return reply(c, ofOwnSite(c, sites, func(s api.SiteStatus, site string) bool { return s.Name == site }))
}

func (s *server) demand(c *call) error {
	return show(c, func(st *state.State) []api.Demand {
		return ofOwnSite(c, st.Demand(time.Now()), func(d api.Demand, site string) bool {
			return len(d.Sites) == 0 || slices.Contains(d.Sites, site)
		})
	})
}
