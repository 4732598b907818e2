package blobs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
)

var sizes = []int{0, 100, smallBytes - 1, smallBytes, 1<<20 + 1}

func TestPutAndOpen(t *testing.T) {
	t.Parallel()
	for _, count := range []int{1, 3} {
		nodes := startNodes(t, count)
		for _, f := range nodes[0].putNew(sizes...) {
			if count == 3 && !nodes[1].holds(f) && !nodes[2].holds(f) {
				t.Fatal("a file was acknowledged with one copy")
			}
			stranger := f
			stranger.owner = "bob"
			for _, n := range nodes {
				expect(t, n.read(f), nil)
				expect(t, n.read(stranger), ErrNotFound)
			}
		}
	}
}

func TestBadUploadsLeaveNothing(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 3)
	for _, size := range sizes[1:] {
		f := newFile(size)
		expect(t, nodes[0].put(file{f.key, newFile(size).content}), ErrWrongBytes)
		broken := io.MultiReader(bytes.NewReader(f.content[:size-1]), iotest.ErrReader(io.ErrUnexpectedEOF))
		expect(t, nodes[0].Put(t.Context(), owner, f.cid, broken), io.ErrUnexpectedEOF)
		for _, n := range nodes {
			n.awaitNothingIncoming()
			expect(t, n.read(f), ErrNotFound)
		}
	}
	f := newFile(1)
	for _, name := range []string{"", ".", "..", ".a", "a/b", "a b", "é", "a\n", strings.Repeat("a", 129)} {
		expect(t, nodes[0].Put(t.Context(), name, f.cid, bytes.NewReader(f.content)), ErrBadName)
		expect(t, Import(t.TempDir(), name+"/"+f.cid, bytes.NewReader(f.content)), ErrBadName)
		_, err := nodes[0].Missing(t.Context(), name, nil)
		expect(t, err, ErrBadName)
	}
	_, err := nodes[0].Open(t.Context(), owner, "../"+f.cid)
	expect(t, err, ErrBadName)
}

func TestPeerRoutesRefuseClients(t *testing.T) {
	t.Parallel()
	n := startNodes(t, 1)[0]
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
	response, err := client.Get("https://" + n.replica.Self() + routePrefix + "file/" + n.putNew(10)[0].String())
	expect(t, err, nil)
	defer response.Body.Close()
	if response.StatusCode != http.StatusForbidden {
		t.Fatal(response.Status)
	}
}

func TestMajorityIsNeededAlsoForAFileThatIsHere(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 3)
	nodes[1].stop()
	files := nodes[0].putNew(100, 1<<20)
	nodes[2].stop()
	for _, f := range files {
		expect(t, nodes[0].put(f), ErrNoMajority)
		expect(t, nodes[0].read(f), nil)
		_, err := nodes[0].Missing(t.Context(), owner, []string{f.cid})
		expect(t, err, ErrNoMajority)
	}
	expect(t, nodes[0].read(newFile(5)), ErrNoMajority)
	nodes[1].start()
	awaitEverywhere(nodes[:2], files...)
}

func TestFrozenReplicaHoldsNothingUpAndIsRepaired(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 3)
	nodes[2].frozen.Store(true)
	files := []file{newFile(12 << 20)}
	for range maxStragglers + 50 {
		files = append(files, newFile(100))
	}
	var puts errgroup.Group
	puts.SetLimit(32)
	for _, f := range files {
		puts.Go(func() error { return nodes[0].put(f) })
	}
	expect(t, puts.Wait(), nil)
	if len(nodes[0].peer(nodes[2].replica.Self()).stragglers) == 0 {
		t.Fatal("the uploads waited for the frozen replica")
	}
	absent, lone := newFile(7), newFile(8)
	release := must(nodes[1].awaitTurn(t.Context(), lone.key)) // keeps repair from copying it
	expect(t, nodes[0].storeSmall(t.Context(), lone.key, lone.content), nil)
	missing, err := nodes[0].Missing(t.Context(), owner, []string{absent.cid, files[0].cid, lone.cid})
	if !slices.Equal(missing, []string{absent.cid, lone.cid}) {
		t.Fatalf("missing are %v, with the error %v", missing, err)
	}
	release()
	expect(t, nodes[0].read(absent), ErrNotFound)
	nodes[2].frozen.Store(false)
	awaitEverywhere(nodes, files...)
}

