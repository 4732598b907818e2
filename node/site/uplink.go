package site

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// News that nobody waits for is held between these times, to travel in bulk.
	// maxHold must leave a challenged master time to answer the queue.
	minHold = 60 * time.Millisecond
	maxHold = time.Second
	// syncRetry is the pause after a failed sync.
	syncRetry = 250 * time.Millisecond
	// cutAfter is how long a master goes unanswered before its deputies try the queue themselves.
	cutAfter = 15 * time.Second

	// maxAhead bounds the tasks of one kind leased beyond the idle slots.
	maxAhead = 1 << 14
	// Bounds on one report.
	maxReportOutcomes = 4096
	maxReportFiles    = api.MaxFilesPerTask
)

// uplink is a master's side of its talk with the queue. Only the answer to its
// latest request counts, and each request repeats all that is unacknowledged.
type uplink struct {
	serial, seen int64
	pending      api.Report
	changed      map[api.PilotID]bool // members that joined or left
	open         *api.SyncRequest
	sentAt       time.Time
	// dueAt, unless zero, is when the next request goes out; never before retryAt.
	dueAt, retryAt time.Time

	answered   bool
	answeredAt time.Time
	roundTrip  time.Duration
	runTime    time.Duration // of the class that last finished a task
	scarce     bool
	// hungry says that the queue has been told of the free cores.
	hungry bool
}

func (u *uplink) urge(at time.Time) {
	if u.dueAt.IsZero() || at.Before(u.dueAt) {
		u.dueAt = at
	}
}

func (u *uplink) memberChanged(id api.PilotID) {
	if u.changed == nil {
		u.changed = map[api.PilotID]bool{}
	}
	u.changed[id] = true
}

// hold grows with the length of the tasks and the size of the site.
func (m *master) hold() time.Duration {
	return min(maxHold, max(minHold, m.uplink.runTime/200, time.Duration(len(m.roster))*2*time.Millisecond))
}

func (m *master) urgeSoon() { m.uplink.urge(m.pilot.now.Add(m.hold())) }

func (m *master) cut() bool { return m.pilot.now.Sub(m.uplink.answeredAt) > cutAfter }

func (m *master) flushUplink() {
	u := &m.uplink
	p := m.pilot
	if u.open != nil && !u.open.Report.Empty() {
		return // whatever gathers meanwhile goes in the next
	}
	if m.board.AnyFree() && (!u.hungry || u.open == nil) {
		u.urge(p.now)
	}
	if u.dueAt.IsZero() || !p.due(u.retryAt) || !p.due(u.dueAt) {
		return
	}
	u.serial++
	request := &api.SyncRequest{Site: p.config.Pilot.Site, Epoch: m.epoch, Serial: u.serial, Seen: u.seen}
	request.Wants, request.Declined = m.wants()
	u.dueAt = time.Time{}
	request.Report = m.takeReport()
	u.open, u.sentAt, u.hungry = request, p.now, m.board.AnyFree()
	p.out.Sync = request
}

func (m *master) takeReport() (report api.Report) {
	u := &m.uplink
	for _, id := range slices.Sorted(maps.Keys(u.changed)) {
		if w := m.members[id]; w == nil {
			report.Left = append(report.Left, id)
		} else if w.session != 0 {
			report.Joined = append(report.Joined, w.info)
		}
	}
	for _, start := range u.pending.Started {
		if l := m.leases[start.Lease]; l != nil && l.stage != ended {
			report.Started = append(report.Started, start)
		}
	}
	report.Saved = u.pending.Saved
	count := 0
	files := 0
	for count < min(len(u.pending.Outcomes), maxReportOutcomes) && files < maxReportFiles {
		count, files = count+1, files+len(u.pending.Outcomes[count].Outputs)
	}
	report.Outcomes = u.pending.Outcomes[:count:count]
	u.changed = nil
	u.pending = api.Report{Outcomes: u.pending.Outcomes[count:]}
	if len(u.pending.Outcomes) > 0 {
		u.urge(m.pilot.now)
	} else {
		report.Resign = m.resign
	}
	return report
}

