// Package hostaddr finds out by which addresses other machines can reach this one.
package hostaddr

import (
	"context"
	"errors"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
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

var plainHost = regexp.MustCompile(`^[A-Za-z0-9_.:%-]*$`)

// isPlainHost counts by itself, since a pattern that counts is slow to compile at each start of the program.
func isPlainHost(host string) bool { return len(host) <= 253 && plainHost.MatchString(host) }

// Split reads a HOST:PORT that a user has typed. The host may be empty, and the port zero.
func Split(address string) (host string, port int, err error) {
	host, digits, err := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(digits, 10, 16)
	if err != nil || portErr != nil || !isPlainHost(host) {
		// The text is left out, since a proxy's URL with its password is a likely mistake.
		return "", 0, errors.New("write HOST:PORT, such as login1:7418 or [fd00::1]:7418, with a port up to 65535")
	}
	return host, int(number), nil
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
	own, bridges := interfaceAddresses()
	if len(own)+len(bridges) == 0 {
		return nil
	}
	name, _ := os.Hostname()
	return ordered(slices.Concat(own, bridges), name, lookUp(name))
}

// ForPeers returns the addresses on which to listen for other machines, when it is not known which
// they can reach. inUse comes first, unless it is loopback. It is the only one if there is no other.
func ForPeers(inUse net.IP) (usable []net.IP) {
	own, bridges := interfaceAddresses()
	if len(own) == 0 {
		// Linux takes up to a second to report that a new link is running.
		all, _ := net.InterfaceAddrs()
		own = globalAddresses(all)
	} else if slices.ContainsFunc(bridges, inUse.Equal) {
		own = append(own, bridges...)
	}
	// An IPv6 address cannot be used while its interface checks that it is unique.
	own = slices.DeleteFunc(own, func(ip net.IP) bool {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: ip})
		return err != nil || listener.Close() != nil
	})
	for _, host := range ordered(own, "", []net.IP{inUse}) {
		usable = append(usable, net.ParseIP(host))
	}
	if len(usable) == 0 {
		return []net.IP{inUse}
	}
	return usable
}

// localBridge matches the interfaces that Docker, Podman, libvirt, LXC and Kubernetes make for a machine's own guests.
var localBridge = regexp.MustCompile(`^(docker|podman|cni|virbr|lxcbr|lxdbr|kube-|br-[0-9a-f]{12}$)`)

// interfaceAddresses lists apart those of the local bridges, on which every node has the same addresses.
func interfaceAddresses() (own, bridges []net.IP) {
	interfaces, _ := net.Interfaces() // the caller says so if there are none
	for _, link := range interfaces {
		if link.Flags&net.FlagUp == 0 || link.Flags&net.FlagRunning == 0 {
			continue
		}
		list := &own
		if localBridge.MatchString(link.Name) {
			list = &bridges
		}
		addresses, _ := link.Addrs()
		*list = append(*list, globalAddresses(addresses)...)
	}
	return own, bridges
}

func globalAddresses(addresses []net.Addr) (global []net.IP) {
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
			global = append(global, network.IP)
		}
	}
	return global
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