func TestDamagedCopyIsReplaced(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 3)
	files := nodes[0].putNew(100, 1<<20)
	awaitEverywhere(nodes, files...)
	for _, f := range files {
		nodes[0].spoil(f)
		nodes[1].spoil(f)
		expect(t, nodes[0].read(f), nil)
	}

	alone := startNodes(t, 1)[0]
	f := alone.putNew(recheckBytes + 1)[0]
	alone.spoil(f)
	alone.makeOld(f)
	expect(t, alone.read(f), ErrNotFound)
	if missing := must(alone.Missing(t.Context(), owner, []string{f.cid})); len(missing) != 1 {
		t.Fatal("a damaged file would not be uploaded again")
	}
	expect(t, alone.put(f), nil)
	if deleted := must(alone.Sweep(t.Context(), func(string, string) bool { return true }, time.Hour)); deleted != 1 {
		t.Fatalf("%d files were swept, want the damaged copy", deleted)
	}
	expect(t, alone.read(f), nil)
}

func TestSweep(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 3)
	used, asked, garbage, young := newFile(10), newFile(11), newFile(12), nodes[0].putNew(13)[0]
	for _, n := range nodes {
		for _, f := range []file{used, asked, garbage} {
			release := must(n.awaitTurn(t.Context(), f.key)) // no repair of it is under way
			expect(t, n.storeHere(t.Context(), f.key, bytes.NewReader(f.content), 2*time.Hour), nil)
			release()
		}
	}
	must(nodes[0].Missing(t.Context(), owner, []string{asked.cid}))
	n := nodes[0]
	deleted := must(n.Sweep(t.Context(), func(o, cid string) bool { return o == owner && cid == used.cid }, time.Hour))
	expect(t, n.CatchUp(t.Context(), n.replica.Self()), nil)
	if deleted != 1 || n.holds(garbage) || !n.holds(used, asked, young) {
		t.Fatalf("%d were deleted; garbage is here: %v", deleted, n.holds(garbage))
	}
	// Once it is wanted again, repair brings it back.
	must(nodes[1].Missing(t.Context(), owner, []string{garbage.cid}))
	expect(t, n.CatchUp(t.Context(), n.replica.Self()), nil)
	if !n.holds(garbage) {
		t.Fatal("a wanted file stays deleted")
	}
	// A copy does not make a file young.
	expect(t, os.Remove(n.disk.path(used.key)), nil)
	expect(t, n.read(used), nil)
	if age := time.Since(must(os.Stat(n.disk.path(used.key))).ModTime()); age < time.Hour {
		t.Fatalf("the fetched copy is %v old", age)
	}
}

func TestNewReplicaHasTheFilesBeforeItVotes(t *testing.T) {
	t.Parallel()
	first := startNodes(t, 1)[0]
	files := first.putNew(sizes...)
	second := &node{t: t, path: filepath.Join(t.TempDir(), "new")}
	expect(t, cluster.NewFolder(first.path, second.path, ownAddress()), nil)
	expect(t, second.start().put(newFile(1)), ErrNoMajority)
	<-first.replica.Leadership()
	expect(t, first.replica.Add(t.Context(), second.replica.Self(), first.CatchUp), nil)
	if !second.holds(files...) {
		t.Fatal("it votes without the files")
	}
}

func TestBackupHoldsFilesThatTheLeaderLacks(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 3)
	files := nodes[0].putNew(sizes...)
	awaitEverywhere(nodes, files...)
	var backup bytes.Buffer
	await(t, "a leader writes the backup", func() bool {
		return slices.ContainsFunc(nodes, func(n *node) bool {
			if n.replica.VerifyLeader(t.Context()) != nil {
				return false
			}
			expect(t, os.RemoveAll(n.disk.path(files[1].key)), nil)
			n.spoil(files[2])
			begun, err := n.replica.BeginBackup(t.Context(), func() {})
			if err != nil {
				return false
			}
			required := map[string]bool{files[1].String(): true}
			expect(t, begun.Write(t.Context(), &backup, func(ctx context.Context, add func(string, int64, io.Reader) error) error {
				return exportAll(ctx, n, required, add)
			}), nil)
			return true
		})
	})
	dir := t.TempDir()
	_, _, err := cluster.Restore(dir, &backup, cluster.RestoreOptions{Addresses: []string{ownAddress()}, Import: Import})
	expect(t, err, nil)
	restored := (&node{t: t, path: filepath.Join(dir, "replica-0")}).start()
	for _, f := range files {
		expect(t, restored.read(f), nil)
	}
}

