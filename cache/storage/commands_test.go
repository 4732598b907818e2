package storage

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/cache/storage/storagetest"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func script(text string) []string { return []string{"sh", "-c", text, "sh", "{url}"} }

// coreutils is storage by commands that an operator wrote.
func coreutils(t testing.TB) storagetest.Server {
	dir := t.TempDir()
	return storagetest.Server{Dir: dir, Entry: api.Storage{
		Name: "commands", URL: "tape://robot" + dir, Outputs: true,
		Env: map[string]api.StorageSecret{"LC_ALL": "C"},
		Commands: &api.StorageCommands{
			Read:     []string{"cat", "{path}"},
			Write:    []string{"install", "-D", "/dev/stdin", "{path}"},
			Rename:   []string{"mv", "{path}", "{to_path}"},
			Delete:   []string{"rm", "{path}"},
			Exists:   []string{"test", "-f", "{path}"},
			NotFound: []string{"No such file"},
		},
	}}
}

func withCommands(t *testing.T, c api.StorageCommands) *Set {
	return newSet(t, api.Storage{
		Name: "a", URL: "x://host/data", Commands: &c, Token: "the-token", Env: map[string]api.StorageSecret{"KEY": "the-key"},
	})
}

func TestCommandGetsOneArgumentAndItsEnvironment(t *testing.T) {
	t.Setenv("GAGGLE_TOKEN", "the pilot's")
	s := withCommands(t, api.StorageCommands{Read: script(`printf '%s|' "$@" "$BEARER_TOKEN" "$KEY" "$GAGGLE_TOKEN"`)})
	reads(t, []byte("x://host/data/-a 'b|the-token|the-key||"))(s.OpenURL(t.Context(), "x://host/data/-a 'b", 0))
	for _, name := range []string{"$HOME", "a;b", "a%3Fb=c", "a?b=c", "*", "{a,b}", "a%0Ab", "%2541"} {
		fails(t, ErrDenied)(s.OpenURL(t.Context(), "x://host/data/"+name, 0))
	}
}

func TestFailingCommands(t *testing.T) {
	s := withCommands(t, api.StorageCommands{Read: script(`echo half; echo "refused $BEARER_TOKEN $KEY x://pool/f?authz=abc" >&2; exit 3`), Denied: []string{"refused"}})
	_, err := all(s.OpenURL(t.Context(), "x://host/data/f", 0))
	if !errors.Is(err, ErrDenied) || !strings.HasSuffix(err.Error(), "exit status 3: refused [redacted] [redacted] x://pool/f)") {
		t.Errorf("a command that fails midway: %v", err)
	}

	s = withCommands(t, api.StorageCommands{Read: []string{"no-such-program", "{url}"}, Write: script("true"), Rename: []string{"true", "{url}", "{to_url}"}})
	if _, err := s.OpenURL(t.Context(), "x://host/data/f", 0); err == nil || isLasting(err) {
		t.Errorf("a program that this node lacks must not fail the task: %v", err)
	}
	data, cid := content(1, 4<<20)
	if err := s.Put(t.Context(), "a", "ann", cid, bytes.NewReader(data), int64(len(data))); err == nil {
		t.Error("a command that read nothing stored the file")
	}
}

// A redirector whose servers are away answers ENOENT, which is 3011: see Select in XRootD's src/XrdCms/XrdCmsCluster.cc.
func TestAWriteOutlastsARedirectorWithoutServers(t *testing.T) {
	bin := t.TempDir()
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	for name, body := range map[string]string{
		"xrdcp": `[ -e "$0.up" ] && exec cat >/dev/null
echo 'Run: [ERROR] Server responded with an error: [3011] No servers are available to write the file. (destination)' >&2; exit 54`,
		"xrdfs": `[ "$2" = mv ]`,
	} {
		must(t, os.WriteFile(filepath.Join(bin, name), []byte("#!/bin/sh\n"+body), 0o700))
	}
	s := newSet(t, api.Storage{Name: "a", URL: "root://redirector.invalid//data"})
	data, cid := content(1, 10)
	put := func() error { return s.Put(t.Context(), "a", "ann", cid, bytes.NewReader(data), 10) }
	if err := put(); err == nil || isLasting(err) || !strings.Contains(err.Error(), "No servers") {
		t.Errorf("got %v", err)
	}
	write(t, filepath.Join(bin, "xrdcp.up"), nil)
	must(t, put())
}

func TestACommandGetsTheDiscoveredToken(t *testing.T) {
	file := filepath.Join(t.TempDir(), "token")
	write(t, file, []byte("found\n"))
	t.Setenv("BEARER_TOKEN", "")
	t.Setenv("BEARER_TOKEN_FILE", file)
	s := newSet(t, api.Storage{Name: "a", URL: "x://host", DiscoverToken: true, Commands: &api.StorageCommands{Read: script(`echo $BEARER_TOKEN`)}})
	reads(t, []byte("found\n"))(s.OpenURL(t.Context(), "x://host/f", 0))
}
