// Package dht is a site's overlay: it carries messages between pilots, and
// keeps the records of which pilot holds which file.
//
// A pilot that has a file is its holder, and publishes that (publish.go). The
// file's record is stored by its record servers (server.go): the Replicas pilots
// whose ids are closest to its key. A walk finds those (walk.go), starting from
// the pilot's routing table (routes.go). Messages (messages.go) and streams
// (stream.go) go straight from one pilot to another.
package dht

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	kaddht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/gaggle-sched/gaggle/dht/internal/p2p"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// bucketSize is Kademlia's k. The usual 20 makes a full mesh of 100 pilots.
	bucketSize   = 8
	leaveTimeout = 5 * time.Second
)

// Config describes a pilot's end of the overlay.
type Config struct {
	// Key is the site's secret, 32 bytes. Pilots with different keys cannot connect.
	Key []byte
	// FetchKey, if set, returns the site's key as it is now. It is called after CheckKey, and when a peer has another key.
	FetchKey func(ctx context.Context) ([]byte, error)
	// proofPatience, unless zero, replaces the constant in a test.
	proofPatience time.Duration
	// Listen holds TCP multiaddrs. The default is a free port on loopback.
	Listen []string
	// Advertise, if set, is what other pilots are told in place of Listen. Port 0
	// stands for the port of the first Listen address.
	Advertise []string
	Log       *slog.Logger

	// Receive is given each message, and may keep it. Calls for one peer come in
	// order, and calls for different peers at once. Blocking holds back only that
	// peer, but Close waits for Receive and Down to return.
	Receive func(from api.PilotID, message []byte)
	// Down says that messages to or from a peer may have been lost: it could not
	// be reached, it fell too far behind, or it left or died after a message in
	// either direction. A later Send tries afresh. Send itself never calls Down.
	Down func(peer api.PilotID)
}

// Overlay is one pilot's end of a site's overlay. It is safe for concurrent use.
type Overlay struct {
	config  Config
	log     *slog.Logger
	host    host.Host
	kad     *kaddht.IpfsDHT
	trimmer *p2p.Trimmer
	rekeyer *rekeyer
	self    Contact
	leaving atomic.Bool

	links     links
	routes    routes
	server    recordServer
	publisher publisher

	ctx      context.Context
	cancel   context.CancelFunc
	starting sync.RWMutex // orders additions to running before the wait for it
	running  sync.WaitGroup
	close    func() error
}

// Open makes a fresh identity and listens. The overlay has one member until
// Join is called, here or by another pilot.
func Open(config Config) (*Overlay, error) {
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	if config.Receive == nil {
		config.Receive = func(api.PilotID, []byte) {}
	}
	if config.Down == nil {
		config.Down = func(api.PilotID) {}
	}
	rekeyer, err := newRekeyer(&config)
	if err != nil {
		return nil, err
	}
	h, err := p2p.New(&rekeyer.key, config.Listen, config.Advertise)
	if err != nil {
		return nil, err
	}
	kad, err := kaddht.New(h,
		kaddht.ProtocolPrefix("/gaggle"), kaddht.Mode(kaddht.ModeServer),
		kaddht.BucketSize(bucketSize), kaddht.Concurrency(3),
		// Pilots enter a table by their greetings. kad-dht would also try out every one that
		// connects, which leaves a master with one more stream from each worker.
		kaddht.LookupCheckConcurrency(0),
		kaddht.DisableAutoRefresh(), kaddht.DisableProviders(), kaddht.DisableValues())
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot start Kademlia routing: %w", err), h.Close())
	}
	o := &Overlay{
		config: config, log: config.Log, host: h, kad: kad, rekeyer: rekeyer,
		trimmer: p2p.NewTrimmer(h.Network()),
		self:    NewContact(peerAt(h.ID(), h.Addrs())),
	}
	o.ctx, o.cancel = context.WithCancel(context.Background())
	o.close = sync.OnceValue(func() error {
		o.starting.Lock()
		o.cancel()
		o.starting.Unlock()
		err := errors.Join(o.kad.Close(), o.host.Close())
		o.running.Wait()
		return err
	})
	o.startRoutes()
	o.startRecordServer()
	o.startPublisher()
	o.startLinks()
	o.startRekeyer()
	o.spawn(o.maintain)
	return o, nil
}

// Self returns this pilot's id and addresses.
func (o *Overlay) Self() Peer { return Peer{ID: o.self.ID, Addrs: slices.Clone(o.self.Addrs)} }

// Leave delivers the messages already sent, withdraws this pilot's records,
// hands over those that it keeps for others, and tells its contacts. It takes
// five seconds at most. Afterwards only Close is of use.
func (o *Overlay) Leave(ctx context.Context) {
	if o.leaving.Swap(true) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, leaveTimeout)
	defer cancel()
	var parts sync.WaitGroup
	parts.Go(func() { o.links.drain(ctx) })
	parts.Go(func() { o.publisher.withdrawAll(ctx) })
	parts.Go(func() { o.server.handOverAll(ctx) })
	parts.Go(func() { o.sayGoodbye(ctx) })
	parts.Wait()
}

// Close drops every connection. Without Leave, others see it as a crash.
func (o *Overlay) Close() error { return o.close() }

// enter makes Close wait for a matching running.Done, unless it is too late.
func (o *Overlay) enter() bool {
	o.starting.RLock()
	defer o.starting.RUnlock()
	if o.ctx.Err() != nil {
		return false
	}
	o.running.Add(1)
	return true
}

// spawn starts a goroutine that Close waits for, unless the overlay is closed.
func (o *Overlay) spawn(work func()) {
	if o.enter() {
		go func() {
			defer o.running.Done()
			work()
		}()
	}
}

// sleep waits, and reports whether the overlay is still open.
func (o *Overlay) sleep(d time.Duration) bool { return backoff.Sleep(o.ctx, d) == nil }

// signal wakes the goroutine that reads c, which has room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
