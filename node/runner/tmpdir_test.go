package runner

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestTmpdirIsShortPrivateAndRemoved(t *testing.T) {
	t.Parallel()
	dir := t.TempDir() + "/" + strings.Repeat("long", 30)
	r, err := New(dir, Options{})
	check(t, err)
	defer r.Close()
	var link string
	for range 2 {
		s := newSandbox(t, r)
		tmpdir := succeed(t, s, shell(`: > $TMPDIR/file; printf $TMPDIR`))
		socket, err := net.Listen("unix", tmpdir+"/"+strings.Repeat("s", 58))
		check(t, err)
		check(t, socket.Close())
		if info, err := os.Stat(tmpdir); err != nil || info.Mode().Perm() != 0o700 || entries(s.folder.tmp.path) != 1 {
			t.Errorf("%s is not the sandbox's own folder: %v", tmpdir, err)
		}
		link = filepath.Dir(filepath.Dir(tmpdir))
		check(t, os.Remove(link)) // as a cleaner of old files would
	}

	check(t, os.Symlink(t.TempDir(), link))
	defer os.Remove(link)
	other := succeed(t, newSandbox(t, r), shell(`cd $TMPDIR; printf $TMPDIR`))
	check(t, r.Close())
	if _, err := os.Lstat(filepath.Dir(filepath.Dir(other))); err == nil || strings.HasPrefix(other, link) {
		t.Errorf("with %s taken, TMPDIR was %s; after Close: %v", link, other, err)
	}
}

func TestAKilledPilotLeavesNoLink(t *testing.T) {
	t.Parallel()
	note := t.TempDir() + "/note"
	pilot := exec.Command(os.Args[0], "pilot", t.TempDir(), "echo ${TMPDIR%/*/tmp} > "+note+"; sleep 300")
	_, err := pilot.StdinPipe()
	check(t, err)
	check(t, pilot.Start())
	var link []byte
	eventually(t, "the task runs", func() bool { link, _ = os.ReadFile(note); return len(link) > 0 })
	root, err := os.Readlink(strings.TrimSpace(string(link)))
	check(t, pilot.Process.Kill())
	_ = pilot.Wait()
	check(t, err)
	eventually(t, "the link and its folder are gone", func() bool {
		_, noLink := os.Lstat(strings.TrimSpace(string(link)))
		_, noRoot := os.Lstat(root)
		return noLink != nil && noRoot != nil
	})
}
