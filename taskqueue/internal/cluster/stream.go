package cluster

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/pki"
)

const dialTimeout = 5 * time.Second

// stream gives Raft its connections. It knows them all, so that Close cuts the
// replica off at once, even from a frozen peer.
type stream struct {
	*lane
	self   raft.ServerAddress
	dialer tls.Dialer

	mu   sync.Mutex
	open map[*tls.Conn]bool
}

func raftDialer(identity *pki.Identity) tls.Dialer {
	return tls.Dialer{Config: identity.Client(pki.RaftProtocol)}
}

// dial returns a connection to a replica of this pool, and that replica's ID.
func (s *stream) dial(ctx context.Context, address string) (*tls.Conn, string, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	raw, err := s.dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		if strings.Contains(err.Error(), "no application protocol") {
			err = fmt.Errorf("%s does not speak %s; run the same release of gaggle on all replicas", address, pki.RaftProtocol)
		}
		return nil, "", err
	}
	conn := raw.(*tls.Conn)
	state := conn.ConnectionState()
	return conn, pki.PeerID(&state), nil
}

func (s *stream) Dial(server raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	wanted, address := splitServerAddress(server)
	conn, id, err := s.dial(s.ctx, address)
	if err != nil {
		return nil, err
	}
	if id != wanted {
		conn.Close()
		return nil, fmt.Errorf("the replica at %s has been rebuilt; bring it in with `gaggle queue add %[1]s`", address)
	}
	return s.track(conn)
}

func (s *stream) Accept() (net.Conn, error) {
	conn, err := s.lane.Accept()
	if err != nil {
		return nil, err
	}
	return s.track(conn.(*tls.Conn))
}

func (s *stream) track(conn *tls.Conn) (net.Conn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		conn.NetConn().Close()
		return nil, net.ErrClosed
	}
	s.open[conn] = true
	return trackedConn{conn, s}, nil
}

func (s *stream) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for conn := range s.open {
		conn.NetConn().Close()
	}
	return s.lane.Close()
}

func (s *stream) Addr() net.Addr { return serverAddr(s.self) }

type serverAddr raft.ServerAddress

func (serverAddr) Network() string  { return "tcp" }
func (a serverAddr) String() string { return string(a) }

type trackedConn struct {
	*tls.Conn
	stream *stream
}

// Close skips TLS's closing alert, which would wait on a peer that reads nothing.
func (c trackedConn) Close() error {
	c.stream.mu.Lock()
	defer c.stream.mu.Unlock()
	delete(c.stream.open, c.Conn)
	return c.NetConn().Close()
}
