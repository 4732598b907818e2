package state

import (
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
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
	// changedLeases holds the leases by the Seq of their latest change.
	changedLeases btree.Map[int64, *lease]
}

type tenureHeader struct {
	Epoch  api.Epoch   `cbor:"Epoch"`
	Site   string      `cbor:"Site"`
	Master api.Contact `cbor:"Master"`
	Serial int64       `cbor:"Serial"` // of the last report applied
	Seq    int64       `cbor:"Seq"`    // of the latest change that the master must learn
	// MemberSeq is the highest Seq of any member.
	MemberSeq int64 `cbor:"MemberSeq"`
	// Returned is when it began, if it is that of a site which has come back after the queue gave it up. Otherwise it is zero.
	Returned int64 `cbor:"Returned"`
	// Blocked is the latest pair of its pilots that could not reach each other, or zero.
	Blocked blockedPair `cbor:"Blocked,omitzero" level:"2"`
}

// member is a pilot, as a part of its master's tenure.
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
	Joined    int64 `cbor:"Joined"`
	Draining  bool  `cbor:"Draining"`
	Banned    bool  `cbor:"Banned"`
	Succeeded bool  `cbor:"Succeeded"` // at any task
	// It gets no tasks before AsideUntil. TimesAside counts how often it was found to be broken.
	AsideUntil int64 `cbor:"AsideUntil"`
	TimesAside int   `cbor:"TimesAside"`
	// Pause is set while it is suspected of failing some users' tasks.
	Pause       *health.Pause  `cbor:"Pause,omitempty" level:"2"`
	LastSuccess health.Success `cbor:"LastSuccess,omitzero" level:"2"`
}

// announce has the master told of a lease as it is now.
func (t *tenure) announce(l *lease) {
	t.changedLeases.Delete(l.Seq)
	t.Seq++
	l.Seq = t.Seq
	t.changedLeases.Set(l.Seq, l)
}

func (t *tenure) announceMember(m *member) {
	t.Seq++
	m.Seq = t.Seq
	t.MemberSeq = t.Seq
}

func (s *State) report(r *report) {
	t, ok := s.sites.tenures.Get(r.Epoch)
	if !ok || r.Serial <= t.Serial {
		return
	}
	t.Serial = r.Serial
	for _, pilot := range r.Report.Joined {
		s.sites.admit(t, pilot, s.now)
	}
	for _, start := range r.Report.Started {
		s.leases.start(t, start)
	}
	for i := range r.Report.Saved {
		s.leases.save(t, &r.Report.Saved[i])
	}
	for i := range r.Report.Outcomes {
		if s.Level == 1 {
			level1{s}.excuse(t, &r.Report.Outcomes[i], r.Report.Left)
		}
		t.noteBlocked(&r.Report.Outcomes[i], s.now)
		s.leases.finish(t, &r.Report.Outcomes[i])
	}
	for _, id := range r.Report.Left {
		if m, ok := t.members.Get(id); ok {
			s.sites.removeMember(m)
		}
	}
	if resign := r.Report.Resign; resign != nil {
		s.resign(t, resign, r.NextEpoch)
	}
}

func (s *State) elect(e election) {
	if s.Level == 1 {
		e.Epoch = s.LastEpoch + 1
	}
	s.LastEpoch = e.Epoch
	t := s.sites.addTenure(tenureHeader{
		Epoch: s.LastEpoch, Site: e.Master.Site,
		Master: api.Contact{ID: e.Master.ID, Addrs: e.Master.Addrs, Epoch: s.LastEpoch},
	})
	if e.Master.Session > 0 && len(s.sites.bySite[t.Site]) == 1 {
		t.Returned = s.now.UnixNano()
	}
	s.sites.admit(t, e.Master, s.now)
	for _, epoch := range e.Replaces {
		if old, ok := s.sites.tenures.Get(epoch); ok && old.Site == t.Site {
			s.endTenure(old, t)
		}
	}
}

// resign ends a tenure whose master has joined another, named a successor or left.
func (s *State) resign(t *tenure, r *api.Resign, next api.Epoch) {
	heir, hasHeir := s.sites.tenures.Get(r.Into)
	successor, hasSuccessor := t.members.Get(r.Successor)
	switch {
	case hasHeir && heir != t && heir.Site == t.Site:
		s.endTenure(t, heir)
	case hasSuccessor:
		s.elect(election{Epoch: next, Master: successor.Pilot, Replaces: []api.Epoch{t.Epoch}})
	case r.Into == 0:
		s.endTenure(t, nil)
	}
}

// endTenure passes a tenure's members and leases to its heir, or gives them up if it has none.
func (s *State) endTenure(t, heir *tenure) {
	// Members go first, so that the heir expects a pilot before it learns of its leases.
	s.sites.removeTenure(t, heir)
	for _, l := range t.leases.Values() {
		if heir == nil {
			s.leases.abandon(l, abandonedOutcome(l.Pilot))
		} else {
			s.leases.passOn(l, heir)
		}
	}
}

// Rewound readies a state that may be older than what pilots have seen, as after
// a restore. It ends every tenure, and moves the counters past any number given
// out since, so that no old lease or epoch can pass for a new one.
func (s *State) Rewound(now time.Time) {
	s.now = now
	for _, t := range s.sites.tenures.Values() {
		s.endTenure(t, nil)
	}
	s.LastLease = max(s.LastLease, api.LeaseID(now.UnixMicro()))
	s.LastEpoch = max(s.LastEpoch, api.Epoch(now.UnixMilli()))
}

// HasPilots says whether any site has a master.
func (s *State) HasPilots() bool { return s.sites.tenures.Len() > 0 }
