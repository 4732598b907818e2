package hostaddr

import (
	"net"
	"slices"
	"testing"
)

func TestTheNamedAddressComesFirstAndThenPrivateOnes(t *testing.T) {
	var own []net.IP
	for _, text := range []string{"2001:db8::1", "192.0.2.1", "10.0.0.1", "198.51.100.1"} {
		own = append(own, net.ParseIP(text))
	}
	got := ordered(own, "login", []net.IP{net.ParseIP("127.0.1.1"), net.ParseIP("198.51.100.1")})
	if want := []string{"198.51.100.1", "10.0.0.1", "192.0.2.1", "2001:db8::1", "login"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestWhichAddressesAreLoopbackEverywhere(t *testing.T) {
	for address, want := range map[string]bool{
		"127.0.1.1:1": true, "[::1]:1": true, "LocalHost:1": true, "localhost.localdomain:1": true,
		"login:1": false, "10.0.0.1:1": false, "[::]:1": false,
	} {
		if IsLoopback(address) != want {
			t.Errorf("IsLoopback(%s) is not %v", address, want)
		}
	}
}
