package dht

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multiaddr"

	"github.com/gaggle-sched/gaggle/dht/internal/p2p"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// openTimeout bounds the start of a stream on a connection that stands.
const openTimeout = 10 * time.Second

// Stream is a conversation with one peer.
type Stream interface {
	io.ReadWriter
	SetDeadline(time.Time) error
}

// Handle serves the Calls of a protocol, each on its own goroutine. An error
// from serve breaks the stream off.
func (o *Overlay) Handle(name string, serve func(from api.PilotID, s Stream) error) {
	o.handle(name, func(s network.Stream) error { return serve(pilotID(s.Conn().RemotePeer()), s) })
}

func (o *Overlay) handle(name string, serve func(network.Stream) error) {
	o.host.SetStreamHandler(protocol.ID(name), func(s network.Stream) {
		if !o.enter() {
			_ = s.Reset()
			return
		}
		defer o.running.Done()
		defer o.trimmer.Hold(s.Conn().RemotePeer())()
		finish(s, serve(s))
	})
}

// Call runs talk on a new stream to a peer, which breaks when ctx ends. If the
// connection closes before talk has read a byte, as when the peer had just
// trimmed it, talk is run once more on a new one.
func (o *Overlay) Call(ctx context.Context, to Peer, name string, talk func(Stream) error) error {
	id, err := peerID(to.ID)
	if err != nil {
		return err
	}
	defer o.trimmer.Hold(id)()
	s, err := o.open(ctx, id, to.Addrs, name, talk)
	if err == nil {
		finish(s, nil)
	}
	return err
}

func finish(s network.Stream, err error) {
	if err != nil {
		_ = s.Reset()
	} else {
		_ = s.Close()
	}
}

// open returns a stream on which talk has succeeded.
func (o *Overlay) open(ctx context.Context, id peer.ID, addrs []string, name string, talk func(Stream) error) (network.Stream, error) {
	for retried := false; ; retried = true {
		if err := o.connect(ctx, id, addrs); err != nil {
			return nil, fmt.Errorf("cannot reach pilot %s: %w", id, err)
		}
		opening, cancel := context.WithTimeout(network.WithNoDial(ctx, "connected"), openTimeout)
		s, err := o.host.NewStream(opening, id, protocol.ID(name))
		cancel()
		brokeEarly := !errors.Is(err, context.DeadlineExceeded)
		if err == nil {
			watched := &watchedStream{Stream: s}
			stop := context.AfterFunc(ctx, func() { _ = s.Reset() })
			err = talk(watched)
			stop()
			if err == nil {
				return s, nil
			}
			_ = s.Reset()
			brokeEarly = !watched.heard && watched.broken
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if retried || !brokeEarly {
			return nil, err
		}
	}
}

// watchedStream notes whether a stream broke before the peer said anything.
type watchedStream struct {
	network.Stream
	heard, broken bool
}

func (s *watchedStream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	if n > 0 {
		s.heard = true
	}
	s.note(err)
	return n, err
}

func (s *watchedStream) Write(p []byte) (int, error) {
	n, err := s.Stream.Write(p)
	s.note(err)
	return n, err
}

func (s *watchedStream) note(err error) {
	if err != nil && (errors.Is(err, network.ErrReset) || s.Conn().IsClosed()) {
		s.broken = true
	}
}

// connect dials a peer unless it is connected. Kademlia finds addresses that are not known.
func (o *Overlay) connect(ctx context.Context, id peer.ID, addrs []string) error {
	if o.host.Network().Connectedness(id) == network.Connected {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, p2p.DialTimeout)
	defer cancel()
	o.addAddrs(id, addrs)
	if len(o.host.Peerstore().Addrs(id)) == 0 {
		finding, cancel := context.WithTimeout(ctx, p2p.ReachTimeout)
		defer cancel()
		found, err := o.kad.FindPeer(finding, id)
		if err != nil {
			return fmt.Errorf("no pilot knows its address: %w", err)
		}
		o.host.Peerstore().AddAddrs(id, found.Addrs, peerstore.TempAddrTTL)
	}
	// libp2p's back-off lasts up to five minutes. A forced dial would skip it
	// too, but panics if the host closes meanwhile.
	o.host.Network().(*swarm.Swarm).Backoff().Clear(id)
	_, err := o.host.Network().DialPeer(ctx, id)
	return err
}

func (o *Overlay) addAddrs(id peer.ID, addrs []string) {
	for _, text := range addrs[:min(len(addrs), p2p.MaxAddrs)] {
		if addr, err := multiaddr.NewMultiaddr(text); err == nil {
			// kad-dht renews addresses of just this lifetime for the peers in its table.
			o.host.Peerstore().AddAddr(id, addr, peerstore.RecentlyConnectedAddrTTL)
		}
	}
}

func pilotID(id peer.ID) api.PilotID { return api.PilotID(id.String()) }

func peerID(pilot api.PilotID) (peer.ID, error) {
	id, err := peer.Decode(string(pilot))
	if err != nil {
		return "", fmt.Errorf("%.80q is not a pilot's id: %w", pilot, err)
	}
	return id, nil
}

func peerAt(id peer.ID, addrs []multiaddr.Multiaddr) Peer {
	p := Peer{ID: pilotID(id)}
	for _, addr := range addrs[:min(len(addrs), p2p.MaxAddrs)] {
		p.Addrs = append(p.Addrs, addr.String())
	}
	return p
}
