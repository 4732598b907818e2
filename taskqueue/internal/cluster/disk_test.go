package cluster

import (
	"bytes"
	"errors"
	"flag"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
	"golang.org/x/sys/unix"
)

// logContent is all that a folder's stores hold.
type logContent struct {
	head     logHead
	entries  []raft.Log
	snapshot raft.SnapshotMeta
}

func readStores(f *folder) (content logContent, err error) {
	logs, snapshots, err := openOffline(f)
	if err != nil {
		return content, err
	}
	defer logs.close()
	content = logContent{head: logs.head, snapshot: snapshots.latest()}
	for index := logs.head.First; index <= logs.head.Last; index++ {
		var entry raft.Log
		must(0, logs.GetLog(index, &entry))
		content.entries = append(content.entries, entry)
	}
	return content, logs.halt.cause()
}

// Whichever block is lost, the replica either says so or has lost nothing.
func TestNoZeroedBlockGoesUnnoticed(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, logLimits{})
	p.applyMany(100, 200)
	p.applyMany(2, 10000)
	check(t, p[0].Close())
	f := must(readFolder(p[0].path))
	if _, err := Rebuild(f.path); err == nil {
		t.Fatal("the pool's only copy was set aside")
	}
	want := must(readStores(f))
	for _, name := range []string{logFile, snapshotFile} {
		path := f.join(raftDir, name)
		whole := must(os.ReadFile(path))
		used, noticed := len(bytes.TrimRight(whole, "\x00")), 0
		try := func(spoilt []byte) {
			check(t, os.WriteFile(path, spoilt, 0o600))
			got, err := readStores(f)
			if errors.Is(err, ErrDamaged) {
				noticed++
			} else if err != nil || !reflect.DeepEqual(got, want) {
				t.Fatalf("damage to %s was not reported as such: %v", name, err)
			}
		}
		for _, size := range []int{512, 4096} {
			for offset := 0; offset < used; offset += size {
				spoilt := bytes.Clone(whole)
				clear(spoilt[offset:min(offset+size, len(spoilt))])
				try(spoilt)
			}
		}
		for size := 0; size < used; size += 4096 {
			try(whole[:size])
		}
		if noticed < used/1024 || noticed == 0 {
			t.Fatalf("only %d kinds of damage to %s were noticed", noticed, name)
		}
		check(t, os.Remove(path))
		_, err := readStores(f)
		expectError(t, err, ErrDamaged)
		check(t, os.WriteFile(path, whole, 0o600))
	}
}

func zeroLog(t *testing.T, m *member) {
	file := must(os.OpenFile(filepath.Join(m.path, raftDir, logFile), os.O_WRONLY, 0))
	defer file.Close()
	_, err := file.WriteAt(make([]byte, must(file.Stat()).Size()-2*logPageBytes), 2*logPageBytes)
	check(t, err)
}

func TestDamageUnderARunningReplicaStopsIt(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, logLimits{})
	p.applyMany(3, 100)
	zeroLog(t, p[0])
	if _, err := p[0].Apply(t.Context(), []byte("x")); err == nil {
		t.Fatal("a command was acknowledged")
	}
	expectError(t, <-p[0].Failed(), ErrDamaged)
	check(t, p[0].Close())
}

func smallDisk(t *testing.T) string {
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=4m"); err != nil {
		t.Skipf("a small file system needs the right to mount: %v", err)
	}
	t.Cleanup(func() { check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func fill(t *testing.T, dir string) (filler string) {
	filler = filepath.Join(dir, "filler")
	expectError(t, os.WriteFile(filler, make([]byte, 4<<20), 0o600), unix.ENOSPC)
	return filler
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	dir := smallDisk(t)
	p := newPoolIn(t, dir, 1, logLimits{})
	m, lines := p[0], p.applyMany(3, 100)
	filler := fill(t, dir)
	_, err := m.Apply(t.Context(), noise(500<<10))
	expectError(t, err, ErrDiskFull)
	if !strings.Contains(err.Error(), dir) {
		t.Errorf("%q does not name the place", err)
	}
	if m.snapshot() == nil || len(must(os.ReadDir(filepath.Join(m.path, raftDir)))) != 2 {
		t.Fatal("a snapshot on a full disk succeeded, or left a file")
	}
	check(t, m.Close())
	m.start()
	check(t, os.Remove(filler))
	eventually(t, "it is ready again", func() bool { return m.Ready() == nil })
	lines = append(lines, p.applyMany(1, 500<<10)...)
	crash(m.Replica)
	m.start()
	p.agree(lines...)
}

// With not a page to spare, a replica cannot even store its term.
func TestDiskTooFullForAnElection(t *testing.T) {
	t.Parallel()
	dir := smallDisk(t)
	must(Init(dir, []string{freeAddress()}, seed))
	m := &member{t: t, path: replicaPath(dir, 0)}
	_, lock, err := lockFolder(m.path, slog.Default())
	check(t, err)
	lock.Close()
	filler := fill(t, dir)
	for _, restart := range []bool{true, false} {
		m.start()
		eventually(t, "it says that the disk is full", func() bool {
			_, err := m.Apply(t.Context(), noise(100<<10))
			return errors.Is(err, ErrDiskFull) && errors.Is(m.Ready(), ErrDiskFull)
		})
		if restart {
			check(t, m.Close())
		}
	}
	check(t, os.Remove(filler))
	eventually(t, "it is ready again", func() bool { return m.Ready() == nil })
	p := pool{m}
	p.agree(p.applyMany(1, 100)...)
}

func TestFolderOfFormat1StillOpens(t *testing.T) {
	t.Parallel()
	const fixture = "testdata/format1"
	if *writeFixture {
		writeFormat1(t, fixture)
	}
	m := &member{t: t, path: filepath.Join(t.TempDir(), "replica"), options: Options{Listen: "127.0.0.1:0"}}
	check(t, os.CopyFS(m.path, os.DirFS(fixture)))
	// Keys are made afresh, so that none lies in the repository.
	authority := must(must(newReplicaAuthority()).MarshalPEM())
	for _, name := range []string{poolKeyFile, replicaKeyFile} {
		check(t, os.WriteFile(filepath.Join(m.path, name), authority, 0o600))
	}
	pool{m.start()}.agree("in the snapshot", "in the log")
}

var writeFixture = flag.Bool("write-fixture", false, "write testdata's folder of the current format")

func writeFormat1(t *testing.T, fixture string) {
	p := newPool(t, 1, logLimits{})
	p.apply([]byte("in the snapshot"))
	check(t, p[0].snapshot())
	p.apply([]byte("in the log"))
	check(t, p[0].Close())
	for _, name := range []string{poolKeyFile, poolCertFile, replicaKeyFile, "lock", "owner.1"} {
		check(t, os.Remove(filepath.Join(p[0].path, name)))
	}
	check(t, os.CopyFS(fixture, os.DirFS(p[0].path)))
}
