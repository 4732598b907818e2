package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// challengeTime is how long a master that pilots cannot reach has to show that it lives. It
	// is also the time in which the candidates to succeed it come forward.
	challengeTime = 2 * time.Second
	// A pilot that has failed to reach maxMastersTried masters is taken to reach none.
	maxMastersTried = 3
	contactsPerJoin = 4
)

type joinRequest struct {
	ticket  Ticket
	request *api.JoinRequest
	// counted says that its election has closed, and that only the answer is left.
	counted bool
}

// electionRound settles what becomes of masters that some pilots cannot reach.
type electionRound struct {
	closes time.Time
	// syncsBefore holds each master's count of syncs when the round opened.
	syncsBefore map[api.Epoch]int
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
	tenures := l.state.sites.bySite[request.Site]
	if slices.ContainsFunc(tenures, func(t *tenure) bool { return t.Master.ID == request.Pilot.ID }) {
		return true
	}
	if reachesNoMaster(request) {
		return false
	}
	return slices.ContainsFunc(tenures, func(t *tenure) bool { return !slices.Contains(request.Unreachable, t.Epoch) })
}

func (l *Leader) runElection(site string, candidates []*joinRequest, schedule *Schedule) {
	if len(l.state.sites.bySite[site]) == 0 {
		schedule.Elections = append(schedule.Elections, election{Master: *candidates[0].request.Pilot})
		return
	}
	round := l.elections[site]
	if round == nil {
		l.elections[site] = l.challenge(site)
		return
	}
	if l.now.Before(round.closes) {
		return
	}
	delete(l.elections, site)

	var silent []api.Epoch
	for _, t := range l.state.sites.bySite[site] {
		master, _ := l.masters.Get(t.Epoch)
		syncsBefore, challenged := round.syncsBefore[t.Epoch]
		answered := master.syncs != syncsBefore || master.open != nil
		unreachable := slices.ContainsFunc(candidates, func(j *joinRequest) bool { return slices.Contains(j.request.Unreachable, t.Epoch) })
		if challenged && unreachable && !answered {
			silent = append(silent, t.Epoch)
		}
	}
	// The lowest id wins. Beside masters that live, only a pilot that asks to go on alone gets a tenure.
	slices.SortStableFunc(candidates, func(a, b *joinRequest) int {
		return cmp.Compare(a.request.Pilot.ID, b.request.Pilot.ID)
	})
	var elected []api.PilotID
	for _, j := range candidates {
		j.counted = true
		r := j.request
		if slices.Contains(elected, r.Pilot.ID) {
			continue
		}
		wins := len(elected) == 0 && (len(silent) > 0 || r.Alone)
		if wins || reachesNoMaster(r) {
			schedule.Elections = append(schedule.Elections, election{Master: *r.Pilot, Replaces: silent})
			elected = append(elected, r.Pilot.ID)
			silent = nil
		}
	}
}

func reachesNoMaster(r *api.JoinRequest) bool {
	return r.Alone && len(r.Unreachable) >= maxMastersTried
}

// challenge answers the masters' waiting syncs, so that each one alive sends another.
func (l *Leader) challenge(site string) *electionRound {
	round := &electionRound{closes: l.now.Add(challengeTime), syncsBefore: map[api.Epoch]int{}}
	for _, t := range l.state.sites.bySite[site] {
		master, _ := l.masters.Get(t.Epoch)
		round.syncsBefore[t.Epoch] = master.syncs
		if master.open != nil {
			master.open.urgent = true
		}
	}
	return round
}

func (l *Leader) joinResponse(site string) *api.JoinResponse {
	response := &api.JoinResponse{Masters: l.state.sites.masters(site), OverlayKey: l.state.overlayKey(site), KeyChanged: l.state.keyChanged(site),
		Storage: l.state.Storage.ForSite(site), StorageVersion: l.state.StorageVersion}
	if tenures := l.state.sites.bySite[site]; len(tenures) > 0 {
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