func TestExportFailsOnlyForARequiredFile(t *testing.T) {
	t.Parallel()
	n := startNodes(t, 1)[0]
	f := n.putNew(100)[0]
	n.spoil(f)
	discard := func(string, int64, io.Reader) error { return nil }
	expect(t, exportAll(t.Context(), n, nil, discard), nil)
	expect(t, exportAll(t.Context(), n, map[string]bool{f.String(): true}, discard), ErrNotFound)
}

func TestFullDisks(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 3)
	for _, n := range nodes[1:] {
		n.stop()
		dir := n.replica.FilesDir()
		if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=2m"); err != nil {
			t.Skipf("mounting a small file system needs root: %v", err)
		}
		t.Cleanup(func() { expect(t, unix.Unmount(dir, unix.MNT_DETACH), nil) })
		n.start()
	}
	kept := nodes[1].putNew(1000)[0]
	for _, size := range []int{1950 << 10, 20 << 20} { // the first fits, but not beside the reserve
		expect(t, nodes[1].put(newFile(size)), ErrDiskFull)
		err := nodes[0].put(newFile(size))
		expect(t, err, ErrNoMajority)
		expect(t, err, ErrDiskFull)
	}
	expect(t, nodes[1].read(kept), nil)
}

func TestLayoutOfFormat1(t *testing.T) {
	const empty = "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku"
	if got := filePath("files", must(newKey("ada", empty))); got != "files/v1/ada/3/"+empty {
		t.Fatalf("stored files would be looked for at %s", got)
	}
}

func FuzzNames(f *testing.F) {
	f.Add(newFile(1).String())
	f.Add("../" + newFile(1).cid)
	f.Fuzz(func(t *testing.T, name string) {
		if k, err := parseKey(name); err == nil && (k.String() != name || strings.Count(filePath("/files", k), "/") != 5) {
			t.Fatalf("%q lies at %q", name, filePath("/files", k))
		}
	})
}

func BenchmarkSmallPuts(b *testing.B) {
	for _, c := range []struct {
		replicas, writers int
		frozen            bool
	}{{1, 1, false}, {1, 256, false}, {3, 1, false}, {3, 256, false}, {3, 256, true}} {
		b.Run(fmt.Sprintf("replicas=%d/writers=%d/frozen=%v", c.replicas, c.writers, c.frozen), func(b *testing.B) {
			nodes := startNodes(b, c.replicas)
			nodes[c.replicas-1].frozen.Store(c.frozen)
			var puts errgroup.Group
			puts.SetLimit(c.writers)
			b.ResetTimer()
			for range b.N {
				puts.Go(func() error { return nodes[0].put(newFile(1000)) })
			}
			expect(b, puts.Wait(), nil)
		})
	}
}

func BenchmarkLargePut(b *testing.B) {
	const size = 1 << 30
	content := func() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }
	sum := sha256.New()
	must(io.Copy(sum, content()))
	n := startNodes(b, 3)[0]
	b.SetBytes(size)
	for b.Loop() {
		expect(b, n.Put(context.Background(), owner, api.CID([32]byte(sum.Sum(nil))), content()), nil)
	}
	var usage unix.Rusage
	expect(b, unix.Getrusage(unix.RUSAGE_SELF, &usage), nil)
	b.ReportMetric(float64(usage.Maxrss)/1024, "peak-MiB")
}

func exportAll(ctx context.Context, n *node, required map[string]bool, add func(string, int64, io.Reader) error) error {
	return n.Export(ctx, maps.Keys(required), func(name string) bool { return required[name] }, add)
}
