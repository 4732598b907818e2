package state

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// want is an api.Want, less the leases granted since the master sent it.
type want struct {
	api.Want
}

// shortfall says how many more tasks of a priority the master would like to have waiting.
func (w *want) shortfall(priority int) int {
	short := w.Target
	for _, backlog := range w.Waiting {
		if backlog.Priority >= priority {
			short -= backlog.Count
		}
	}
	return short
}

// countGrant takes one granted task off what is wanted. atHome says that its inputs were made at the master's site.
func (w *want) countGrant(priority int, atHome bool) {
	w.Room--
	if atHome && w.Room >= 0 && w.Idle <= 0 {
		return // it will wait for the pilot that holds its inputs, not for any
	}
	w.Idle--
	i := slices.IndexFunc(w.Waiting, func(b api.Backlog) bool { return b.Priority == priority })
	if i < 0 {
		i = len(w.Waiting)
		w.Waiting = append(w.Waiting, api.Backlog{Priority: priority})
	}
	w.Waiting[i].Count++
}

// takeWants replaces what a master wants and declines by what its latest request says.
func (m *masterState) takeWants(request *api.SyncRequest, now time.Time) {
	m.wants = make([]want, len(request.Wants))
	m.known = map[api.ClassID]bool{}
	wantOf := map[api.ClassID]*want{}
	for i, w := range request.Wants {
		w.Waiting = slices.Clone(w.Waiting)
		w.Slots = slices.Clone(w.Slots)
		m.wants[i] = want{w}
		for _, id := range w.Classes {
			m.known[id] = true
			wantOf[id] = &m.wants[i]
		}
	}
	declinedSince := map[api.ClassID]time.Time{}
	for _, id := range request.Declined {
		m.known[id] = true
		declinedSince[id] = m.declinedSince[id]
		if declinedSince[id].IsZero() {
			declinedSince[id] = now
		}
	}
	m.declinedSince = declinedSince
	anyRan := slices.ContainsFunc(request.Report.Outcomes, func(o api.Outcome) bool { return o.Started != 0 })
	if anyRan || len(request.Report.Started) > 0 {
		m.lastTaskActivity = now
	}
	// The request does not count the new leases that its master has not seen yet.
	m.tenure.changedLeases.Ascend(request.Seen+1, func(_ int64, l *lease) bool {
		if l.job == nil || l.Pilot != "" {
			return true
		}
		w := wantOf[l.class.ID]
		if w == nil || l.Inherited || l.Recalled {
			return true
		}
		w.countGrant(l.job.priority(l.Task), false)
		if i := slices.IndexFunc(w.Slots, func(slot api.Slot) bool { return slot.Pilot == l.For }); i >= 0 {
			w.Slots = slices.Delete(w.Slots, i, i+1)
		}
		return true
	})
}

// dropWantsAboveLevel covers the classes that a master knows only from leases that it has inherited.
func (m *masterState) dropWantsAboveLevel(s *State) {
	level := s.sites.masterLevel(m.tenure)
	tooNew := func(id api.ClassID) bool {
		c, ok := s.classes.byID.Get(id)
		return ok && c.level > level
	}
	for i := range m.wants {
		if w := &m.wants[i]; slices.ContainsFunc(w.Classes, tooNew) {
			w.Classes = slices.DeleteFunc(slices.Clone(w.Classes), tooNew)
		}
	}
}
