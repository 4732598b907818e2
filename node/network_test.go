package node

import (
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// smallSite joins the cores of two pilots and of the queue. Its tasks end only when told to.
type smallSite struct {
	t      testing.TB
	now    time.Time
	queue  *state.State
	leader *state.Leader
	pilots map[api.PilotID]*site.Pilot
	// open holds what to do with the reply to each request.
	open    []func(state.Reply)
	running map[api.PilotID][]site.Run
	sent    [][]byte
}

var pilotIDs = []api.PilotID{"a", "b"}

// newSmallSite returns a site in mid-run, which a leads.
func newSmallSite(t testing.TB) *smallSite {
	s := &smallSite{t: t, now: time.Unix(1e9, 0), queue: state.New(nil), pilots: map[api.PilotID]*site.Pilot{}, running: map[api.PilotID][]site.Run{}}
	s.leader = state.NewLeader(s.queue, s.now)
	for _, id := range pilotIDs {
		s.pilots[id] = site.New(site.Config{
			Pilot: api.Pilot{ID: id, Site: "east", Cpus: 1}, Ad: new(classad.Ad), Holds: func(string) (int64, bool) { return 1, true },
		}, s.now, nil)
	}
	s.pass(4, 100*time.Millisecond)
	each := []api.Axis{{Vars: []string{"i"}, Range: &api.Range{First: 1, Last: 4}}}
	s.queue.Apply(&state.Command{Time: s.now.UnixNano(), Submit: &state.Submit{Owner: "ann", Job: api.Job{Steps: []api.Step{
		{Name: "make", Shell: "true", For: each, Outputs: []api.Output{{Name: "a-$i"}}, Requirements: "true"},
		{Name: "use", Shell: "true", For: each, Inputs: []api.Input{{From: "a-$i"}}},
	}}}})
	s.pass(6, 100*time.Millisecond)
	if len(s.running["b"]) == 0 {
		t.Fatal("the worker got no task")
	}
	s.finishTasks()
	s.pass(6, 100*time.Millisecond)
	return s
}

func (s *smallSite) finishTasks() {
	for _, id := range pilotIDs {
		for _, run := range s.running[id] {
			outcome := api.Outcome{Lease: run.Lease, End: api.Succeeded}
			for _, output := range run.Task.Outputs {
				outcome.Outputs = append(outcome.Outputs, api.File{Name: output.Name, CID: api.CID([32]byte{byte(run.Lease)}), Size: 1})
			}
			s.pilots[id].Finished(s.now, outcome)
		}
	}
	clear(s.running)
}

func (s *smallSite) pass(ticks int, each time.Duration) {
	for range ticks {
		for _, id := range pilotIDs {
			s.flush(id)
		}
		for {
			replies, command := s.leader.Next(s.now)
			for _, reply := range replies {
				s.open[reply.Ticket](reply)
			}
			if command == nil {
				break
			}
			s.queue.Apply(command)
		}
		s.now = s.now.Add(each)
	}
}

func (s *smallSite) flush(id api.PilotID) {
	p := s.pilots[id]
	actions := p.Flush(s.now)
	s.running[id] = append(s.running[id], actions.Runs...)
	if join := actions.Join; join != nil {
		s.leader.Join(state.Ticket(len(s.open)), join)
		s.open = append(s.open, func(reply state.Reply) { p.Joined(s.now, reply.Join) })
	}
	if sync := actions.Sync; sync != nil {
		s.leader.Sync(s.now, state.Ticket(len(s.open)), sync)
		s.open = append(s.open, func(reply state.Reply) { p.Synced(s.now, sync, reply.Sync) })
	}
	for _, send := range actions.Sends {
		data := encodeMessage(send.Message)
		s.sent = append(s.sent, data)
		message, err := decodeMessage(data)
		if err != nil {
			s.t.Fatalf("a pilot cannot read another's message: %v", err)
		}
		if to := s.pilots[send.To.ID]; to != nil && to != p {
			to.Receive(s.now, id, message)
		}
	}
}

// FuzzMessage gives a master and a worker one message each, and demands that neither crashes or hangs.
func FuzzMessage(f *testing.F) {
	seeds := newSmallSite(f)
	for range 3 {
		seeds.finishTasks()
		seeds.pass(4, 300*time.Millisecond)
	}
	seeds.pilots["a"].Leave(seeds.now, "it was told to")
	seeds.finishTasks()
	seeds.pass(8, 300*time.Millisecond)
	for _, data := range seeds.sent {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := decodeMessage(data); err != nil {
			return
		}
		s := newSmallSite(t)
		for i, id := range pilotIDs {
			message, _ := decodeMessage(data)
			s.pilots[id].Receive(s.now, pilotIDs[1-i], message)
		}
		for range 3 {
			s.pass(3, time.Second)
			s.finishTasks()
		}
	})
}

func TestAMessageOfALaterLevelIsRefusedInPlainWords(t *testing.T) {
	data := encodeMessage(&site.Message{Epoch: 1})
	data[len(data)-1] = version.Level + 1
	if _, err := decodeMessage(data); err == nil || !strings.Contains(err.Error(), "another level") {
		t.Fatalf("got %v", err)
	}
}
