package login

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// tokenEndpoint stands in for an issuer that takes each refresh token once (RFC 9700, section 4.14.2).
type tokenEndpoint struct {
	renewals atomic.Int64
	down     atomic.Bool
}

func (e *tokenEndpoint) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	switch {
	case e.down.Load():
		w.WriteHeader(http.StatusBadGateway)
	case request.FormValue("refresh_token") != fmt.Sprint("refresh-", e.renewals.Load()) || request.FormValue("audience") != "pool":
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprint(w, `{"error": "invalid_grant"}`)
	default:
		fmt.Fprintf(w, `{"access_token": "access-%d", "refresh_token": "refresh-%[1]d", "expires_in": 3600}`, e.renewals.Add(1))
	}
}

// saveLogin writes a login that is due for renewal, and whose access token ends after so long.
func saveLogin(t *testing.T, lasts time.Duration) (*Login, *tokenEndpoint) {
	t.Setenv("XDG_CONFIG_HOME", t.TempDir())
	t.Setenv("GAGGLE_TOKEN_FILE", "")
	endpoint := &tokenEndpoint{}
	server := httptest.NewServer(endpoint)
	t.Cleanup(server.Close)
	path, err := Path()
	check(t, err)
	l := &Login{Format: fileFormat, Replicas: []string{"127.0.0.1:1"}, CA: "ca", path: path, Session: &session{
		Issuer: server.URL, TokenURL: server.URL, Audience: "pool", AccessToken: "access-0", RefreshToken: "refresh-0", Expires: time.Now().Add(lasts),
	}}
	check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	check(t, l.save())
	return l, endpoint
}

// newCommand returns the source of a command that starts now.
func newCommand(t *testing.T) api.AccessTokenSource {
	_, source, err := Credentials("")
	check(t, err)
	return source
}

func TestCommandsThatRunAtOnceRenewOnce(t *testing.T) {
	_, endpoint := saveLogin(t, 0)
	var sources []api.AccessTokenSource
	for range 8 {
		sources = append(sources, newCommand(t))
	}
	var commands sync.WaitGroup
	for _, source := range sources {
		commands.Go(func() {
			if token, err := source(t.Context(), ""); token != "access-1" {
				t.Errorf("got %q, %v", token, err)
			}
		})
	}
	commands.Wait()
	if token, err := newCommand(t)(t.Context(), "access-1"); token != "access-2" || endpoint.renewals.Load() != 2 {
		t.Errorf("after the queue refused a token: %q, %v, with %d renewals", token, err, endpoint.renewals.Load())
	}
}

func TestAnIssuersOutageEndsNoLogin(t *testing.T) {
	_, endpoint := saveLogin(t, time.Hour)
	endpoint.down.Store(true)
	if token, err := newCommand(t)(t.Context(), ""); token != "access-0" {
		t.Errorf("while the token lasts: %q, %v", token, err)
	}
	if _, err := newCommand(t)(t.Context(), "access-0"); !errors.Is(err, api.ErrUnreachable) {
		t.Errorf("after it: %v, want an error that a wait outlasts", err)
	}
	endpoint.down.Store(false)
	if token, err := newCommand(t)(t.Context(), ""); token != "access-1" {
		t.Errorf("after the outage: %q, %v", token, err)
	}
}

func TestARunningCommandNeverGetsAnotherPoolsToken(t *testing.T) {
	l, _ := saveLogin(t, 0)
	running := newCommand(t)
	l.CA = "another"
	check(t, l.save())
	if token, err := running(t.Context(), ""); err == nil || !strings.Contains(err.Error(), "your login has ended") {
		t.Errorf("got %q, %v", token, err)
	}
}

func TestATokenFileComesBeforeTheLogin(t *testing.T) {
	l, _ := saveLogin(t, 0)
	usual := filepath.Join(filepath.Dir(l.path), "token")
	if _, _, err := Credentials(usual); err == nil {
		t.Error("the login stood in for a named token file that is missing")
	}
	check(t, os.WriteFile(usual, []byte("damaged"), 0o600))
	if _, _, err := Credentials(""); err == nil {
		t.Error("the login stood in for a token file that is damaged")
	}
	check(t, os.WriteFile(usual, api.NewToken([]string{"127.0.0.1:2"}, "").File(), 0o600))
	if token, source, err := Credentials(""); token.Secret == "" || source != nil {
		t.Errorf("with a token file: %v, %v", token, err)
	}
	if token, source, err := Credentials(l.path); token.CA != l.CA || source == nil {
		t.Errorf("with the login named: %v, %v", token, err)
	}
}

func TestAnotherUsersServerOnLoopbackIsNotOwn(t *testing.T) {
	table := filepath.Join(t.TempDir(), "tcp")
	row := func(from string, user int) string {
		return fmt.Sprintf("0: %s client 01 0:0 0:0 0 %d 0 1\n", from, user)
	}
	check(t, os.WriteFile(table, []byte(row("mine", os.Geteuid())+row("theirs", os.Geteuid()+1)), 0o600))
	for from, want := range map[string]bool{"mine": true, "theirs": false, "absent": false} {
		if ownsSocket(table, from, "client") != want {
			t.Errorf("%s is own: %v", from, !want)
		}
	}
}
