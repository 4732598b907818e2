package gateway

import (
	"fmt"
	"net"
	"strconv"

	"github.com/gaggle-sched/gaggle/internal/hostaddr"
)

// Listen opens a HOST:PORT, in which no host means every interface. It returns the
// addresses that pilots are to be given, the most promising first.
func Listen(address string) (listener net.Listener, addresses []string, err error) {
	if listener, err = net.Listen("tcp", address); err != nil {
		return nil, nil, fmt.Errorf("the gateway cannot listen: %w", err)
	}
	opened := listener.Addr().(*net.TCPAddr)
	hosts := []string{opened.IP.String()}
	if opened.IP.IsUnspecified() {
		hosts = hostaddr.Hosts()
	}
	if len(hosts) == 0 {
		hosts = []string{"127.0.0.1"}
	}
	for _, host := range hosts {
		addresses = append(addresses, net.JoinHostPort(host, strconv.Itoa(opened.Port)))
	}
	return listener, addresses, nil
}
