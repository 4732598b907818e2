package dht

import (
	"bytes"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
)

var siteKey = bytes.Repeat([]byte{7}, 32)

func openPilot(t testing.TB, config Config) *Overlay {
	t.Helper()
	if config.Key == nil {
		config.Key = siteKey
	}
	o, err := Open(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = o.Close() })
	return o
}

// grow has count more pilots join, four at once, through the site's first.
func grow(t testing.TB, site []*Overlay, count int, config Config) []*Overlay {
	t.Helper()
	var joins sync.WaitGroup
	room := make(chan struct{}, 4)
	for range count {
		o := openPilot(t, config)
		site = append(site, o)
		contact := site[0].Self()
		room <- struct{}{}
		joins.Go(func() {
			if err := o.Join(t.Context(), []Peer{contact}); err != nil {
				t.Error(err)
			}
			<-room
		})
	}
	joins.Wait()
	return site
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func next[T any](t testing.TB, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(time.Minute):
		t.Fatal("gave up waiting")
	}
	return value
}

// silentAddr accepts connections and says nothing, like a frozen pilot.
func silentAddr(t testing.TB) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return "/ip4/127.0.0.1/tcp/" + strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
}

func TestBadConfigurationIsExplained(t *testing.T) {
	for want, config := range map[string]Config{
		"must have 32":          {Key: []byte("short")},
		"write a TCP multiaddr": {Key: siteKey, Listen: []string{"127.0.0.1:80"}},
		"already in use":        {Key: siteKey, Listen: []string{silentAddr(t)}},
		"name the address":      {Key: siteKey, Advertise: []string{"/ip4/0.0.0.0/tcp/0"}},
	} {
		if _, err := Open(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPointsAreKademliaIDs(t *testing.T) {
	o := openPilot(t, Config{})
	id := kbucket.ConvertPeerID(o.host.ID())
	for i := range 8 {
		if byte(NewContact(o.Self()).Point>>(56-8*i)) != id[i] {
			t.Fatalf("point %x, Kademlia id %x", o.self.Point, id)
		}
	}
}

func TestWrongKeyIsRefused(t *testing.T) {
	member, stranger := openPilot(t, Config{}), openPilot(t, Config{Key: bytes.Repeat([]byte{8}, 32)})
	for _, pair := range [][2]*Overlay{{member, stranger}, {stranger, member}} {
		if err := pair[0].Join(t.Context(), []Peer{pair[1].Self()}); err == nil {
			t.Fatal("joined with the wrong key")
		} else {
			t.Log(err)
		}
	}
	if len(member.host.Network().Conns()) > 0 || len(member.others()) > 0 {
		t.Fatal("the stranger is connected")
	}
}

func TestJoinPassesOverDeadContactsAndAddresses(t *testing.T) {
	dead, frozen := openPilot(t, Config{}), openPilot(t, Config{})
	live := openPilot(t, Config{Advertise: []string{silentAddr(t), "/ip4/127.0.0.1/tcp/0"}})
	_ = dead.Close()
	o := openPilot(t, Config{})
	if err := o.Join(t.Context(), []Peer{dead.Self(), {ID: "nonsense"}}); err == nil {
		t.Fatal("joined through a dead contact")
	}
	if err := o.Join(t.Context(), []Peer{dead.Self(), {frozen.self.ID, []string{silentAddr(t)}}, live.Self(), o.Self()}); err != nil {
		t.Fatal(err)
	}
	eventually(t, "they know each other", func() bool {
		return includes(o.others(), live.self.ID) && includes(live.others(), o.self.ID)
	})
	if addrs := live.Self().Addrs; len(addrs) != 2 || !slices.Contains(addrs, live.host.Network().ListenAddresses()[0].String()) {
		t.Fatalf("advertised %v", addrs)
	}
}

func TestClosingWhileDialling(t *testing.T) {
	target := openPilot(t, Config{})
	for i := range 30 {
		o := openPilot(t, Config{})
		for range 4 {
			o.Send(target.Self(), nil)
			o.Publish(strconv.Itoa(i), "")
			go func() { _ = o.Join(t.Context(), []Peer{target.Self()}) }()
		}
		if err := o.Close(); err != nil || len(o.host.Network().Conns()) > 0 {
			t.Fatalf("%d connections remain: %v", len(o.host.Network().Conns()), err)
		}
	}
}

func BenchmarkOpen(b *testing.B) {
	for b.Loop() {
		_ = openPilot(b, Config{}).Close()
	}
}

// BenchmarkSite reports, for 500 pilots in one process, the time to join and
// the share of records that a lookup finds at once.
func BenchmarkSite(b *testing.B) {
	const pilots, keys = 500, 1000
	for b.Loop() {
		start := time.Now()
		site := grow(b, nil, pilots, Config{})
		b.ReportMetric(time.Since(start).Seconds(), "join-s")
		connections := 0
		for _, o := range site {
			connections += len(o.host.Network().Conns())
		}
		b.ReportMetric(float64(connections)/pilots, "conns/pilot")

		operations, found := make([]operation, keys), 0
		for i := range operations {
			operations[i] = operation{Verb: verbPut, Key: strconv.Itoa(i), Version: 1}
		}
		start = time.Now()
		site[0].publisher.deliver(b.Context(), operations)
		b.ReportMetric(keys/time.Since(start).Seconds(), "published/s")
		for i, op := range operations {
			holders, _ := site[1+i%20].Find(b.Context(), op.Key)
			found += len(holders)
		}
		b.ReportMetric(float64(found)/keys, "found")
		for _, o := range site {
			o.leaving.Store(true)
		}
		for _, o := range site {
			_ = o.Close()
		}
	}
}
