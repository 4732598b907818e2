package cluster

import (
	"cmp"
	"log/slog"
	"net"

	"github.com/gaggle-sched/gaggle/internal/hostaddr"
)

// listen opens the port of the replica at address, or the one that was chosen in
// its place. It says so if only this machine can connect.
func listen(address, chosen string, log *slog.Logger) (net.Listener, error) {
	if chosen == "" && hostaddr.MapsToLoopback(address) {
		_, port, _ := net.SplitHostPort(address) // an address with a host has a port
		chosen = ":" + port
		log.Warn("the replica's name leads to loopback on this machine, so it listens on every interface; --listen chooses one", "address", address)
	}
	listener, err := net.Listen("tcp", cmp.Or(chosen, address))
	if err != nil {
		return nil, err
	}
	switch open := listener.Addr().String(); {
	case !hostaddr.IsLoopback(open):
	case hostaddr.IsLoopback(address):
		log.Info("listening on loopback: only this machine can connect", "address", open)
	default:
		log.Warn("listening on loopback: other machines can connect only through a proxy", "address", address, "listen", open)
	}
	return listener, nil
}
