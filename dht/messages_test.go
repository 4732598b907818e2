package dht

import (
	"bytes"
	"strconv"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

type mailbox struct {
	*Overlay
	messages chan []byte
	down     chan api.PilotID
}

func openMailbox(t testing.TB, config Config) mailbox {
	m := mailbox{messages: make(chan []byte, 1<<14), down: make(chan api.PilotID, 1<<14)}
	config.Receive = func(_ api.PilotID, message []byte) { m.messages <- message }
	config.Down = func(id api.PilotID) { m.down <- id }
	m.Overlay = openPilot(t, config)
	return m
}

func (m mailbox) expect(t testing.TB, want string) {
	t.Helper()
	if got := string(next(t, m.messages)); got != want {
		t.Fatalf("got %.40q, want %.40q", got, want)
	}
}

func TestMessagesArriveInOrder(t *testing.T) {
	a, b, alone := openMailbox(t, Config{}), openMailbox(t, Config{}), openMailbox(t, Config{})
	message := func(i int) []byte { return bytes.Repeat([]byte(strconv.Itoa(i)), i%100) }
	large := bytes.Repeat([]byte("0123456789"), 500_000)
	for _, pair := range [][2]mailbox{{a, b}, {b, a}, {alone, alone}} {
		for i := range 5000 {
			pair[0].Send(pair[1].Self(), message(i))
		}
		pair[0].Send(pair[1].Self(), large)
	}
	for _, m := range []mailbox{a, b, alone} {
		for i := range 5000 {
			m.expect(t, string(message(i)))
		}
		m.expect(t, string(large))
		if len(m.down) > 0 {
			t.Fatal("a live peer was reported down")
		}
	}
}

func TestSendNeedsNoAddress(t *testing.T) {
	hub, a, b := openPilot(t, Config{}), openMailbox(t, Config{}), openMailbox(t, Config{})
	for _, m := range []mailbox{a, b} {
		if _, err := m.ask(t.Context(), hub.self, request{}); err != nil {
			t.Fatal(err)
		}
	}
	a.Send(Peer{ID: b.self.ID}, []byte("found you"))
	b.expect(t, "found you")
}

func TestAFailedDialDelaysNoLaterOne(t *testing.T) {
	// Another process may take the port while it is closed, so the test has a few tries.
	var err error
	for range 5 {
		a, b := openMailbox(t, Config{}), openMailbox(t, Config{})
		addr := b.host.Network().ListenAddresses()[0]
		b.host.Network().(*swarm.Swarm).ListenClose(addr)
		a.Send(b.Self(), []byte("lost"))
		if got := next(t, a.down); got != b.self.ID {
			t.Fatalf("%s is down", got)
		}
		if err = b.host.Network().Listen(addr); err == nil {
			a.Send(b.Self(), []byte("again"))
			b.expect(t, "again")
			return
		}
	}
	t.Fatal(err)
}

func TestUndeliverableMessagesReportDown(t *testing.T) {
	a := openMailbox(t, Config{})
	stuck := make(chan struct{})
	defer close(stuck)
	b := openPilot(t, Config{Receive: func(api.PilotID, []byte) { <-stuck }})
	huge := make([]byte, MaxMessage+1)
	a.Send(Peer{ID: "nonsense"}, nil)
	next(t, a.down)
	a.Send(b.Self(), huge)
	next(t, a.down)
	for range 4 {
		a.Send(b.Self(), huge[:MaxMessage*2/3])
	}
	next(t, a.down)
}

func TestLeaveDeliversEverythingBeforeDown(t *testing.T) {
	a, b := openMailbox(t, Config{}), openMailbox(t, Config{})
	b.Send(a.Self(), nil)
	for range 3000 {
		a.Send(b.Self(), make([]byte, 1000))
	}
	a.Leave(t.Context())
	_ = a.Close()
	if next(t, b.down); len(b.messages) != 3000 || len(a.down) > 0 {
		t.Fatalf("%d messages came before Down", len(b.messages))
	}
}

func TestTrimmingSparesMessageStreams(t *testing.T) {
	a, b, idle := openMailbox(t, Config{}), openMailbox(t, Config{}), openPilot(t, Config{})
	a.Send(b.Self(), []byte("before"))
	b.expect(t, "before")
	if err := a.Join(t.Context(), []Peer{idle.Self()}); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the idle connection is trimmed", func() bool {
		a.trimmer.Trim(time.Now(), 0, nil)
		b.trimmer.Trim(time.Now(), 0, nil)
		return a.host.Network().Connectedness(idle.host.ID()) != network.Connected
	})
	b.Send(Peer{ID: a.self.ID}, []byte("after"))
	if a.expect(t, "after"); len(a.down)+len(b.down) > 0 {
		t.Fatal("trimming reported a peer down")
	}
}

func BenchmarkMessageRoundTrip(b *testing.B) {
	here, there := openMailbox(b, Config{}), openMailbox(b, Config{})
	message := make([]byte, 200)
	for b.Loop() {
		here.Send(there.self.Peer, message)
		there.Send(here.self.Peer, <-there.messages)
		<-here.messages
	}
}
