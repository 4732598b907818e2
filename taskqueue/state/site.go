package state

import (
	"slices"
	"strings"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// siteTable holds the tenures and their pilots. Each live pilot is a member of exactly one tenure.
type siteTable struct {
	tenures btree.Map[api.Epoch, *tenure]
	members map[api.PilotID]*member
	// bySite lists each site's tenures, oldest first. A site with none has no entry.
	bySite map[string][]*tenure
	// cpus is the sum of all members' cores.
	cpus int
}

func newSiteTable() siteTable {
	return siteTable{members: map[api.PilotID]*member{}, bySite: map[string][]*tenure{}}
}

func (s *siteTable) addTenure(h tenureHeader) *tenure {
	t := &tenure{tenureHeader: h}
	s.tenures.Set(t.Epoch, t)
	s.bySite[t.Site] = append(s.bySite[t.Site], t)
	return t
}

// removeTenure moves a tenure's members to its heir, or drops them if it has none.
// The caller deals with its leases.
func (s *siteTable) removeTenure(t, heir *tenure) {
	s.tenures.Delete(t.Epoch)
	s.bySite[t.Site] = slices.DeleteFunc(s.bySite[t.Site], func(other *tenure) bool { return other == t })
	if len(s.bySite[t.Site]) == 0 {
		delete(s.bySite, t.Site)
	}
	for _, m := range t.members.Values() {
		s.removeMember(m)
		if heir != nil {
			m.From = t.Epoch
			s.addMember(heir, m)
			heir.announceMember(m)
		}
	}
}

// admit makes a pilot a member of a tenure, unless it has since gone to another.
func (s *siteTable) admit(t *tenure, pilot api.Pilot, now time.Time) {
	pilot.Site = t.Site
	m := &member{memberHeader: memberHeader{Pilot: pilot, pilotRecord: pilotRecord{Joined: now.UnixNano()}}}
	if old := s.members[pilot.ID]; old != nil {
		if old.Pilot.Site != t.Site || old.Pilot.Session > pilot.Session {
			return
		}
		s.removeMember(old)
		m.pilotRecord = old.pilotRecord
	}
	s.addMember(t, m)
	if m.hasStanding() {
		t.announceMember(m)
	}
}

func (s *siteTable) addMember(t *tenure, m *member) {
	m.tenure = t
	m.Epoch = t.Epoch
	t.members.Set(m.Pilot.ID, m)
	s.members[m.Pilot.ID] = m
	s.cpus += m.Pilot.Cpus
}

func (s *siteTable) removeMember(m *member) {
	m.tenure.members.Delete(m.Pilot.ID)
	delete(s.members, m.Pilot.ID)
	s.cpus -= m.Pilot.Cpus
}

// isLive says whether a site has a master.
func (s *siteTable) isLive(site string) bool { return len(s.bySite[site]) > 0 }

// masters lists a site's masters, oldest first.
func (s *siteTable) masters(site string) []api.Contact {
	var masters []api.Contact
	for _, t := range s.bySite[site] {
		masters = append(masters, t.Master)
	}
	return masters
}

// masterLevel is the level of a tenure's master. An older one would drop a task's newer keys on the way to its worker.
func (s *siteTable) masterLevel(t *tenure) int {
	var attributes map[string]string
	if m := s.members[t.Master.ID]; m != nil {
		attributes = m.Pilot.Attributes
	}
	_, level := version.OfPilot(attributes)
	return level
}

// sharedID returns a copy of a pilot's id whose bytes many records can share.
func (s *siteTable) sharedID(id api.PilotID) api.PilotID {
	if m := s.members[id]; m != nil {
		return m.Pilot.ID
	}
	return id
}

// membersAt lists a site's pilots.
func (s *siteTable) membersAt(site string) (members []*member) {
	for _, t := range s.bySite[site] {
		members = append(members, t.members.Values()...)
	}
	return members
}

// membersEndingIn lists the pilots whose id has a suffix.
func (s *siteTable) membersEndingIn(suffix string) (members []*member) {
	for _, t := range s.tenures.Values() {
		for _, m := range t.members.Values() {
			if strings.HasSuffix(string(m.Pilot.ID), suffix) {
				members = append(members, m)
			}
		}
	}
	return members
}

// setAsideUntil keeps tasks from a pilot until a time.
func (s *siteTable) setAsideUntil(pilot api.PilotID, until time.Time) {
	if m := s.members[pilot]; m != nil {
		m.AsideUntil = until.UnixNano()
		m.tenure.announceMember(m)
	}
}

// recall asks for all unstarted leases of a site back, or of every site if it is "".
func (s *siteTable) recall(site string) {
	for _, t := range s.tenures.Values() {
		if site != "" && t.Site != site {
			continue
		}
		for _, l := range t.leases.Values() {
			l.recall()
		}
	}
}
