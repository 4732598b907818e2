package proxy

import (
	"context"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

const (
	greeting = "hello"
	password = "s3c/ret"
	// escaped is the password as a URL has it.
	escaped = "s3c%2Fret"
)

// listen returns an address that answers a byte with the greeting, or that refuses connections.
// Its host is 0.0.0.0, which leads to loopback and yet is not exempt from proxies.
func listen(t *testing.T, open bool) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	if !open {
		listener.Close()
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = conn.Read(make([]byte, 1))
			_, _ = io.WriteString(conn, greeting)
			conn.Close()
		}
	}()
	return strings.Replace(listener.Addr().String(), "127.0.0.1", "0.0.0.0", 1)
}

func greet(_ context.Context, conn net.Conn, _ string) (net.Conn, error) {
	_, _ = conn.Write([]byte{0})
	if text, _ := io.ReadAll(conn); string(text) != greeting {
		return nil, errors.New("no greeting")
	}
	return conn, nil
}

// startProxy returns the address of a proxy that wants the password, and its count of requests.
func startProxy(t *testing.T, behaviour string) (string, *atomic.Int32) {
	asked := new(atomic.Int32)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		switch {
		case r.Header.Get("Proxy-Authorization") != "Basic "+base64.StdEncoding.EncodeToString([]byte("ada:"+password)):
			_, _ = io.WriteString(conn, "HTTP/1.1 407 Who is that\r\n\r\n")
		case behaviour == "refuses":
			_, _ = io.WriteString(conn, "HTTP/1.1 403 Not for ada:"+password+"\r\n\r\n")
		case behaviour == "hangs":
			_, _ = io.Copy(io.Discard, conn)
		default:
			_, _ = io.WriteString(conn, "HTTP/1.0 200 Connection established\r\n\r\n")
			_, _ = conn.Read(make([]byte, 1))
			if behaviour == "works" {
				_, _ = io.WriteString(conn, greeting)
			}
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), asked
}

func setEnvironment(t *testing.T, settings string) {
	for _, name := range []string{"HTTPS_PROXY", "https_proxy", "NO_PROXY", "no_proxy"} {
		t.Setenv(name, "")
	}
	for setting := range strings.FieldsSeq(settings) {
		name, value, _ := strings.Cut(setting, "=")
		t.Setenv(name, value)
	}
}

func TestWhichRouteIsTaken(t *testing.T) {
	const usual = "HTTPS_PROXY=http://ada:" + escaped + "@SERVER"
	for _, c := range []struct {
		name, environment, behaviour string
		reachable                    bool
		want                         string // the route, or a part of the error
	}{
		{"no proxy", "", "works", true, "direct"},
		{"only through the proxy", usual, "works", false, "tunnel"},
		{"lower case and no scheme", "https_proxy=ada:" + escaped + "@SERVER", "works", false, "tunnel"},
		{"exempt", usual + " NO_PROXY=example.org,0.0.0.0", "works", false, "connection refused"},
		{"exempt in lower case", usual + " no_proxy=0.0.0.0/8", "works", false, "connection refused"},
		{"inside, and the proxy refuses", usual, "refuses", true, "direct"},
		{"inside, and the proxy hangs", usual, "hangs", true, "direct"},
		{"inside, and the proxy leads nowhere", usual, "leads nowhere", true, "direct"},
		{"inside, and the proxy is mistyped", "HTTPS_PROXY=ftp://SERVER", "works", true, "direct"},
		{"refused", usual, "refuses", false, "through the proxy SERVER (HTTPS_PROXY): it refused a tunnel to"},
		{"no password", "https_proxy=http://SERVER", "works", false, "SERVER (https_proxy): it needs a user name"},
		{"a bare slash in the password", "HTTPS_PROXY=http://ada:" + password + "@SERVER", "works", false, "HTTPS_PROXY: write it as"},
		{"a password that starts like a port", "HTTPS_PROXY=http://ada:3/ret@SERVER", "works", false, "HTTPS_PROXY: write it as"},
	} {
		t.Run(c.name, func(t *testing.T) {
			server, _ := startProxy(t, c.behaviour)
			setEnvironment(t, strings.ReplaceAll(c.environment, "SERVER", server))
			conn, err := (&Dialer{Handshake: greet}).Dial(t.Context(), listen(t, c.reachable))
			got := "direct"
			if err != nil {
				got = err.Error()
			} else if IsTunnel(conn) {
				got = "tunnel"
			}
			if err == nil {
				conn.Close()
			} else if !errors.Is(err, syscall.ECONNREFUSED) {
				t.Errorf("%v hides that the address refuses connections", err)
			}
			want := strings.ReplaceAll(c.want, "SERVER", server)
			if !strings.HasPrefix(got, want) && (err == nil || !strings.Contains(got, want)) {
				t.Errorf("got %q, want %q", got, want)
			}
			if strings.Contains(got, "ret") || strings.Contains(got, "ada") {
				t.Errorf("%q shows the credentials", got)
			}
		})
	}
}

func TestTheRouteThatWorkedGoesFirst(t *testing.T) {
	setEnvironment(t, "HTTPS_PROXY=http://127.0.0.1:1")
	dialer := &Dialer{Handshake: greet}
	address := listen(t, true)
	if dialer.routes(address)[0].name == direct.name {
		t.Error("the proxy is not tried first")
	}
	conn, err := dialer.Dial(t.Context(), address)
	if err != nil {
		t.Fatal(err)
	}
	conn.Close()
	if routes := dialer.routes(address); len(routes) != 2 || routes[0].name != direct.name {
		t.Errorf("the routes are now %v", routes)
	}
	if routes := dialer.routes("127.0.0.1:7417"); len(routes) != 1 {
		t.Errorf("loopback has the routes %v", routes)
	}
}

func TestGatewaysAreTheOnlyRoutes(t *testing.T) {
	setEnvironment(t, "")
	refusing, asked := startProxy(t, "refuses")
	closed := listen(t, false)
	_, err := (&Dialer{Gateways: []string{closed, refusing}}).Dial(t.Context(), listen(t, true))
	if err == nil || asked.Load() != 1 {
		t.Fatalf("after %d requests the error is %v", asked.Load(), err)
	}
	for _, gateway := range []string{closed, refusing} {
		if !strings.Contains(err.Error(), "through the gateway "+gateway) {
			t.Errorf("%q does not name %s", err, gateway)
		}
	}
}