// wants asks for enough of each kind of task to fill the idle slots, and to keep
// the others busy until the answer to the next request has come.
func (m *master) wants() (wants []api.Want, declined []api.ClassID) {
	horizon := m.hold() + 4*m.uplink.roundTrip + 250*time.Millisecond
	index := map[matcher.Crowd]int{}
	var unwanted bool
	m.classes.Scan(func(id api.ClassID, c *class) bool {
		crowd, slots := m.board.Supply(id)
		if slots == 0 || !c.polled || m.resign != nil {
			declined = append(declined, id)
			unwanted = unwanted || (slots == 0 && c.polled && len(c.waiting)+c.kept > 0)
			return true
		}
		if c.chunks != nil {
			wants = append(wants, m.chunkWant(c, slots))
			return true
		}
		i, ok := index[crowd]
		if !ok {
			ahead := slots
			if c.runTime > 0 {
				ahead = max((slots+3)/4, int(min(maxAhead, float64(slots)*float64(horizon)/float64(c.runTime))))
			}
			idle := m.board.Idle(id)
			i = len(wants)
			index[crowd] = len(wants)
			wants = append(wants, api.Want{Idle: idle, Target: idle + ahead, Room: idle + ahead + keepsPerCore*slots})
		}
		w := &wants[i]
		w.Classes = append(w.Classes, id)
		all := c.kept
		for _, backlog := range c.waiting {
			w.Waiting = addBacklog(w.Waiting, backlog)
			all = all + backlog.Count
		}
		w.Idle = w.Idle - all
		w.Room = w.Room - all
		return true
	})
	if unwanted {
		m.returnWaiting(func(l *lease) bool { _, slots := m.board.Supply(l.Class); return slots == 0 && l.class.polled })
	}
	return wants, declined
}

func (m *master) synced(response *api.SyncResponse) {
	u := &m.uplink
	now := m.pilot.now
	report := &u.open.Report
	u.open = nil
	if response == nil || response.Deposed {
		for _, pilot := range report.Joined {
			u.memberChanged(pilot.ID)
		}
		for _, id := range report.Left {
			u.memberChanged(id)
		}
		u.pending.Started = slices.Concat(report.Started, u.pending.Started)
		for i := range report.Saved {
			if !slices.ContainsFunc(u.pending.Saved, func(c api.Checkpoint) bool { return c.Lease == report.Saved[i].Lease }) {
				u.pending.Saved = append(u.pending.Saved, report.Saved[i])
			}
		}
		u.pending.Outcomes = slices.Concat(report.Outcomes, u.pending.Outcomes)
		u.retryAt = now.Add(syncRetry)
		u.urge(now)
		return
	}
	u.answered = true
	u.answeredAt = now
	u.scarce = response.Scarce
	m.seniors = response.Masters
	if !report.Empty() {
		took := min(now.Sub(u.sentAt), maxHold)
		u.roundTrip = (3*cmp.Or(u.roundTrip, took) + took) / 4
	}
	if report.Resign != nil {
		m.resign = nil // the term that it meant to join has ended
	}
	for i := range report.Outcomes {
		m.committed(report.Outcomes[i].Lease)
	}
	for _, id := range response.Refused {
		if l := m.leases[id]; l != nil && (l.stage == running || l.stage == storing) {
			m.stopLease(l)
		}
	}
	m.takeNews(response)
	u.seen = max(u.seen, response.Seq)
	m.urgeSoon()
}

func (m *master) takeNews(response *api.SyncResponse) {
	if len(response.Members) > 0 {
		peers := make([]dht.Peer, len(response.Members))
		for i, contact := range response.Members {
			peers[i] = peerOf(contact)
		}
		m.inherit(peers, response.Replaces)
	}
	for _, standing := range response.Standings {
		if w := m.members[standing.Pilot]; w != nil {
			w.draining, w.restsUntil, w.orders.Standing = standing.Drain, m.pilot.now.Add(standing.Rest), &standing
			m.order(w)
		}
	}
	for _, tail := range response.Tails {
		if l := m.leases[tail.Lease]; l != nil && l.stage == running {
			l.member.orders.Tails = append(l.member.orders.Tails, tail)
			m.order(l.member)
		}
	}
	m.poll(response.Classes, nil)
	for i := range response.Leases {
		m.takeLease(&response.Leases[i])
	}
	m.poll(nil, response.Retired) // after the leases, which may need a class again
}
