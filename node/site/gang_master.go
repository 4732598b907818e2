package site

import (
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file is the master's account of gangs, and of when pilots will be free for them.

// gangRole is what a master knows of a member's part in gangs. The member is
// reserved on the board while either partnerOf or reservedAt is set.
type gangRole struct {
	// partnerOf is the running lease for which this master made it a partner.
	partnerOf *lease
	// reservedAt is when it said that it is a partner. It is zero once it has said that it is none.
	reservedAt time.Time
	// used says that it has started a task since the last sweep.
	used bool
	// stay says that it is not to leave for being idle.
	stay bool
}

func (w *member) batchJob() string { return w.info.Attributes[api.BatchJobAttribute] }

func (w *member) isPartner() bool { return w.partnerOf != nil || !w.reservedAt.IsZero() }

func (l *lease) addPartner(w *member) {
	l.partners = append(l.partners, w)
	w.partnerOf = l
}

// completeGang gives a task with nodes all of its first pilot, and returns what that must know of the gang.
func (l *lease) completeGang(first *member) (partners []dht.Peer, cpus int) {
	if l.class.Class.Needs.Nodes == 0 {
		return nil, 0
	}
	l.needs = matcher.Offered(&first.info)
	l.gang = &api.Gang{Cpus: first.info.Cpus}
	for _, w := range l.partners {
		partners = append(partners, w.peer)
		l.gang.Partners = append(l.gang.Partners, w.peer.ID)
		l.gang.Cpus += w.info.Cpus
	}
	return partners, l.gang.Cpus
}

// freePartners follows the end of a task's processes. Each partner stays taken until it has heard of that too.
func (t *tenure) freePartners(l *lease) {
	for _, w := range l.partners {
		w.partnerOf = nil
		if t.members.byID[w.peer.ID] == w {
			t.board.SetReserved(w.peer.ID, w.isPartner())
		}
	}
	l.partners = nil
}

// setReserved takes a worker's word on whether it is a partner.
func (t *tenure) setReserved(w *member, reserved bool) {
	wasPartner := w.isPartner()
	w.reservedAt = time.Time{}
	if reserved {
		w.reservedAt = t.pilot.now
	}
	t.board.SetReserved(w.peer.ID, w.isPartner())
	if wasPartner && !w.isPartner() {
		t.syncSoon()
	}
}

// runningOn lists what uses a pilot's resources, for the board to foresee when they will be free.
func (t *tenure) runningOn(id api.PilotID) (tasks []matcher.Running) {
	w := t.members.byID[id]
	now := t.pilot.now
	if w.partnerOf != nil {
		return []matcher.Running{{Resources: matcher.Offered(&w.info), Left: w.partnerOf.timeLeft(now)}}
	}
	if w.isPartner() {
		return []matcher.Running{{Resources: matcher.Offered(&w.info), Left: now.Sub(w.reservedAt)}}
	}
	for _, l := range w.leases {
		if l.stage == running {
			tasks = append(tasks, matcher.Running{Resources: l.needs, Left: l.timeLeft(now)})
		}
	}
	return tasks
}

// timeLeft estimates how much longer a task runs: until its limit, or else until the mean
// time of its class. One that is past that is taken to need as much again as it is late.
func (l *lease) timeLeft(now time.Time) time.Duration {
	ran := now.Sub(l.assignedAt)
	if l.limit > 0 {
		return max(l.limit-ran, 0)
	}
	if l.class == nil {
		return ran
	}
	return (l.class.runTime - ran).Abs()
}

// keepNeededPilots tells idle pilots not to leave while a waiting task counts on them, or while
// another pilot of their batch job works. The batch system would not take their nodes back.
func (t *tenure) keepNeededPilots() {
	pilots := map[string]int{}
	working := map[string]bool{}
	for _, w := range t.members.sorted {
		if job := w.batchJob(); job != "" {
			pilots[job]++
			working[job] = working[job] || w.isNeeded(t.board)
		}
	}
	for _, w := range t.members.sorted {
		job := w.batchJob()
		stay := t.board.IsSavedForGang(w.peer.ID) || (pilots[job] > 1 && working[job])
		w.used = false
		if stay != w.stay {
			w.stay = stay
			t.members.sendSoon(w)
		}
	}
}

func (w *member) isNeeded(board *matcher.Board) bool {
	if w.used || len(w.leases) > 0 {
		return true
	}
	return w.isPartner() || board.IsSavedForGang(w.peer.ID)
}
