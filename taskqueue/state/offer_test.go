package state

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// pickyMaster forgets the classes that it is told to, and wants only some of the others.
type pickyMaster struct {
	*fakeMaster
	known   map[api.ClassID]api.Class
	accepts func(api.Class) bool
	// leased holds the jobs of which it has got a lease.
	leased map[int64]bool
}

// work syncs for so long. Its pilots are idle but for the classes of the user ann.
func (m *pickyMaster) work(duration time.Duration) {
	for end := m.now.Add(duration); m.now.Before(end); m.pass(TickEvery) {
		m.takeAnswer()
		m.serial++
		request := &api.SyncRequest{Site: m.site, Epoch: m.epoch, Serial: m.serial, Seen: m.seen}
		var busy api.Want
		for _, id := range slices.Sorted(maps.Keys(m.known)) {
			switch class := m.known[id]; {
			case !m.accepts(class):
				request.Declined = append(request.Declined, id)
			case class.Owner == "ann" && class.Needs.GPUs > 0:
				busy.Classes = append(busy.Classes, id)
			default:
				request.Wants = append(request.Wants, api.Want{Classes: []api.ClassID{id}, Idle: 1, Target: 1})
			}
		}
		request.Wants = append(request.Wants, busy)
		m.ticket++
		m.leader.Sync(m.now, m.ticket, request)
	}
}

func (m *pickyMaster) takeAnswer() {
	answer := m.replies[m.ticket].Sync
	if answer == nil {
		return
	}
	m.seen = max(m.seen, answer.Seq)
	for _, class := range answer.Classes {
		m.known[class.ID] = class
	}
	for _, id := range answer.Retired {
		delete(m.known, id)
	}
	for _, lease := range answer.Leases {
		m.leased[lease.Task.ID.Job] = true
	}
	weight := 0
	for _, known := range m.known {
		weight += (&class{Class: known}).weight()
	}
	if weight > maxSiteClasses {
		m.t.Fatalf("the master must hold classes of weight %d", weight)
	}
}

// crowdedSite returns a master that has been offered more of ann's classes than it has room for.
// Each is heavy with text, so that a few hundred do.
func crowdedSite(t *testing.T, accepts func(api.Class) bool) *pickyMaster {
	d := newDriver(t)
	m := &pickyMaster{fakeMaster: d.master("a", 1), known: map[api.ClassID]api.Class{}, accepts: accepts, leased: map[int64]bool{}}
	const weight = 32
	rank := "0" + strings.Repeat(" ", (weight-1)*classBytes)
	var steps []api.Step
	for i := range maxSiteClasses/weight + 50 {
		steps = append(steps, api.Step{Name: fmt.Sprint("s", i), Shell: "true", Rank: rank, Needs: api.Needs{GPUs: 1, MemoryBytes: int64(i + 1)}})
	}
	d.submit("ann", steps...)
	m.work(2 * refusalTime)
	return m
}

func TestClassesThatDoNotRunKeepNoOthersFromASite(t *testing.T) {
	for name, accepts := range map[string]func(api.Class) bool{
		"declined":          func(c api.Class) bool { return c.Needs.GPUs == 0 },
		"on busy GPUs only": func(api.Class) bool { return true },
	} {
		t.Run(name, func(t *testing.T) {
			m := crowdedSite(t, accepts)
			other := m.submit("bo", simpleStep("a", 1, ""))
			own := m.submit("ann", simpleStep("a", 1, ""))
			m.work(time.Second)
			if !m.leased[other] || !m.leased[own] {
				t.Errorf("these jobs have leases: %v", m.leased)
			}
			m.wantWhy("1/s0", api.CauseBusy, "take turns")
		})
	}
}

func TestAUserGetsInBesideClassesThatAllHaveLeases(t *testing.T) {
	m := crowdedSite(t, func(api.Class) bool { return false })
	m.takeAnswer()
	m.classes = slices.Sorted(maps.Keys(m.known))
	m.sync(api.Report{}, 1)
	m.sync(api.Report{}, 0)
	m.submit("bo", simpleStep("a", 1, ""))
	m.pass(time.Second)
	answer := m.replies[m.ticket].Sync
	if answer == nil || len(answer.Classes) != 1 || answer.Classes[0].Owner != "bo" || len(answer.Retired) > 0 {
		t.Errorf("the answer is %+v", answer)
	}
}

func TestParkedClassesAreOfferedAgain(t *testing.T) {
	m := crowdedSite(t, func(api.Class) bool { return false })
	parked := slices.DeleteFunc(m.state.classes.byID.Keys(), func(id api.ClassID) bool { return m.known[id].ID == id })
	if len(parked) == 0 {
		t.Fatal("no class is parked")
	}
	m.work(parkTime + 2*rotateEvery)
	for _, id := range parked {
		if m.known[id].ID != id {
			t.Fatalf("class %d has not come back", id)
		}
	}
}
