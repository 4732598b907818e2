// Package gateway lets nodes with no route to the queue reach its replicas, and nothing else.
//
// It is an HTTP proxy that knows only CONNECT. TLS runs from the pilot to the
// replica, so the gateway sees no token and no file of theirs.
package gateway

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/proxy"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// requestTimeout bounds all that comes before a tunnel carries bytes.
	requestTimeout  = 10 * time.Second
	maxRequestBytes = 8 << 10
	// quietTimeout ends a tunnel that carries nothing. A live client pings every few seconds.
	quietTimeout = 2 * time.Minute
	bufferBytes  = 16 << 10
	acceptPause  = 100 * time.Millisecond
	// warnEvery bounds how much clients can make the gateway log.
	warnEvery = time.Minute
)

// Config describes a gateway.
type Config struct {
	// Token is any token of the pool, with which the gateway asks for the replicas.
	Token api.Token
	// Reload, if set, reads the token again before each question.
	Reload func() (api.Token, error)
	// IdleExit is how long it goes on without a connection; zero for ever.
	IdleExit time.Duration
	Log      *slog.Logger
}

type gateway struct {
	log      *slog.Logger
	replicas *replicas
	clients  *clients
	dialer   proxy.Dialer

	mu     sync.Mutex
	warned map[string]time.Time // when each kind of warning was last logged
}

// Serve runs a gateway until ctx ends or it has been idle. It closes the listener and every tunnel.
func Serve(ctx context.Context, listener net.Listener, config Config) {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { listener.Close() })
	g := &gateway{
		log: config.Log, replicas: newReplicas(config), clients: newClients(),
		dialer: proxy.Dialer{DirectFirst: true}, warned: map[string]time.Time{},
	}
	workers.Go(func() { g.replicas.follow(ctx) })
	if config.IdleExit > 0 {
		workers.Go(func() {
			if g.clients.awaitIdle(ctx, config.IdleExit) {
				g.log.Info("the gateway stops, as nobody has used it", "for", config.IdleExit)
				cancel()
			}
		})
	}
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			g.warn("cannot take a connection", "cause", err.Error())
			_ = backoff.Sleep(ctx, acceptPause) // the listener is closed when the context ends
			continue
		}
		from, _, _ := net.SplitHostPort(conn.RemoteAddr().String())
		if err := g.clients.admit(from); err != nil {
			g.warn("turning connections away", "cause", err.Error())
			answer(conn, http.StatusServiceUnavailable) // a new socket has room for it, so this does not block
			conn.Close()
			continue
		}
		workers.Go(func() {
			defer g.clients.leave(from)
			g.serve(ctx, conn)
		})
	}
}

func (g *gateway) serve(ctx context.Context, client net.Conn) {
	defer client.Close()
	defer context.AfterFunc(ctx, func() { client.Close() })()
	_ = client.SetDeadline(time.Now().Add(requestTimeout)) // it fails only on a closed connection
	reader := bufio.NewReader(io.LimitReader(client, maxRequestBytes))
	request, err := http.ReadRequest(reader)
	if err != nil {
		answer(client, http.StatusBadRequest)
		return
	}
	if request.Method != http.MethodConnect {
		answer(client, http.StatusMethodNotAllowed)
		return
	}
	address := request.RequestURI
	if !g.replicas.allows(ctx, address) {
		g.warn("refusing a tunnel to what is no replica of the pool", "address", fmt.Sprintf("%.100s", address))
		answer(client, http.StatusForbidden)
		return
	}
	replica, err := g.dialer.Dial(ctx, address)
	if err != nil {
		g.warn("cannot reach a replica", "cause", err.Error())
		answer(client, http.StatusBadGateway)
		return
	}
	defer replica.Close()
	answer(client, http.StatusOK)
	// A client may start its handshake without waiting for the answer.
	early, _ := reader.Peek(reader.Buffered())
	if _, err := replica.Write(early); err == nil {
		join(client, replica)
	}
}

func answer(client net.Conn, status int) {
	headers := "Connection: close\r\nContent-Length: 0\r\n"
	if status == http.StatusOK {
		headers = ""
	}
	fmt.Fprintf(client, "HTTP/1.1 %d %s\r\n%s\r\n", status, http.StatusText(status), headers)
}

// join copies both ways until either side ends, or both have been quiet for too long.
func join(a, b net.Conn) {
	extend := func() {
		deadline := time.Now().Add(quietTimeout)
		_ = a.SetDeadline(deadline) // a closed connection fails its next read
		_ = b.SetDeadline(deadline)
	}
	pump := func(from, to net.Conn) {
		defer to.Close()
		buffer := make([]byte, bufferBytes)
		for {
			extend()
			n, readErr := from.Read(buffer)
			if _, err := to.Write(buffer[:n]); err != nil || readErr != nil {
				return
			}
		}
	}
	var back sync.WaitGroup
	back.Go(func() { pump(b, a) })
	pump(a, b)
	back.Wait()
}

func (g *gateway) warn(message, key, value string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Since(g.warned[message]) >= warnEvery {
		g.warned[message] = time.Now()
		g.log.Warn(message, key, value)
	}
}
