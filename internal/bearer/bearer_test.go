package bearer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// files sets up the three files that discovery looks at, none of which exists yet.
func files(t *testing.T) (named, runtime, shared string) {
	name := fmt.Sprint("bt_u", os.Geteuid())
	named = filepath.Join(t.TempDir(), "token")
	runtime = filepath.Join(t.TempDir(), name)
	shared = filepath.Join(t.TempDir(), name)
	t.Setenv(ValueVariable, "")
	t.Setenv(FileVariable, named)
	t.Setenv("XDG_RUNTIME_DIR", filepath.Dir(runtime))
	return named, runtime, shared
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// The order and the rules are those of specification.md in WLCG-AuthZ-WG/bearer-token-discovery.
func TestEachPlaceHidesThoseAfterIt(t *testing.T) {
	named, runtime, shared := files(t)
	expect := func(want Token) {
		t.Helper()
		got, err := discover(filepath.Dir(shared))
		if err != nil || got != want {
			t.Fatalf("got %q from %v and %v, want %q from %v", got.Value, got, err, want.Value, want)
		}
	}
	_, err := discover(filepath.Dir(shared))
	if !errors.Is(err, ErrNone) || !strings.Contains(err.Error(), named) {
		t.Fatalf("with no token: %v", err)
	}
	write(t, shared, "four\n")
	expect(Token{"four", shared})
	write(t, runtime, "\ufeffthree==\r\n")
	expect(Token{"three==", runtime})
	write(t, named, " \n")
	expect(Token{"three==", runtime})
	write(t, named, "t.w-o_")
	expect(Token{"t.w-o_", named})
	t.Setenv(ValueVariable, "\t")
	expect(Token{"t.w-o_", named})
	t.Setenv(ValueVariable, "\v one\f")
	expect(Token{"one", ""})
}

func TestAMalformedTokenStopsTheSearchAndIsNotShown(t *testing.T) {
	for _, text := range []string{"Bearer hush", "hush\nhush", `{"token":"hush"}`, "=hush", strings.Repeat("hush", maxBytes)} {
		named, _, shared := files(t)
		write(t, shared, "good")
		write(t, named, text)
		_, err := discover(filepath.Dir(shared))
		if err == nil || !strings.Contains(err.Error(), named) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%.20q: %v", text, err)
		}
	}
}

func TestOnlyAPlainFileOfTheUsersCountsInASharedFolder(t *testing.T) {
	_, _, shared := files(t)
	expectRefusal := func(what string) {
		t.Helper()
		if _, err := discover(filepath.Dir(shared)); err == nil || !strings.Contains(err.Error(), "that you own") {
			t.Errorf("%s: %v", what, err)
		}
	}
	if err := syscall.Mkfifo(shared, 0o600); err != nil {
		t.Fatal(err)
	}
	expectRefusal("a named pipe")
	os.Remove(shared)
	write(t, shared, "theirs")
	if err := os.Chown(shared, os.Geteuid()+1, -1); err == nil { // only root can
		expectRefusal("another user's file")
	}
}
