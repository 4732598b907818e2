package state

import (
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// forever is the rest of a banned pilot.
const forever = 100 * 365 * 24 * time.Hour

func (s *State) steer(c *api.Steer) Result {
	switch c.Action {
	case api.Pause, api.Resume:
		pause := c.Action == api.Pause
		if c.Intake {
			s.Paused.Intake = pause
		}
		if c.Dispatch {
			s.Paused.Dispatch = pause
		}
		if s.Paused.Dispatch {
			s.recallSite("")
		}
		return Result{}
	case api.Weigh:
		if err := api.CheckName("user", c.User); err != nil {
			return refuse(Invalid, "%v", err)
		}
		if !(c.Weight >= 1e-6 && c.Weight <= 1e6) {
			return refuse(Invalid, "a weight lies between 0.000001 and 1000000")
		}
		s.shareOf(c.User).Weight = c.Weight
		return Result{Count: 1}
	case api.Drain, api.Ban, api.Unban:
		return s.steerPilots(c)
	}
	return refuse(Invalid, "%q is not an action: use drain, ban, unban, pause, resume or weigh", c.Action)
}

func (s *State) steerPilots(c *api.Steer) Result {
	members, refused := s.findMembers(c)
	if refused != nil {
		return Result{Refusal: refused}
	}
	switch {
	case c.Site == "" || c.Action == api.Drain:
	case c.Action == api.Unban:
		s.setBar(c.Site, siteBar{})
	case len(s.Bars) >= s.settings().MaxBars:
		return refuse(Conflict, "%d sites are barred, which is the limit", len(s.Bars))
	default:
		s.setBar(c.Site, siteBar{Banned: true})
		s.recallSite(c.Site)
		return Result{Count: len(members)}
	}
	for _, m := range members {
		switch c.Action {
		case api.Drain:
			m.Draining = true
		case api.Ban:
			m.Banned = true
		default:
			m.Banned, m.AsideUntil, m.TimesAside = false, s.now.UnixNano(), 0
		}
		m.tenure.announceMember(m)
	}
	return Result{Count: len(members)}
}

func (s *State) findMembers(c *api.Steer) (members []*member, refused *Refusal) {
	if (c.Site == "") == (c.Pilot == "") {
		return nil, refusal(Invalid, "name either a site or a pilot")
	}
	if err := api.CheckName("site", c.Site); c.Site != "" && err != nil {
		return nil, refusal(Invalid, "%v", err)
	}
	for _, t := range s.tenures.Values() {
		for _, m := range t.members.Values() {
			if t.Site == c.Site || (len(c.Pilot) >= s.settings().MinPilotSuffix && strings.HasSuffix(string(m.Pilot.ID), string(c.Pilot))) {
				members = append(members, m)
			}
		}
	}
	if c.Pilot != "" && len(members) != 1 {
		return nil, refusal(NotFound, "%d live pilots have an id that ends in %.80q: `gaggle pilots` lists them", len(members), c.Pilot)
	}
	return members, nil
}

// recallSite asks for all that waits at a site, or at every site if it is "".
func (s *State) recallSite(site string) {
	for _, t := range s.tenures.Values() {
		if site == "" || t.Site == site {
			for _, l := range t.leases.Values() {
				l.recall()
			}
		}
	}
}

// standing is what a member's master is told of it, if there is anything to tell.
func (m *member) standing(now time.Time) (api.Standing, bool) {
	standing := api.Standing{Pilot: m.Pilot.ID, Drain: m.Draining}
	if m.Banned {
		standing.Rest = forever
	} else if m.AsideUntil > now.UnixNano() {
		standing.Rest = time.Duration(m.AsideUntil - now.UnixNano())
	}
	return standing, m.Draining || m.Banned || m.AsideUntil != 0
}

// Pauses says what is paused.
func (s *State) Pauses() api.Paused { return s.Paused }
