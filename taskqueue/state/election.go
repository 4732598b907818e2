package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// challengeTime is how long an accused master has to show that it lives. It
	// is also the time in which the candidates to succeed it come forward.
	challengeTime = 2 * time.Second
	// A pilot that has tried hopeless masters in vain is taken to reach nobody.
	hopeless        = 3
	contactsPerJoin = 4
)

type joinRequest struct {
	ticket  Ticket
	request *api.JoinRequest
	// counted says that its ballot has closed, and that only the answer is left.
	counted bool
}

// ballot settles what becomes of masters that some pilots cannot reach.
type ballot struct {
	closes  time.Time
	accused map[api.Epoch]int // each one's count of syncs when the ballot opened
}

// Join takes a pilot's request for its site's masters.
func (l *Leader) Join(ticket Ticket, request *api.JoinRequest) {
	l.joins = append(l.joins, &joinRequest{ticket: ticket, request: request})
}

// runElections answers the pilots that have a master to try, and elects one for those that do not.
func (l *Leader) runElections(schedule *Schedule) {
	var sites []string
	candidates := map[string][]*joinRequest{}
	l.joins = slices.DeleteFunc(l.joins, func(j *joinRequest) bool {
		site := j.request.Site
		if j.counted || j.request.Pilot == nil || l.hasMasterToTry(j.request) {
			l.replies = append(l.replies, Reply{Ticket: j.ticket, Join: l.joinResponse(site)})
			return true
		}
		if candidates[site] == nil {
			sites = append(sites, site)
		}
		candidates[site] = append(candidates[site], j)
		return false
	})
	for site := range l.elections {
		if candidates[site] == nil {
			delete(l.elections, site)
		}
	}
	for _, site := range sites {
		l.runElection(site, candidates[site], schedule)
	}
}

func (l *Leader) hasMasterToTry(request *api.JoinRequest) bool {
	tenures := l.state.siteTenures[request.Site]
	if slices.ContainsFunc(tenures, func(t *tenure) bool { return t.Master.ID == request.Pilot.ID }) {
		return true
	}
	if request.Alone && len(request.Unreachable) >= hopeless {
		return false
	}
	return slices.ContainsFunc(tenures, func(t *tenure) bool { return !slices.Contains(request.Unreachable, t.Epoch) })
}

func (l *Leader) runElection(site string, candidates []*joinRequest, schedule *Schedule) {
	if len(l.state.siteTenures[site]) == 0 {
		schedule.Elections = append(schedule.Elections, election{Master: *candidates[0].request.Pilot})
		return
	}
	b := l.elections[site]
	if b == nil {
		l.elections[site] = l.challenge(site)
		return
	}
	if l.now.Before(b.closes) {
		return
	}
	delete(l.elections, site)

	var silent []api.Epoch
	for _, t := range l.state.siteTenures[site] {
		k, _ := l.links.Get(t.Epoch)
		syncs, accused := b.accused[t.Epoch]
		missed := slices.ContainsFunc(candidates, func(j *joinRequest) bool { return slices.Contains(j.request.Unreachable, t.Epoch) })
		if accused && missed && k.syncs == syncs && k.open == nil {
			silent = append(silent, t.Epoch)
		}
	}
	// The lowest id wins. Beside masters that live, only a pilot that insists gets a tenure.
	slices.SortStableFunc(candidates, func(a, b *joinRequest) int {
		return cmp.Compare(a.request.Pilot.ID, b.request.Pilot.ID)
	})
	var elected []api.PilotID
	for _, j := range candidates {
		j.counted = true
		r := j.request
		wins := len(elected) == 0 && (len(silent) > 0 || r.Alone)
		if (wins || (r.Alone && len(r.Unreachable) >= hopeless)) && !slices.Contains(elected, r.Pilot.ID) {
			schedule.Elections = append(schedule.Elections, election{Master: *r.Pilot, Replaces: silent})
			elected = append(elected, r.Pilot.ID)
			silent = nil
		}
	}
}

// challenge answers the masters' waiting syncs, so that each one alive sends another.
func (l *Leader) challenge(site string) *ballot {
	b := &ballot{closes: l.now.Add(challengeTime), accused: map[api.Epoch]int{}}
	for _, t := range l.state.siteTenures[site] {
		k, _ := l.links.Get(t.Epoch)
		b.accused[t.Epoch] = k.syncs
		if k.open != nil {
			k.open.urgent = true
		}
	}
	return b
}

func (l *Leader) joinResponse(site string) *api.JoinResponse {
	response := &api.JoinResponse{Masters: l.state.masters(site), OverlayKey: l.state.overlayKey(site),
		Storage: l.state.Storage.ForSite(site), StorageVersion: l.state.StorageVersion}
	if tenures := l.state.siteTenures[site]; len(tenures) > 0 {
		// Successive pilots get different contacts, so that none is everybody's way in.
		members := &tenures[0].members
		for i := range min(contactsPerJoin, members.Len()) {
			l.contactsGiven++
			id, m, _ := members.GetAt((l.contactsGiven + i*members.Len()/contactsPerJoin) % members.Len())
			response.Contacts = append(response.Contacts, api.Contact{ID: id, Addrs: m.Pilot.Addrs})
		}
	}
	return response
}
