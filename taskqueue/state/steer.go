package state

import (
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// forever is how long a master is told to keep tasks from a banned pilot.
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
			s.sites.recall("")
		}
		return Result{}
	case api.Weigh:
		if err := api.CheckName("user", c.User); err != nil {
			return refuse(Invalid, "%v", err)
		}
		if !(c.Weight >= 1e-6 && c.Weight <= 1e6) {
			return refuse(Invalid, "a weight lies between 0.000001 and 1000000")
		}
		s.shares.Account(c.User).Weight = c.Weight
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
	if c.Site != "" && c.Action == api.Ban {
		if len(s.Bars) >= s.settings().MaxBars {
			return refuse(Conflict, "%d sites are barred, which is the limit", len(s.Bars))
		}
		s.setBar(c.Site, siteBar{Banned: true})
		s.sites.recall(c.Site)
		return Result{Count: len(members)}
	}
	if c.Site != "" && c.Action == api.Unban {
		s.setBar(c.Site, siteBar{})
	}
	for _, m := range members {
		switch c.Action {
		case api.Drain:
			m.Draining = true
		case api.Ban:
			m.Banned = true
		case api.Unban:
			m.Banned = false
			m.AsideUntil = s.now.UnixNano()
			m.TimesAside = 0
			m.Pause = nil
			s.evidence.ForgetPilot(m.Pilot.ID)
		}
		m.tenure.announceMember(m)
	}
	return Result{Count: len(members)}
}

func (s *State) findMembers(c *api.Steer) (members []*member, refused *Refusal) {
	if (c.Site == "") == (c.Pilot == "") {
		return nil, refusal(Invalid, "name either a site or a pilot")
	}
	if c.Site != "" {
		if err := api.CheckName("site", c.Site); err != nil {
			return nil, refusal(Invalid, "%v", err)
		}
		return s.sites.membersAt(c.Site), nil
	}
	if len(c.Pilot) >= s.settings().MinPilotSuffix {
		members = s.sites.membersEndingIn(string(c.Pilot))
	}
	if len(members) != 1 {
		return nil, refusal(NotFound, "%d live pilots have an id that ends in %.80q: `gaggle pilots` lists them", len(members), c.Pilot)
	}
	return members, nil
}

// hasStanding says whether a member was ever drained, banned or set aside, so that its master must be told.
func (m *member) hasStanding() bool { return m.Draining || m.Banned || m.AsideUntil != 0 }

// standing is what a member's master is told of it.
func (m *member) standing(now time.Time) api.Standing {
	standing := api.Standing{Pilot: m.Pilot.ID, Drain: m.Draining}
	if m.Banned {
		standing.Rest = forever
	} else if m.AsideUntil > now.UnixNano() {
		standing.Rest = time.Duration(m.AsideUntil - now.UnixNano())
	} else if suspicion := m.suspicion(now); suspicion != nil {
		standing.Rest = suspicion.Until.Sub(now)
		standing.Suspicion = suspicion
	}
	return standing
}

// Pauses says what is paused.
func (s *State) Pauses() api.Paused { return s.Paused }
