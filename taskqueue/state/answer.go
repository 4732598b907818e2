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
// that the next job like the last starts without a broadcast. It is offered no
// more than maxSiteClasses.
const (
	spareClasses   = 64
	maxSiteClasses = 1 << 14
)

// answer replies to a master's open sync if there is reason to.
func (l *Leader) answer(k *link) {
	s := l.state
	t := k.tenure
	request := k.open.request
	offers := l.offers(k)
	if !k.open.urgent && t.Seq <= request.Seen && len(offers)+len(k.tails) == 0 && l.now.Sub(k.unansweredSince) < maxSyncWait {
		return
	}
	response := &api.SyncResponse{Seq: t.Seq, Classes: offers, Scarce: s.readyCount < s.cpus, Tails: k.tails}
	s.addLeases(t, response, request.Seen, k.known)
	t.addMembers(response, request.Seen, l.now)
	for _, start := range request.Report.Started {
		if lease := s.leases[start.Lease]; lease == nil || lease.tenure != t {
			response.Refused = append(response.Refused, start.Lease)
		}
	}
	for _, other := range s.siteTenures[t.Site] {
		if other.Epoch < t.Epoch && len(response.Masters) < maxOlderMasters {
			response.Masters = append(response.Masters, other.Master)
		}
	}
	if len(k.known) > spareClasses {
		for id := range k.known {
			if c, ok := s.classes.Get(id); !ok || (c.buckets.Len() == 0 && !c.wantedElsewhere(t.Site)) {
				response.Retired = append(response.Retired, id)
			}
		}
		slices.Sort(response.Retired)
	}
	l.reply(response, k.open.tickets...)
	k.open = nil
	k.tails = nil
}

// offers returns classes that the master does not know and whose tasks its site may run now.
func (l *Leader) offers(k *link) (classes []api.Class) {
	level := l.state.masterLevel(k.tenure)
	l.state.classes.Scan(func(id api.ClassID, c *class) bool {
		if !k.known[id] && c.level <= level && l.offered(c, k.tenure.Site) {
			classes = append(classes, c.Class)
		}
		return len(classes) < min(maxClassesPerAnswer, maxSiteClasses-len(k.known))
	})
	return classes[:min(len(classes), max(0, maxSiteClasses-len(k.known)))]
}

func (l *Leader) offered(c *class, site string) (found bool) {
	c.eachBucket(func(bucket *bucket) bool {
		found = l.eligible(bucket, site)
		return !found
	})
	return found || c.wantedElsewhere(site)
}

// wantedElsewhere says whether a site could take over tasks that another has leased, or back them up.
func (c *class) wantedElsewhere(site string) bool {
	_, l, ok := c.unstarted.Max()
	return (ok && l.Place.mayMove(l.job.stepOf(l.Task), site)) || slices.ContainsFunc(c.backedUp, func(st *step) bool { return st.counts[running] > 0 })
}

// addLeases adds the leases that changed after seen. If not all fit, it lowers response.Seq.
func (s *State) addLeases(t *tenure, response *api.SyncResponse, seen int64, known map[api.ClassID]bool) {
	size := 0
	sent := map[api.ClassID]bool{}
	for _, c := range response.Classes {
		sent[c.ID] = true
	}
	t.news.Ascend(seen+1, func(seq int64, l *lease) bool {
		if len(response.Leases) == maxLeasesPerAnswer || size >= maxAnswerBytes {
			response.Seq = seq - 1
			return false
		}
		shown := s.show(l)
		response.Leases = append(response.Leases, shown)
		size += shown.Task.Size()
		if l.job != nil && !known[shown.Class] && !sent[shown.Class] {
			sent[shown.Class] = true
			response.Classes = append(response.Classes, l.class.Class)
		}
		return true
	})
}

// maxAnswerBytes is passed by one task at most.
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
		if standing, tell := m.standing(now); tell {
			response.Standings = append(response.Standings, standing)
		}
		return true
	})
}

// show returns a lease as its master sees it, with the task expanded.
func (s *State) show(l *lease) api.Lease {
	shown := api.Lease{
		ID: l.ID, Pilot: l.Pilot, For: l.For, Backup: l.Backup,
		Inherited: l.Inherited, Recalled: l.Recalled, Migrate: l.Migrate, Revoked: l.job == nil,
	}
	j := l.job
	if j == nil {
		return shown
	}
	shown.Class, shown.Attempt, shown.Priority, shown.Turn = l.class.ID, l.Attempt, j.priority(l.Task), l.Turn
	shown.Feeds = len(j.graph.Feeds(int(j.node(l.Task)))) > 0
	if l.Inherited || l.Pilot != "" {
		return shown // it will not be assigned
	}
	if r := j.records[l.Task]; l.Backup {
		shown.Avoid = j.leases[l.Task].Pilot
	} else if r != nil && r.Move {
		shown.Avoid = r.last().Pilot
	}
	if c := j.child(l.Task); c != nil && c.File == "" {
		shown.Items = c.items()
	}
	task, err := j.expand(l.Task)
	if err == nil {
		_, err = s.readers(&task, j.stepOf(l.Task).spec.Sites)
	}
	switch {
	case err != nil:
		shown.Fault = err.Error()
	case task.Size() > api.MaxTaskBytes:
		shown.Fault = "its command and the names of its inputs pass the limit of 32 MiB"
	default:
		shown.Task = task
		shown.Task.StorageVersion, shown.Task.SoleReader = s.StorageVersion, j.soleReader(l.Task)
	}
	return shown
}

// soleReader says whether a task reads from others, and nobody else reads from those.
func (j *job) soleReader(task int32) bool {
	if j.child(task) != nil {
		return false
	}
	gates := j.graph.Needs(int(task))
	return len(gates) > 0 && !slices.ContainsFunc(gates, func(gate int32) bool {
		return len(j.graph.Consumers(gate)) > 1 ||
			slices.ContainsFunc(j.graph.Producers(gate), func(producer int32) bool { return len(j.graph.Feeds(int(producer))) > 1 })
	})
}
