package blobs

import (
	"context"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func keepNothing(string, string) bool { return false }

// wantSpared sweeps as after the purge of a job that ended at a time, and with a
// view of the state from before the next job was committed.
func (n *node) wantSpared(f file, ended time.Time) {
	n.t.Helper()
	must(n.Sweep(n.t.Context(), keepNothing, time.Since(ended)))
	if !n.holds(f) {
		n.t.Fatal("a file that was asked for after the job's end is deleted")
	}
}

func TestAReplicaWithASlowClockSparesWhatTheLeaderAskedFor(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 2)
	f := nodes[0].putNew(10)[0]
	leaderNow := time.Now().Add(time.Hour)
	follower := nodes[0].peer(nodes[1].replica.Self())
	must(follower.hold(t.Context(), []key{f.key}, leaderNow))
	nodes[1].wantSpared(f, leaderNow.Add(-time.Minute))

	// A later question by a slow clock does not make the file older.
	must(nodes[1].Missing(t.Context(), owner, []string{f.cid}))
	nodes[1].wantSpared(f, leaderNow.Add(-time.Minute))
}

func TestASweepDeletesAFileThatIsFoundDamagedMeanwhile(t *testing.T) {
	t.Parallel()
	n := startNodes(t, 1)[0]
	f := n.putNew(10)[0]
	n.makeOld(f)
	path := n.disk.path(f.key)
	renameAsDamaged := func(string, string) bool {
		expect(t, os.Rename(path, path+damagedSuffix), nil)
		return false
	}
	must(n.Sweep(t.Context(), renameAsDamaged, time.Minute))
	_, err := os.Lstat(path + damagedSuffix)
	expect(t, err, os.ErrNotExist)
}

func TestAHoldWithoutATimeCountsAsNow(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 2)
	f := nodes[0].putNew(10)[0]
	nodes[1].makeOld(f)
	released := request{method: http.MethodPost, path: "hold/" + owner, patience: writePatience, body: []byte(f.cid)}
	expect(t, nodes[0].peer(nodes[1].replica.Self()).do(t.Context(), released, nil), nil)
	nodes[1].wantSpared(f, time.Now().Add(-time.Hour))
}

func TestAFileSystemWithWholeSecondsDoesNotMakeAFileOlder(t *testing.T) {
	t.Parallel()
	image := filepath.Join(t.TempDir(), "image")
	dir := t.TempDir()
	// Small inodes have no room for fractions of a second.
	for _, command := range [][]string{{"mkfs.ext4", "-q", "-I", "128", image, "8M"}, {"mount", "-o", "loop", image, dir}} {
		if out, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			t.Skipf("it needs root, e2fsprogs and loop devices: %v %s", err, out)
		}
	}
	t.Cleanup(func() { expect(t, unix.Unmount(dir, unix.MNT_DETACH), nil) })
	d := must(openDisk(dir))
	f := newFile(10)
	expect(t, os.MkdirAll(filepath.Dir(d.path(f.key)), 0o700), nil)
	expect(t, os.WriteFile(d.path(f.key), f.content, 0o600), nil)
	wanted := time.Now().Truncate(time.Second).Add(time.Minute + time.Second/2)
	must(d.hold([]key{f.key}, wanted))
	if stored := must(os.Stat(d.path(f.key))).ModTime(); stored.Before(wanted) {
		t.Fatalf("it was wanted at %v, and is marked %v", wanted, stored)
	}
}

func TestASweepWaitsForABackupAndThenDeletes(t *testing.T) {
	t.Parallel()
	n := startNodes(t, 1)[0]
	f := n.putNew(10)[0]
	n.makeOld(f)
	resume := n.PauseSweeps()
	brief, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err := n.Sweep(brief, keepNothing, time.Hour)
	// A sweep that claimed success would never be repeated.
	expect(t, err, context.DeadlineExceeded)
	if !n.holds(f) {
		t.Fatal("a file was deleted during a backup")
	}
	resume()
	if deleted := must(n.Sweep(t.Context(), keepNothing, time.Hour)); deleted != 1 {
		t.Fatalf("%d files were deleted afterwards", deleted)
	}
}

func BenchmarkMissing(b *testing.B) {
	for _, count := range []int{1, holdBatch} {
		b.Run(strconv.Itoa(count), func(b *testing.B) {
			n := startNodes(b, 1)[0]
			var cids []string
			for range count {
				cids = append(cids, n.putNew(32)[0].cid)
			}
			for b.Loop() {
				must(n.Missing(b.Context(), owner, cids))
			}
		})
	}
}
