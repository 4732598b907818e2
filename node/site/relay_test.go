package site

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// testSite passes messages between real cores, in an order that the test draws.
type testSite struct {
	t      *rapid.T
	now    time.Time
	pilots []*Pilot
	byID   map[api.PilotID]*Pilot
	dead   map[api.PilotID]bool
	flying []flight
	sync   *api.SyncRequest // the master's latest
	casts  map[api.PilotID]int
	// linked holds the pairs that have exchanged a message, and dials counts those whose first was a cast.
	linked map[[2]api.PilotID]bool
	dials  int
}

type flight struct {
	from api.PilotID
	Send
}

func newTestSite(t *rapid.T, size int) *testSite {
	s := &testSite{t: t, now: time.Unix(1_800_000_000, 0), byID: map[api.PilotID]*Pilot{}, dead: map[api.PilotID]bool{}, casts: map[api.PilotID]int{}}
	s.linked = map[[2]api.PilotID]bool{}
	// Real ids are hashes, whose order is not that of joining.
	ids := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "ids"), 0)).Perm(size)
	masters := []api.Contact{{ID: api.PilotID(fmt.Sprint(ids[0])), Epoch: 1}}
	for _, id := range ids {
		p := New(Config{Pilot: api.Pilot{ID: api.PilotID(fmt.Sprint(id)), Cpus: 1}, Ad: new(classad.Ad)}, s.now, masters)
		s.pilots = append(s.pilots, p)
		s.byID[p.id()] = p
		s.flush(p)
	}
	s.deliver(func(int) int { return 0 })
	return s
}

func (s *testSite) flush(p *Pilot) {
	actions := p.Flush(s.now)
	children := 0
	for _, send := range actions.Sends {
		if send.Message.Cast != nil {
			children++
		}
		s.flying = append(s.flying, flight{p.id(), send})
	}
	if children > dht.MaxChildren {
		s.t.Fatalf("%s has %d children", p.id(), children)
	}
	if actions.Sync != nil {
		s.sync = actions.Sync
	}
}

func (s *testSite) flushAll() {
	for _, p := range s.pilots {
		if !s.dead[p.id()] {
			s.flush(p)
		}
	}
}

func (s *testSite) deliver(choose func(n int) int) {
	for len(s.flying) > 0 {
		i := choose(len(s.flying))
		f := s.flying[i]
		s.flying = slices.Delete(s.flying, i, i+1)
		if s.dead[f.To.ID] {
			continue
		}
		pair := [2]api.PilotID{min(f.from, f.To.ID), max(f.from, f.To.ID)}
		if f.Message.Cast != nil {
			s.casts[f.To.ID]++
			if !s.linked[pair] {
				s.dials++
			}
		}
		s.linked[pair] = true
		s.byID[f.To.ID].Receive(s.now, f.from, f.Message)
		s.flush(s.byID[f.To.ID])
	}
}

func (s *testSite) shuffled(n int) int { return rapid.IntRange(0, n-1).Draw(s.t, "next") }

// offerClass has the master broadcast a new class.
func (s *testSite) offerClass() {
	s.pilots[0].Synced(s.now, s.sync, &api.SyncResponse{Classes: []api.Class{{ID: 7}}})
	s.flush(s.pilots[0])
	s.deliver(s.shuffled)
}

func (s *testSite) bidders() int {
	_, slots := s.pilots[0].master.board.Supply(7)
	return slots
}

func TestABroadcastReachesEveryPilotOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newTestSite(t, rapid.SampledFrom([]int{1, 2, 8, 9, 10, 17, 72, 73, 74, 200}).Draw(t, "size"))
		s.offerClass()
		for _, p := range s.pilots[1:] {
			if s.casts[p.id()] != 1 {
				t.Fatalf("%s got the broadcast %d times", p.id(), s.casts[p.id()])
			}
		}
		if s.bidders() != len(s.pilots) {
			t.Fatalf("the master has the bids of %d of %d pilots", s.bidders(), len(s.pilots))
		}
	})
}

func TestABroadcastGetsRoundPilotsThatDiedUnnoticed(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newTestSite(t, rapid.IntRange(2, 100).Draw(t, "size"))
		// The first to join are the heads of the tree, and may well share one node.
		firstNode := rapid.IntRange(0, len(s.pilots)/3).Draw(t, "pilots on the first node")
		for i, p := range s.pilots[1:] {
			if i < firstNode || rapid.IntRange(0, 9).Draw(t, "fate") == 9 {
				s.dead[p.id()] = true
			}
		}
		s.offerClass()
		// This ends well before the master would give the dead up.
		for end := s.now.Add(workerTimeout / 2); s.bidders() < len(s.pilots)-len(s.dead); s.deliver(s.shuffled) {
			s.now = s.now.Add(hopTimeout / 2)
			if s.now.After(end) {
				t.Fatalf("the master has the bids of %d of %d live pilots", s.bidders(), len(s.pilots)-len(s.dead))
			}
			s.flushAll()
		}
	})
}

func TestABroadcastWaitsForNoNewConnection(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newTestSite(t, rapid.IntRange(2, 150).Draw(t, "size"))
		for _, p := range s.pilots[1:] {
			if rapid.IntRange(0, 19).Draw(t, "fate") == 19 {
				s.dead[p.id()] = true
				s.pilots[0].Down(s.now, p.id())
			}
		}
		if len(s.dead) > 0 {
			s.now = s.now.Add(idleSweepEvery)
			s.flushAll()
			s.deliver(func(int) int { return 0 })
		}
		s.offerClass()
		if s.dials > 0 || s.bidders() != len(s.pilots)-len(s.dead) {
			t.Fatalf("it took %d new connections to get the bids of %d of %d pilots", s.dials, s.bidders(), len(s.pilots)-len(s.dead))
		}
	})
}

func TestAnIdleMasterHearsFromADeputyNoMoreThanFromAnyWorker(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newTestSite(t, rapid.IntRange(2, 12).Draw(t, "size"))
		for end := s.now.Add(3*workerPingEvery + sweepEvery); s.now.Before(end); s.now = s.now.Add(sweepEvery / 5) {
			s.flushAll()
			s.deliver(func(int) int { return 0 })
		}
		for _, p := range s.pilots[1:] {
			session := p.session
			if !session.attached || session.number != 1 || session.sent != 3 {
				t.Fatalf("%s did not send just three pings in its first session: %+v", p.id(), session)
			}
			if session.deputy && s.now.Sub(session.lastHeard) > idleSweepEvery {
				t.Fatalf("the deputy %s missed a heartbeat: %+v", p.id(), session)
			}
		}
	})
}
