package state

import (
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// term is one master's time in charge of some of a site's pilots: all of them,
// unless the site is split.
//
// Whatever the master must learn takes the term's next sequence number. A sync
// is answered with everything past the number that the master has seen, so a
// lost answer, a new leader and a new master need no handling of their own.
type term struct {
	termHeader
	members btree.Map[api.PilotID, *member]
	leases  btree.Map[api.LeaseID, *lease]
	news    btree.Map[int64, *lease] // by Seq
}

type termHeader struct {
	Epoch  api.Epoch   `cbor:"Epoch"`
	Site   string      `cbor:"Site"`
	Master api.Contact `cbor:"Master"`
	Serial int64       `cbor:"Serial"` // of the last report applied
	Seq    int64       `cbor:"Seq"`
	// MemberSeq is the highest Seq of any member.
	MemberSeq int64 `cbor:"MemberSeq"`
	// Returned is when it began, if its master had been in a term that the queue gave up.
	Returned int64 `cbor:"Returned"`
}

type member struct {
	memberHeader
	term *term
}

type memberHeader struct {
	Pilot api.Pilot `cbor:"Pilot"`
	Epoch api.Epoch `cbor:"Epoch"`
	conduct
	Seq  int64     `cbor:"Seq"`
	From api.Epoch `cbor:"From"` // the term from which it was inherited, until it attaches
}

// conduct is what stays with a pilot from one master to the next.
type conduct struct {
	Joined     int64 `cbor:"Joined"`
	Draining   bool  `cbor:"Draining"`
	Banned     bool  `cbor:"Banned"`
	Succeeded  bool  `cbor:"Succeeded"` // at any task
	AsideUntil int64 `cbor:"AsideUntil"`
	TimesAside int   `cbor:"TimesAside"`
}

func (t *term) announce(l *lease) {
	t.news.Delete(l.Seq)
	t.Seq++
	l.Seq = t.Seq
	t.news.Set(l.Seq, l)
}

func (t *term) announceMember(m *member) {
	t.Seq++
	m.Seq, t.MemberSeq = t.Seq, t.Seq
}

func (s *State) report(r *report) {
	t, ok := s.terms.Get(r.Epoch)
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

// admit makes a pilot a member of a term, unless it has since gone to another.
func (s *State) admit(t *term, pilot api.Pilot) {
	pilot.Site = t.Site
	m := &member{memberHeader: memberHeader{Pilot: pilot, conduct: conduct{Joined: s.now.UnixNano()}}}
	if old := s.members[pilot.ID]; old != nil {
		if old.Pilot.Site != t.Site || old.Pilot.Session > pilot.Session {
			return
		}
		s.removeMember(old)
		m.conduct = old.conduct
	}
	s.addMember(t, m)
	if _, tell := m.standing(s.now); tell {
		t.announceMember(m)
	}
}

func (s *State) addMember(t *term, m *member) {
	m.term = t
	m.Epoch = t.Epoch
	t.members.Set(m.Pilot.ID, m)
	s.members[m.Pilot.ID] = m
	s.cpus += m.Pilot.Cpus
}

func (s *State) removeMember(m *member) {
	m.term.members.Delete(m.Pilot.ID)
	delete(s.members, m.Pilot.ID)
	s.cpus -= m.Pilot.Cpus
}

func (s *State) addTerm(h termHeader) *term {
	t := &term{termHeader: h}
	s.terms.Set(t.Epoch, t)
	s.siteTerms[t.Site] = append(s.siteTerms[t.Site], t)
	return t
}

func (s *State) elect(e election) {
	if s.Level == 1 {
		e.Epoch = s.LastEpoch + 1
	}
	s.LastEpoch = e.Epoch
	t := s.addTerm(termHeader{
		Epoch: s.LastEpoch, Site: e.Master.Site,
		Master: api.Contact{ID: e.Master.ID, Addrs: e.Master.Addrs, Epoch: s.LastEpoch},
	})
	if e.Master.Session > 0 && len(s.siteTerms[t.Site]) == 1 {
		t.Returned = s.now.UnixNano()
	}
	s.admit(t, e.Master)
	for _, epoch := range e.Replaces {
		if old, ok := s.terms.Get(epoch); ok && old.Site == t.Site {
			s.endTerm(old, t)
		}
	}
}

func (s *State) resign(t *term, r *api.Resign, next api.Epoch) {
	if heir, ok := s.terms.Get(r.Into); ok && heir != t && heir.Site == t.Site {
		s.endTerm(t, heir)
	} else if successor, ok := t.members.Get(r.Successor); ok {
		s.elect(election{Epoch: next, Master: successor.Pilot, Replaces: []api.Epoch{t.Epoch}})
	} else if r.Into == 0 {
		s.endTerm(t, nil)
	}
}

// endTerm passes a term's members and leases to its heir, or gives them up if it has none.
func (s *State) endTerm(t, heir *term) {
	s.terms.Delete(t.Epoch)
	s.siteTerms[t.Site] = slices.DeleteFunc(s.siteTerms[t.Site], func(other *term) bool { return other == t })
	if len(s.siteTerms[t.Site]) == 0 {
		delete(s.siteTerms, t.Site)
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
	for _, t := range s.siteTerms[site] {
		masters = append(masters, t.Master)
	}
	return masters
}

// Rewound readies a state that may be older than what pilots have seen, as after
// a restore. It ends every term, and moves the counters past any number given
// out since, so that no old lease or epoch can pass for a new one.
func (s *State) Rewound(now time.Time) {
	s.now = now
	for _, t := range s.terms.Values() {
		s.endTerm(t, nil)
	}
	s.LastLease = max(s.LastLease, api.LeaseID(now.UnixMicro()))
	s.LastEpoch = max(s.LastEpoch, api.Epoch(now.UnixMilli()))
}

// HasPilots says whether any site has a master.
func (s *State) HasPilots() bool { return s.terms.Len() > 0 }
