package dht

import (
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/gaggle-sched/gaggle/dht/internal/p2p"
	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// This file moves a pilot to a new key. The key itself never travels between pilots, since a
// holder of the old one may be listening. A pilot that has fetched it asks each connected peer
// for a proof of it, which makes that peer fetch it too. So connections between those that
// can get the key stay up, and the others are closed.

const (
	proofProtocol = "/gaggle/key/1"
	// fetchPause is the least time between two fetches, which any stranger can set off by dialling.
	fetchPause = time.Second
	// A peer has proofPatience to get a new key.
	proofPatience = 20 * time.Second
)

// rekeyer fetches the site's key on demand.
type rekeyer struct {
	key p2p.Key
	// wanted has a value while a fetch is asked for.
	wanted chan struct{}

	mu sync.Mutex
	// fetched is closed at the end of the next fetch that begins.
	fetched chan struct{}
}

func newRekeyer(config *Config) (*rekeyer, error) {
	r := &rekeyer{wanted: make(chan struct{}, 1), fetched: make(chan struct{})}
	if config.FetchKey != nil {
		r.key.Refresh = r.refresh
	}
	_, err := r.key.Set(config.Key)
	return r, err
}

// refresh waits for a fetch that begins after the call.
func (r *rekeyer) refresh(ctx context.Context) {
	r.mu.Lock()
	fetched := r.fetched
	r.mu.Unlock()
	signal(r.wanted)
	select {
	case <-fetched:
	case <-ctx.Done():
	}
}

// CheckKey has Config.FetchKey called soon. It does not wait.
func (o *Overlay) CheckKey() { signal(o.rekeyer.wanted) }

func (o *Overlay) startRekeyer() {
	if o.config.FetchKey == nil {
		return
	}
	o.host.SetStreamHandler(proofProtocol, func(s network.Stream) {
		ctx, cancel := context.WithTimeout(o.ctx, proofPatience)
		defer cancel()
		_ = o.proveKey(ctx, s) // whichever side has the newer key acts on a failure
	})
	o.spawn(func() {
		for {
			select {
			case <-o.rekeyer.wanted:
			case <-o.ctx.Done():
				return
			}
			o.fetchKey()
			o.sleep(fetchPause)
		}
	})
}

func (o *Overlay) fetchKey() {
	r := o.rekeyer
	r.mu.Lock()
	defer close(r.fetched)
	r.fetched = make(chan struct{})
	r.mu.Unlock()

	key, err := o.config.FetchKey(o.ctx)
	changed := false
	if err == nil {
		changed, err = r.key.Set(key)
	}
	if err != nil {
		o.log.Debug("could not fetch the overlay key", "cause", err)
	}
	if changed {
		o.log.Info("the site's overlay key has changed")
		o.spawn(o.dropOldKeyHolders)
	}
}

// dropOldKeyHolders disconnects the peers that do not prove the key in time.
func (o *Overlay) dropOldKeyHolders() {
	var proved sync.Map
	var checks sync.WaitGroup
	defer checks.Wait()
	checkAll := func() {
		for _, id := range o.host.Network().Peers() {
			if _, ok := proved.Load(id); ok {
				continue
			}
			checks.Go(func() {
				if o.awaitProof(id) {
					proved.Store(id, true)
				} else {
					_ = o.host.Network().ClosePeer(id) // it may have gone already
				}
			})
		}
	}
	checkAll()
	// A handshake under the old key may have been about to end.
	if o.sleep(p2p.DialTimeout) {
		checkAll()
	}
}

func (o *Overlay) awaitProof(id peer.ID) bool {
	patience := proofPatience
	if o.config.proofPatience != 0 {
		patience = o.config.proofPatience
	}
	ctx, cancel := context.WithTimeout(network.WithNoDial(o.ctx, "only connected peers matter"), patience)
	defer cancel()
	for {
		s, err := o.host.NewStream(ctx, id, proofProtocol)
		if err == nil && o.proveKey(ctx, s) == nil {
			return true
		}
		if backoff.Sleep(ctx, fetchPause) != nil {
			return false
		}
	}
}

func (o *Overlay) proveKey(ctx context.Context, s network.Stream) error {
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	return o.rekeyer.key.Prove(ctx, s, o.host.ID(), s.Conn().RemotePeer())
}
