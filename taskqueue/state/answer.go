package state

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Bounds on one answer to a sync. The master asks again for the rest.
const (
	maxLeasesPerAnswer  = 2048
	maxClassesPerAnswer = 256
	maxOlderMasters     = 4
)

// A master keeps its bids on up to spareClasses classes with nothing ready, so
// that the next job like the last starts without a broadcast.
const spareClasses = 64

// answer replies to a master's open sync if there is reason to.
func (l *Leader) answer(master *masterState) {
	s := l.state
	t := master.tenure
	request := master.open.request
	offers, parked := l.offers(master)
	hasNews := t.Seq > request.Seen || len(offers)+len(parked) > 0 || len(master.tails) > 0
	isDue := master.open.urgent || l.now.Sub(master.unansweredSince) >= maxSyncWait
	if !hasNews && !isDue {
		return
	}
	response := &api.SyncResponse{Seq: t.Seq, Classes: offers, Scarce: s.classes.readyCount < s.sites.cpus, Tails: master.tails}
	response.KeyChanged = s.keyChanged(t.Site)
	t.addLeases(response, request.Seen, master.known)
	s.routeTempFiles(response.Leases, t.Site, l.now)
	t.addMembers(response, request.Seen, l.now)
	for _, start := range request.Report.Started {
		if lease := s.leases.byID[start.Lease]; lease == nil || lease.tenure != t {
			response.Refused = append(response.Refused, start.Lease)
		}
	}
	for _, other := range s.sites.bySite[t.Site] {
		if other.Epoch < t.Epoch && len(response.Masters) < maxOlderMasters {
			response.Masters = append(response.Masters, other.Master)
		}
	}
	if len(master.known) > spareClasses {
		for id := range master.known {
			if c, ok := s.classes.byID.Get(id); !ok || (c.buckets.Len() == 0 && !c.wantedElsewhere(t.Site)) {
				response.Retired = append(response.Retired, id)
			}
		}
	}
	response.Retired = append(response.Retired, parked...)
	slices.Sort(response.Retired)
	l.reply(response, master.open.tickets...)
	master.open = nil
	master.tails = nil
}

// wantedElsewhere says whether a site could take over tasks that another has leased, or back them up.
func (c *class) wantedElsewhere(site string) bool {
	if _, l, ok := c.unstarted.Max(); ok && l.mayMoveTo(site) {
		return true
	}
	return slices.ContainsFunc(c.backupSteps, func(st *step) bool { return st.counts[running] > 0 })
}

// addLeases adds the leases that changed after seen. If not all fit, it lowers response.Seq.
func (t *tenure) addLeases(response *api.SyncResponse, seen int64, known map[api.ClassID]bool) {
	size := 0
	sent := map[api.ClassID]bool{}
	for _, c := range response.Classes {
		sent[c.ID] = true
	}
	// Leases are large, so the list gets its room at once.
	most := min(maxLeasesPerAnswer, int64(t.changedLeases.Len()), max(0, t.Seq-seen))
	response.Leases = slices.Grow(response.Leases, int(most))
	t.changedLeases.Ascend(seen+1, func(seq int64, l *lease) bool {
		if len(response.Leases) == maxLeasesPerAnswer || size >= maxAnswerBytes {
			response.Seq = seq - 1
			return false
		}
		shown := l.forMaster()
		response.Leases = append(response.Leases, shown)
		size += shown.Task.Size()
		if l.job != nil && !known[shown.Class] && !sent[shown.Class] {
			sent[shown.Class] = true
			response.Classes = append(response.Classes, l.class.Class)
		}
		return true
	})
}

// maxAnswerBytes ends an answer: it takes no more leases once it is this large.
const maxAnswerBytes = 8 << 20

func (t *tenure) addMembers(response *api.SyncResponse, seen int64, now time.Time) {
	if t.MemberSeq <= seen {
		return
	}
	t.members.Scan(func(id api.PilotID, m *member) bool {
		if m.Seq <= seen || m.Seq > response.Seq {
			return true
		}
		if m.From != 0 {
			response.Members = append(response.Members, api.Contact{ID: id, Addrs: m.Pilot.Addrs})
			if !slices.Contains(response.Replaces, m.From) {
				response.Replaces = append(response.Replaces, m.From)
			}
		}
		if m.hasStanding() {
			response.Standings = append(response.Standings, m.standing(now))
		}
		return true
	})
}

// forMaster returns a lease as its master gets it, with the task expanded so that a pilot can run it.
func (l *lease) forMaster() api.Lease {
	shown := api.Lease{
		ID: l.ID, Pilot: l.Pilot, For: l.For, Backup: l.Backup,
		Inherited: l.Inherited, Recalled: l.Recalled, Migrate: l.Migrate, Revoked: l.job == nil,
	}
	j := l.job
	if j == nil {
		return shown
	}
	shown.Class = l.class.ID
	shown.Attempt = l.Attempt
	shown.Priority = j.priority(l.Task)
	shown.Turn = l.Turn
	shown.Feeds = len(j.graph.Feeds(int(j.node(l.Task)))) > 0
	if l.Inherited || l.Pilot != "" {
		return shown // it will not be assigned
	}
	if r := j.record(l.Task); l.Backup {
		shown.Avoid = j.leases[l.Task].Pilot
	} else if r != nil && r.Move {
		shown.Avoid = r.last().Pilot
		if r.Refunds > 0 {
			shown.Priority++ // it has had its turn, and a pilot's test may wait for it
		}
	}
	if c := j.child(l.Task); c != nil && c.File == "" {
		shown.Items = c.items()
	}
	task, err := j.expand(l.Task)
	if err == nil {
		_, err = sitesThatRead(j.state.Storage, &task, j.stepOf(l.Task).spec.Sites)
	}
	switch {
	case err != nil:
		shown.Fault = err.Error()
	case task.Size() > api.MaxTaskBytes:
		shown.Fault = "its command and the names of its inputs pass the limit of 32 MiB"
	default:
		shown.Task = task
		shown.Task.StorageVersion = j.state.StorageVersion
		shown.Task.SoleReader = j.soleReader(l.Task)
	}
	return shown
}
