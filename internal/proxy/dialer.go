// Package proxy opens connections to the queue: directly, through the proxy that
// HTTPS_PROXY names, or through a gateway.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"time"
)

const (
	connectTimeout = 3 * time.Second
	// headStart is how long a route is tried alone, unless it fails sooner.
	headStart = 300 * time.Millisecond
)

// Dialer tries each route to an address, and remembers which one worked.
//
// A site often sets HTTPS_PROXY for the way out and has the queue inside, where
// the proxy will not go. So the direct route is tried too, unless there is a gateway.
type Dialer struct {
	// Gateways, if any, are the only routes. Each is a HOST:PORT.
	Gateways []string
	// DirectFirst tries the direct route before the proxy.
	DirectFirst bool
	// Handshake, if set, makes the connection that Dial returns. A route counts only
	// if it succeeds, since a proxy may take a request and then lead nowhere.
	Handshake func(ctx context.Context, conn net.Conn, address string) (net.Conn, error)

	worked atomic.Pointer[string] // the name of the route that the last connection took
}

// Dial connects to a HOST:PORT. An error names each route, and never a proxy's password.
func (d *Dialer) Dial(ctx context.Context, address string) (net.Conn, error) {
	routes := d.routes(address)
	if len(routes) == 1 {
		return d.try(ctx, routes[0], address)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		index int
		conn  net.Conn
		err   error
	}
	results := make(chan result)
	start := func(index int) {
		conn, err := d.try(ctx, routes[index], address)
		select {
		case results <- result{index, conn, err}:
		case <-ctx.Done():
			if err == nil {
				conn.Close()
			}
		}
	}
	failures := make([]error, len(routes))
	started := 0
	for ended := 0; ended < len(routes); {
		var next <-chan time.Time
		if started < len(routes) {
			go start(started)
			started++
			next = time.After(headStart)
		}
		select {
		case <-next:
		case <-ctx.Done():
			return nil, ctx.Err()
		case r := <-results:
			if r.err == nil {
				d.worked.Store(&routes[r.index].name)
				return r.conn, nil
			}
			failures[r.index] = r.err
			ended++
		}
	}
	return nil, joinFailures(routes, failures)
}

// routes lists the routes to an address, the most promising first.
func (d *Dialer) routes(address string) (routes []route) {
	for _, gateway := range d.Gateways {
		routes = append(routes, throughGateway(gateway))
	}
	if len(routes) == 0 {
		routes = append(fromEnvironment(address), direct)
		if d.DirectFirst {
			slices.Reverse(routes)
		}
	}
	if worked := d.worked.Load(); worked != nil {
		first := max(0, slices.IndexFunc(routes, func(r route) bool { return r.name == *worked }))
		routes = slices.Concat(routes[first:], routes[:first])
	}
	return routes
}

func (d *Dialer) try(ctx context.Context, r route, address string) (net.Conn, error) {
	conn, err := r.open(ctx, address)
	if err == nil && d.Handshake != nil {
		raw := conn
		if conn, err = d.Handshake(ctx, raw, address); err != nil {
			raw.Close()
		}
	}
	if err != nil && r.name != direct.name {
		return nil, fmt.Errorf("%s: %w", r.name, err)
	}
	return conn, err
}

// joinFailures puts all failures on one line. If there was a direct route, it wraps only that one's
// error: a proxy that is down or leads elsewhere says nothing of the queue.
func joinFailures(routes []route, failures []error) error {
	if i := slices.IndexFunc(routes, func(r route) bool { return r.name == direct.name }); i >= 0 {
		return fmt.Errorf("%s; without the proxy: %w", errors.Join(slices.Delete(slices.Clone(failures), i, i+1)...).Error(), failures[i])
	}
	joined := failures[0]
	for _, failure := range failures[1:] {
		joined = fmt.Errorf("%w; %s", joined, failure.Error())
	}
	return joined
}
