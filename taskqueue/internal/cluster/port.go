package cluster

import (
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pki"
)

const (
	handshakeTimeout = 10 * time.Second
	// Past this many unfinished handshakes the oldest is dropped. Refusing the
	// newest would let idle connections lock everybody out.
	maxHandshakes = 2048
)

// port shakes hands with callers, and sorts them into the API's and Raft's.
type port struct {
	tcp       net.Listener
	config    *tls.Config
	log       *slog.Logger
	api, raft *lane

	mu      sync.Mutex
	pending list.List // of net.Conn, oldest first
}

// serve returns when ctx has ended and all handshakes with it.
func (p *port) serve(ctx context.Context) error {
	var handshakes sync.WaitGroup
	defer handshakes.Wait()
	for {
		conn, err := p.tcp.Accept()
		switch {
		case err == nil:
			place := p.admit(conn)
			handshakes.Go(func() { p.route(ctx, conn, place) })
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("the replica's port was closed: %w", err)
		default:
			p.log.Warn("cannot accept a connection", "error", err)
			_ = backoff.Sleep(ctx, 250*time.Millisecond) // the next Accept ends the loop if ctx has ended
		}
	}
}

func (p *port) admit(conn net.Conn) *list.Element {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.pending.Len() >= maxHandshakes {
		p.pending.Remove(p.pending.Front()).(net.Conn).Close()
	}
	return p.pending.PushBack(conn)
}

func (p *port) route(ctx context.Context, raw net.Conn, place *list.Element) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.pending.Remove(place)
	}()
	conn := tls.Server(raw, p.config)
	if err := conn.HandshakeContext(ctx); err != nil {
		var plain tls.RecordHeaderError
		if errors.As(err, &plain) && plain.Conn != nil {
			_, _ = io.WriteString(raw, "HTTP/1.0 400 Bad Request\r\n\r\nThis port speaks HTTPS.\n")
		}
		raw.Close()
		return
	}
	state := conn.ConnectionState()
	to := p.api
	if state.NegotiatedProtocol == pki.RaftProtocol && pki.PeerID(&state) != "" {
		to = p.raft
	}
	select {
	case to.conns <- conn:
	case <-to.ctx.Done():
		raw.Close()
	case <-ctx.Done():
		raw.Close()
	}
}

// lane is a listener for one kind of caller. Closing it leaves the other open.
type lane struct {
	ctx     context.Context
	end     context.CancelCauseFunc
	address net.Addr
	conns   chan *tls.Conn
}

func newLane(address net.Addr) *lane {
	l := &lane{address: address, conns: make(chan *tls.Conn)}
	l.ctx, l.end = context.WithCancelCause(context.Background())
	return l
}

func (l *lane) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.ctx.Done():
		return nil, context.Cause(l.ctx)
	}
}

func (l *lane) Close() error   { l.end(net.ErrClosed); return nil }
func (l *lane) Addr() net.Addr { return l.address }
