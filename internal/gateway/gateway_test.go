package gateway

import (
	"bufio"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// pool is replicas that answer every question with an empty list, and name the members.
type pool struct {
	t       *testing.T
	members atomic.Pointer[string]
	ca      string
}

func (p *pool) addServer() (*httptest.Server, string) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Gaggle-Replicas", *p.members.Load())
		_, _ = io.WriteString(w, "null")
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	p.t.Cleanup(server.Close)
	p.ca = fmt.Sprintf("%x", sha256.Sum256(server.Certificate().Raw))
	return server, server.Listener.Addr().String()
}

func (p *pool) setMembers(addresses ...string) { p.members.Store(new(strings.Join(addresses, ","))) }

// start returns a gateway's address, and a channel that closes when it has stopped.
func start(t *testing.T, config Config) (string, <-chan struct{}) {
	listener, addresses, err := Listen("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	config.Log = slog.New(slog.DiscardHandler)
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		Serve(ctx, listener, config)
	}()
	t.Cleanup(func() {
		cancel()
		<-stopped
	})
	return addresses[0], stopped
}

// statusOf sends a gateway the first line of a request.
func statusOf(t *testing.T, gateway, line string) string {
	t.Helper()
	conn, err := net.Dial("tcp", gateway)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: x\r\n\r\n", line)
	answer, _ := bufio.NewReader(conn).ReadString('\n')
	return strings.TrimSpace(strings.TrimPrefix(answer, "HTTP/1.1 "))
}

func awaitStatus(t *testing.T, gateway, line, want string) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); statusOf(t, gateway, line) != want; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%s never got %s", line, want)
		}
	}
}

func TestTunnelsLeadOnlyToThePoolsReplicas(t *testing.T) {
	p := &pool{t: t}
	firstServer, first := p.addServer()
	_, alias := p.addServer()
	_, second := p.addServer()
	p.setMembers(first)
	token := api.NewToken([]string{first, alias}, p.ca)
	gateway, _ := start(t, Config{Token: token})

	client := api.NewClient(token)
	defer client.Close()
	client.Via = []string{gateway}
	if _, err := client.Sites(t.Context()); err != nil {
		t.Fatal(err)
	}
	for line, want := range map[string]string{
		"CONNECT " + second:          "403 Forbidden",
		"GET http://" + first + "/a": "405 Method Not Allowed",
		"no request at all":          "400 Bad Request",
	} {
		if got := statusOf(t, gateway, line); got != want {
			t.Errorf("%s got %q, want %q", line, got, want)
		}
	}

	p.setMembers(second)
	awaitStatus(t, gateway, "CONNECT "+second, "200 OK")
	firstServer.Close()
	statusOf(t, gateway, "CONNECT "+gateway) // an unknown address has the gateway ask again at once
	awaitStatus(t, gateway, "CONNECT "+first, "403 Forbidden")
	awaitStatus(t, gateway, "CONNECT "+alias, "200 OK")
}

func TestAGatewayOutlastsItsQueueAndStopsWhenIdle(t *testing.T) {
	p := &pool{t: t}
	server, address := p.addServer()
	server.Close()
	token := api.NewToken([]string{address}, p.ca)
	gateway, _ := start(t, Config{Token: token})
	if got := statusOf(t, gateway, "CONNECT "+address); got != "502 Bad Gateway" {
		t.Errorf("a replica that is down gives %q", got)
	}
	_, stopped := start(t, Config{Token: token, IdleExit: time.Millisecond})
	<-stopped
}

func TestOneHostCannotTakeAllConnections(t *testing.T) {
	c := &clients{limit: 2 * hostShare, byHost: map[string]int{}}
	admitted := 0
	for host := range hostShare + 1 {
		for range 3 {
			if c.admit(fmt.Sprint(host)) == nil {
				admitted++
			}
		}
	}
	if admitted != c.limit || c.byHost["0"] != 2 || c.idleTime() != 0 {
		t.Errorf("%d are admitted: %v", admitted, c.byHost)
	}
	c.leave("0")
	if err := c.admit("late"); err != nil {
		t.Error(err)
	}
}
