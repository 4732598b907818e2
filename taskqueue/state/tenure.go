package state

import (
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// tenure is one master's time in charge of some of a site's pilots: all of them,
// unless the site is split.
//
// Whatever the master must learn takes the tenure's next sequence number. A sync
// is answered with everything past the number that the master has seen, so a
// lost answer, a new leader and a new master need no handling of their own.
type tenure struct {
	tenureHeader
	members btree.Map[api.PilotID, *member]
	leases  btree.Map[api.LeaseID, *lease]
	news    btree.Map[int64, *lease] // by Seq
}

type tenureHeader struct {
	Epoch  api.Epoch   `cbor:"Epoch"`
	Site   string      `cbor:"Site"`
	Master api.Contact `cbor:"Master"`
	Serial int64       `cbor:"Serial"` // of the last report applied
	Seq    int64       `cbor:"Seq"`
	// MemberSeq is the highest Seq of any member.
	MemberSeq int64 `cbor:"MemberSeq"`
	// Returned is when it began, if its master had been in a tenure that the queue gave up.
	Returned int64 `cbor:"Returned"`
}

type member struct {
	memberHeader
	tenure *tenure
}

type memberHeader struct {
	Pilot api.Pilot `cbor:"Pilot"`
	Epoch api.Epoch `cbor:"Epoch"`
	pilotRecord
	Seq  int64     `cbor:"Seq"`
	From api.Epoch `cbor:"From"` // the tenure from which it was inherited, until it attaches
}

// pilotRecord is what stays with a pilot from one master to the next.
type pilotRecord struct {
	Joined     int64 `cbor:"Joined"`
	Draining   bool  `cbor:"Draining"`
	Banned     bool  `cbor:"Banned"`
	Succeeded  bool  `cbor:"Succeeded"` // at any task
	AsideUntil int64 `cbor:"AsideUntil"`
	TimesAside int   `cbor:"TimesAside"`
}

func (t *tenure) announce(l *lease) {
	t.news.Delete(l.Seq)
	t.Seq++
	l.Seq = t.Seq
	t.news.Set(l.Seq, l)
}

func (t *tenure) announceMember(m *member) {
	t.Seq++
	m.Seq, t.MemberSeq = t.Seq, t.Seq
}

func (s *State) report(r *report) {
	t, ok := s.tenures.Get(r.Epoch)
	if !ok || r.Serial <= t.Serial {
		return
	}
	t.Serial = r.Serial
	for _, pilot := range r.Report.Joined {
		s.admit(t, pilot)
	}
	for _, start := range r.Report.Started {
		s.start(t, start)
	}
	for i := range r.Report.Saved {
		s.save(t, &r.Report.Saved[i])
	}
	for i := range r.Report.Outcomes {
		if s.Level == 1 {
			level1{s}.excuse(t, &r.Report.Outcomes[i], r.Report.Left)
		}
		s.finish(t, &r.Report.Outcomes[i])
	}
	for _, id := range r.Report.Left {
		if m, ok := t.members.Get(id); ok {
			s.removeMember(m)
		}
	}
	if resign := r.Report.Resign; resign != nil {
		s.resign(t, resign, r.NextEpoch)
	}
}

// admit makes a pilot a member of a tenure, unless it has since gone to another.
func (s *State) admit(t *tenure, pilot api.Pilot) {
	pilot.Site = t.Site
	m := &member{memberHeader: memberHeader{Pilot: pilot, pilotRecord: pilotRecord{Joined: s.now.UnixNano()}}}
	if old := s.members[pilot.ID]; old != nil {
		if old.Pilot.Site != t.Site || old.Pilot.Session > pilot.Session {
			return
		}
		s.removeMember(old)
		m.pilotRecord = old.pilotRecord
	}
	s.addMember(t, m)
	if _, tell := m.standing(s.now); tell {
		t.announceMember(m)
	}
}

func (s *State) addMember(t *tenure, m *member) {
	m.tenure = t
	m.Epoch = t.Epoch
	t.members.Set(m.Pilot.ID, m)
	s.members[m.Pilot.ID] = m
	s.cpus += m.Pilot.Cpus
}

func (s *State) removeMember(m *member) {
	m.tenure.members.Delete(m.Pilot.ID)
	delete(s.members, m.Pilot.ID)
	s.cpus -= m.Pilot.Cpus
}

func (s *State) addTenure(h tenureHeader) *tenure {
	t := &tenure{tenureHeader: h}
	s.tenures.Set(t.Epoch, t)
	s.siteTenures[t.Site] = append(s.siteTenures[t.Site], t)
	return t
}

func (s *State) elect(e election) {
	if s.Level == 1 {
		e.Epoch = s.LastEpoch + 1
	}
	s.LastEpoch = e.Epoch
	t := s.addTenure(tenureHeader{
		Epoch: s.LastEpoch, Site: e.Master.Site,
		Master: api.Contact{ID: e.Master.ID, Addrs: e.Master.Addrs, Epoch: s.LastEpoch},
	})
	if e.Master.Session > 0 && len(s.siteTenures[t.Site]) == 1 {
		t.Returned = s.now.UnixNano()
	}
	s.admit(t, e.Master)
	for _, epoch := range e.Replaces {
		if old, ok := s.tenures.Get(epoch); ok && old.Site == t.Site {
			s.endTenure(old, t)
		}
	}
}

func (s *State) resign(t *tenure, r *api.Resign, next api.Epoch) {
	if heir, ok := s.tenures.Get(r.Into); ok && heir != t && heir.Site == t.Site {
		s.endTenure(t, heir)
	} else if successor, ok := t.members.Get(r.Successor); ok {
		s.elect(election{Epoch: next, Master: successor.Pilot, Replaces: []api.Epoch{t.Epoch}})
	} else if r.Into == 0 {
		s.endTenure(t, nil)
	}
}

// endTenure passes a tenure's members and leases to its heir, or gives them up if it has none.
func (s *State) endTenure(t, heir *tenure) {
	s.tenures.Delete(t.Epoch)
	s.siteTenures[t.Site] = slices.DeleteFunc(s.siteTenures[t.Site], func(other *tenure) bool { return other == t })
	if len(s.siteTenures[t.Site]) == 0 {
		delete(s.siteTenures, t.Site)
	}
	// Members come first, so that the heir expects a pilot before it learns of its leases.
	for _, m := range t.members.Values() {
		s.removeMember(m)
		if heir != nil {
			m.From = t.Epoch
			s.addMember(heir, m)
			heir.announceMember(m)
		}
	}
	for _, l := range t.leases.Values() {
		if heir == nil {
			s.abandon(l)
			continue
		}
		s.detach(l)
		l.Seq = 0
		l.Inherited = true
		s.attach(l, heir)
		heir.announce(l)
	}
}

// masters lists a site's masters, oldest first.
func (s *State) masters(site string) []api.Contact {
	var masters []api.Contact
	for _, t := range s.siteTenures[site] {
		masters = append(masters, t.Master)
	}
	return masters
}

// Rewound readies a state that may be older than what pilots have seen, as after
// a restore. It ends every tenure, and moves the counters past any number given
// out since, so that no old lease or epoch can pass for a new one.
func (s *State) Rewound(now time.Time) {
	s.now = now
	for _, t := range s.tenures.Values() {
		s.endTenure(t, nil)
	}
	s.LastLease = max(s.LastLease, api.LeaseID(now.UnixMicro()))
	s.LastEpoch = max(s.LastEpoch, api.Epoch(now.UnixMilli()))
}

// HasPilots says whether any site has a master.
func (s *State) HasPilots() bool { return s.tenures.Len() > 0 }
