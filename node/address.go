package node

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http/httptrace"

	"github.com/gaggle-sched/gaggle/internal/hostaddr"
	"github.com/gaggle-sched/gaggle/internal/proxy"
)

// This file chooses the addresses at which the site's other pilots reach this one.

// queueRoute is how a pilot's first request reached the queue.
type queueRoute struct {
	address string // the replica's, as the pilot knows it
	conn    net.Conn
}

// trace returns a context whose requests fill in the route. The last try is the one that is answered.
func (r *queueRoute) trace(ctx context.Context) context.Context {
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(address string) { r.address = address },
		GotConn: func(info httptrace.GotConnInfo) { r.conn = info.Conn },
	})
}

// listenAddresses returns multiaddrs for a pilot that was given none. seenFrom is where the queue saw the request come from.
//
// The address that leads straight to the queue is on the cluster's network. One that leads
// to a proxy or a tunnel need not be, so the pilot then offers all that it has.
func (r *queueRoute) listenAddresses(seenFrom string, log *slog.Logger) []string {
	local := r.conn.LocalAddr().(*net.TCPAddr)
	var cause string
	switch {
	case proxy.IsTunnel(r.conn):
		cause = "the queue is behind a proxy or gateway"
	case !local.IP.IsLoopback():
		return []string{listenAddress(local.IP)}
	case !hostaddr.IsLoopback(r.address):
		cause = "the queue's name leads to loopback on this machine"
	case seenFrom != "" && seenFrom != local.String():
		cause = "the queue is behind a tunnel"
	default:
		log.Info("the queue's address is loopback, so only pilots on this machine can reach this one; --listen changes that")
		return []string{listenAddress(local.IP)}
	}
	var addresses []string
	for _, ip := range hostaddr.ForPeers(local.IP) {
		addresses = append(addresses, listenAddress(ip))
	}
	log.Info(cause + ", so the pilot listens on every interface; --listen chooses one")
	return addresses
}

// listenAddress is the multiaddr of a free port on ip.
func listenAddress(ip net.IP) string {
	if ip.To4() != nil {
		return "/ip4/" + ip.String() + "/tcp/0"
	}
	return "/ip6/" + ip.String() + "/tcp/0"
}

func checkGateways(gateways []string) error {
	for _, gateway := range gateways {
		host, port, err := hostaddr.Split(gateway)
		if err != nil {
			return fmt.Errorf("%w: --via: %w", errConfig, err)
		}
		if host == "" || port == 0 {
			return fmt.Errorf("%w: --via %s lacks the gateway's host or port: give what `gaggle gateway` printed", errConfig, gateway)
		}
	}
	return nil
}
