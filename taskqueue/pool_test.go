package taskqueue

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// testPool is one replica served on loopback.
type testPool struct {
	address string
	admin   *api.Client
	// secrets holds one of each role. The user is ann.
	secrets map[api.Role]string
	http    *http.Client
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newTestPool(t testing.TB) *testPool { return newTestPoolWithMemory(t, 0) }

func newTestPoolWithMemory(t testing.TB, memoryBytes int64) *testPool {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	dir := t.TempDir()
	p := &testPool{address: listener.Addr().String(), secrets: map[api.Role]string{}}
	check(t, Init(dir, []string{p.address}))
	ctx, stop := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() {
		ended <- Serve(ctx, filepath.Join(dir, "replica-0"), Options{Listener: listener, memoryBytes: memoryBytes})
	}()
	t.Cleanup(func() {
		stop()
		check(t, <-ended)
	})

	token, err := api.LoadToken(filepath.Join(dir, "admin.token"))
	check(t, err)
	p.admin = api.NewClient(token)
	p.secrets[api.RoleAdmin] = token.Secret
	p.secrets[api.RoleUser] = p.newSecret(t, api.Grant{Role: api.RoleUser, User: "ann"})
	p.secrets[api.RolePilot] = p.newSecret(t, api.Grant{Role: api.RolePilot})

	authority, err := os.ReadFile(filepath.Join(dir, "replica-0", "pool-ca.crt"))
	check(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(authority)
	p.http = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}}
	return p
}

func (p *testPool) newSecret(t testing.TB, grant api.Grant) string {
	token, _, err := p.admin.CreateToken(t.Context(), grant)
	check(t, err)
	return token.Secret
}

// send makes one request as curl would, with no token if secret is empty.
func (p *testPool) send(t testing.TB, secret, method, path string, body []byte) (status int, answer string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, "https://"+p.address+path, bytes.NewReader(body))
	check(t, err)
	if secret != "" {
		request.Header.Set("Authorization", "Bearer "+secret)
	}
	response, err := p.http.Do(request)
	check(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	check(t, err)
	return response.StatusCode, string(text)
}
