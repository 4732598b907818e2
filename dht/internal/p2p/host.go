// Package p2p builds the libp2p host that suits a batch site: TCP, Noise and
// yamux, open only to holders of the site's key.
//
// The host is put together by hand, because libp2p.New would link QUIC, WebRTC
// and a dependency injector into every pilot.
package p2p

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/x/rate"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// DialTimeout bounds connecting to a peer, handshake included. It is long
	// because a crowd of pilots that start together can keep a node that busy.
	DialTimeout = 15 * time.Second
	// ReachTimeout bounds the part that needs only the peer's kernel, so a dead node shows soon.
	ReachTimeout = 3 * time.Second
	// MaxAddrs bounds the addresses of one pilot.
	MaxAddrs = 16

	maxConnections = 1 << 16
	maxHandshakes  = 1 << 12
	maxPeerStreams = 1 << 10
	// streamWindow is the most that one stream has in flight or unread.
	streamWindow = 2 << 20
)

// New starts a host with a fresh identity.
func New(key *Key, listen, advertise []string) (_ host.Host, err error) {
	var opened []io.Closer
	defer func() {
		if err != nil {
			for _, part := range slices.Backward(opened) {
				_ = part.Close()
			}
		}
	}()

	identity, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return nil, err
	}
	id, err := peer.IDFromPrivateKey(identity)
	if err != nil {
		return nil, err
	}
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	opened = append(opened, peers)
	if err := errors.Join(peers.AddPrivKey(id, identity), peers.AddPubKey(id, identity.GetPublic())); err != nil {
		return nil, err
	}
	resources, err := newResourceManager()
	if err != nil {
		return nil, err
	}
	opened = append(opened, resources)
	bus := eventbus.NewBus()
	connections, err := swarm.NewSwarm(id, peers, bus,
		swarm.WithResourceManager(resources),
		swarm.WithDialTimeout(DialTimeout),
		swarm.WithDialTimeoutLocal(DialTimeout),
		// All addresses at once, so that an unreachable interface costs nothing.
		swarm.WithDialRanker(swarm.NoDelayDialRanker),
		// Dead pilots would otherwise be taken for a network that drops IPv6.
		swarm.WithIPv6BlackHoleSuccessCounter(nil),
		swarm.WithUDPBlackHoleSuccessCounter(nil))
	if err != nil {
		return nil, err
	}
	opened = append(opened, connections)
	if err := addTransport(connections, identity, key); err != nil {
		return nil, err
	}
	addrs, err := listenOn(connections, listen, advertise)
	if err != nil {
		return nil, err
	}
	h, err := basichost.NewHost(connections, &basichost.HostOpts{
		EventBus:                bus,
		AddrsFactory:            func([]multiaddr.Multiaddr) []multiaddr.Multiaddr { return slices.Clone(addrs) },
		UserAgent:               "gaggle",
		DisableSignedPeerRecord: true,
	})
	if err != nil {
		return nil, err
	}
	h.Start()
	return h, nil
}

// newResourceManager lifts libp2p's limits per address, which would let only
// eight of a worker node's pilots reach the master.
func newResourceManager() (network.ResourceManager, error) {
	limits := rcmgr.PartialLimitConfig{
		System:      rcmgr.ResourceLimits{Conns: maxConnections},
		Transient:   rcmgr.ResourceLimits{Conns: maxHandshakes},
		PeerDefault: rcmgr.ResourceLimits{StreamsInbound: maxPeerStreams},
	}.Build(rcmgr.InfiniteLimits)
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: maxConnections}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 128, ConnCount: maxConnections}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{}),
		rcmgr.WithMetricsDisabled())
}

func addTransport(connections *swarm.Swarm, identity crypto.PrivKey, key *Key) error {
	muxer := *yamux.DefaultTransport
	// A frame one byte larger would be encrypted and written as two.
	muxer.MaxMessageSize = noise.MaxPlaintextLength
	// yamux sizes windows from the round trip, which inside a site is too short to grow them.
	muxer.InitialStreamWindowSize = streamWindow
	muxer.MaxStreamWindowSize = streamWindow
	muxer.MeasureRTTInterval = time.Hour
	// Masters and workers watch each other. These pings only clear away the connections of the dead.
	muxer.KeepAliveInterval = 2 * time.Minute
	// A pilot on an overloaded node is slow, not dead.
	muxer.ConnectionWriteTimeout = 30 * time.Second
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: &muxer}}

	encrypted, err := noise.New(securityID, identity, muxers)
	if err != nil {
		return err
	}
	security := private{SecureTransport: encrypted, key: key}
	upgrade, err := upgrader.New([]sec.SecureTransport{security}, muxers, nil, connections.ResourceManager(), nil)
	if err != nil {
		return err
	}
	// With a reused port, two pilots that dial each other at once get one
	// connection on which both speak first.
	transport, err := tcp.NewTCPTransport(upgrade, connections.ResourceManager(), nil,
		tcp.DisableReuseport(), tcp.WithConnectionTimeout(ReachTimeout))
	if err != nil {
		return err
	}
	return connections.AddTransport(transport)
}

// listenOn returns the addresses to tell other pilots.
func listenOn(connections *swarm.Swarm, listen, advertise []string) ([]multiaddr.Multiaddr, error) {
	if len(listen) == 0 {
		listen = []string{"/ip4/127.0.0.1/tcp/0"}
	}
	var addrs []multiaddr.Multiaddr
	for _, text := range advertise {
		addr, err := parseAddr(text)
		if err == nil && manet.IsIPUnspecified(addr) {
			err = errors.New("name the address at which other pilots reach this one")
		}
		if err != nil {
			return nil, fmt.Errorf("cannot advertise %.80q: %w", text, err)
		}
		addrs = append(addrs, addr)
	}
	var listenPort string
	for _, text := range listen {
		addr, err := parseAddr(text)
		if err == nil {
			err = connections.AddListenAddr(addr)
		}
		if err != nil {
			return nil, fmt.Errorf("cannot listen on %.80q: %w", text, err)
		}
		if listenPort == "" {
			listenPort, _ = connections.ListenAddresses()[0].ValueForProtocol(multiaddr.P_TCP)
		}
	}
	for i, addr := range addrs {
		if addr[1].Value() == "0" {
			addrs[i] = addr[:1].Encapsulate(multiaddr.StringCast("/tcp/" + listenPort))
		}
	}
	if len(addrs) == 0 {
		var err error
		addrs, err = connections.InterfaceListenAddresses()
		if err != nil {
			return nil, fmt.Errorf("cannot list this machine's addresses: %w", err)
		}
		// On another machine, a loopback address leads to someone else.
		if outer := slices.DeleteFunc(slices.Clone(addrs), manet.IsIPLoopback); len(outer) > 0 {
			addrs = outer
		}
	}
	return addrs[:min(len(addrs), MaxAddrs)], nil
}

func parseAddr(text string) (multiaddr.Multiaddr, error) {
	addr, err := multiaddr.NewMultiaddr(text)
	if err != nil || len(addr) != 2 || addr[1].Code() != multiaddr.P_TCP {
		return nil, errors.New("write a TCP multiaddr, such as /ip4/10.0.0.5/tcp/0")
	}
	return addr, nil
}
