package policy

import (
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func withNodes(ready, nodes int) api.Demand {
	return api.Demand{Job: 1, Step: "main", Ready: ready, Class: api.Class{Needs: api.Needs{Nodes: nodes}}}
}

func TestJobsOfSeveralNodesAreCountedInPilots(t *testing.T) {
	for _, c := range []struct {
		maxPilots int
		demand    api.Demand
		jobs      int
	}{
		{200, withNodes(6*4*8, 0), 2}, // a third of six jobs' worth
		{200, withNodes(6, 4), 2},
		{200, withNodes(12, 2), 2},
		{200, withNodes(1e6, 0), 12}, // max_queued
		{9, withNodes(1e6, 0), 2},
		{1, withNodes(1e6, 0), 1},
		{0, withNodes(1e6, 0), 0},
	} {
		list := sites("a")
		list[0].Pilot.Nodes = 4
		list[0].MaxPilots = c.maxPilots
		if got := newWorld(list, c.demand).after(0)["a"]; got != c.jobs {
			t.Errorf("%+v: submitted %d jobs", c, got)
		}
	}
}

func TestAJobWhosePilotsAreStillJoiningIsNotSubmittedAgain(t *testing.T) {
	list := sites("a")
	list[0].Pilot.Nodes = 2
	w := newWorld(list, withNodes(1, 2))
	want(t, "at first", w.after(0), map[string]int{"a": 1})
	w.start("a", api.Pilot{Cpus: 8}, 0)
	want(t, "with one of two", w.after(time.Second), nil)
	w.Pilots = append(w.Pilots, w.Pilots[0])
	want(t, "with both", w.after(time.Second), nil)
	w.Pilots = w.Pilots[:1]
	want(t, "with one lost", w.after(time.Second), map[string]int{"a": 1})
}

func TestPlainPilotsAreSuppliedUntilATaskHasItsNodes(t *testing.T) {
	list := sites("a")
	list[0].NoBatchJobs = true
	w := newWorld(list, withNodes(1, 4))
	for range 10 {
		w.after(time.Second)
		w.start("a", api.Pilot{Cpus: 8}, 0)
	}
	if len(w.Pilots) != 4 {
		t.Errorf("got %d pilots", len(w.Pilots))
	}
}

func TestTooManyNodesAreExplained(t *testing.T) {
	list := sites("batch", "plain")
	list[1].NoBatchJobs = true
	w := newWorld(list, withNodes(1, 201))
	want(t, "for too many nodes", w.after(0), nil)
	for _, says := range []string{"at batch, a task needs 201 nodes of one batch job, and a job has 1", "at plain, a task needs 201 nodes, and max_pilots is 200"} {
		if len(w.last.Unserved) != 1 || !strings.Contains(w.last.Unserved[0].Reason, says) {
			t.Errorf("got %+v, want %q", w.last.Unserved, says)
		}
	}
}
