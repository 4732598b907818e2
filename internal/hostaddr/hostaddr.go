// Package hostaddr finds out by which addresses other machines can reach this one.
package hostaddr

import (
	"context"
	"net"
	"os"
	"slices"
	"strings"
	"time"
)

const (
	lookupTimeout = 3 * time.Second
	// maxInterfaceAddresses bounds the time that a client may spend on addresses that it cannot reach.
	maxInterfaceAddresses = 8
)

func hostOf(address string) string {
	host, _, _ := net.SplitHostPort(address) // what is no HOST:PORT has no host
	return strings.ToLower(host)
}

// IsLoopback says whether a HOST:PORT means the local machine wherever it is used.
func IsLoopback(address string) bool {
	host := hostOf(address)
	first, _, _ := strings.Cut(host, ".")
	isLocalName := first == "localhost" || first == "ip6-localhost" || strings.HasSuffix(host, ".localhost")
	return isLocalName || net.ParseIP(host).IsLoopback()
}

// MapsToLoopback says whether a HOST:PORT has a name that leads to loopback here, though
// other machines may know it by a real address. Debian maps a host's own name to 127.0.1.1.
func MapsToLoopback(address string) bool {
	return !IsLoopback(address) && slices.ContainsFunc(lookUp(hostOf(address)), net.IP.IsLoopback)
}

func lookUp(host string) []net.IP {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	found, _ := net.DefaultResolver.LookupIP(ctx, "ip", host) // an unknown name has no address
	return found
}

// Hosts returns this machine's addresses beyond loopback, and then its name.
// It returns none if the machine has only loopback.
func Hosts() []string {
	own := interfaceAddresses()
	if len(own) == 0 {
		return nil
	}
	name, _ := os.Hostname()
	return ordered(own, name, lookUp(name))
}

func interfaceAddresses() (own []net.IP) {
	interfaces, _ := net.Interfaces() // the caller says so if there are none
	for _, link := range interfaces {
		if link.Flags&net.FlagUp == 0 || link.Flags&net.FlagRunning == 0 {
			continue
		}
		addresses, _ := link.Addrs()
		for _, address := range addresses {
			if network, ok := address.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
				own = append(own, network.IP)
			}
		}
	}
	return own
}

// ordered puts first the addresses that a cluster's nodes are most likely to reach.
func ordered(own []net.IP, name string, named []net.IP) (hosts []string) {
	rank := func(ip net.IP) int {
		switch {
		case slices.ContainsFunc(named, ip.Equal):
			return 0
		case ip.To4() == nil:
			return 3
		case ip.IsPrivate():
			return 1
		}
		return 2
	}
	slices.SortStableFunc(own, func(a, b net.IP) int { return rank(a) - rank(b) })
	for _, ip := range own[:min(len(own), maxInterfaceAddresses)] {
		hosts = append(hosts, ip.String())
	}
	if name != "" {
		hosts = append(hosts, name)
	}
	return hosts
}
