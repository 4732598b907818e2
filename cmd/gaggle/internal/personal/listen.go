package personal

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"

	"github.com/gaggle-sched/gaggle/internal/hostaddr"
)

const (
	loopback = "127.0.0.1"
	// A pool takes a port below those that Linux gives to outgoing connections, so
	// that it is likely to be free again after a restart.
	firstPort = 20000
	portCount = 10000
	portTries = 100
)

// port is the queue's open port.
type port struct {
	net.Listener
	number int
	// hosts are the ways to this machine. The first is an IP address.
	hosts []string
}

// Addr is the address by which the replica names itself.
func (p port) Addr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(p.hosts[0]), Port: p.number} }

func (p port) addresses() (list []string) {
	for _, host := range p.hosts {
		list = append(list, net.JoinHostPort(host, strconv.Itoa(p.number)))
	}
	return list
}

// openPort opens the port that the settings demand, or else the last one, or else any.
// It listens on every interface only if pilots may run on other machines.
func openPort(settings Settings, last int) (opened port, err error) {
	bind := ""
	if settings.Networked {
		opened.hosts = hostaddr.Hosts()
	}
	if len(opened.hosts) == 0 {
		bind = loopback
		opened.hosts = []string{loopback}
	}
	try := func(number int) bool {
		opened.number = number
		opened.Listener, err = net.Listen("tcp", net.JoinHostPort(bind, strconv.Itoa(number)))
		return err == nil
	}
	if settings.Port > 0 {
		if !try(settings.Port) {
			return opened, fmt.Errorf("%w: choose another with --port", err)
		}
		return opened, nil
	}
	if last > 0 && try(last) {
		return opened, nil
	}
	for range portTries {
		if try(firstPort + rand.N(portCount)) {
			return opened, nil
		}
	}
	return opened, fmt.Errorf("found no free port, so name one with --port: %w", err)
}
