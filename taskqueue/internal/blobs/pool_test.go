package blobs

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

const owner = "ada@example.org"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// expect checks an error, which may be wanted to be nil.
func expect(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got the error %v, want %v", got, want)
	}
}

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	timeout := time.After(90 * time.Second)
	for !done() {
		select {
		case <-timeout:
			t.Fatalf("timed out waiting until %s", what)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

type stateless struct{}

func (stateless) Apply([]byte) ([]byte, error)                    { return nil, nil }
func (stateless) SaveDue() bool                                   { return false }
func (stateless) Load(io.Reader, []pages.Page, pages.Store) error { return nil }
func (stateless) Save() cluster.Saver {
	return func(io.Writer, pages.Store) ([]pages.Page, error) { return nil, nil }
}
func (stateless) Snapshot() func(io.Writer) error { return func(io.Writer) error { return nil } }

// node is a real replica with its store.
type node struct {
	*Store
	t       testing.TB
	path    string
	replica *cluster.Replica
	stop    func()
	// While frozen, the node accepts requests for files and answers none.
	frozen atomic.Bool
}

func (n *node) start() *node {
	n.replica = must(cluster.Open(n.path, stateless{}, cluster.Options{}))
	n.Store = must(New(n.replica.FilesDir(), n.replica, nil))
	replica, store, handler := n.replica, n.Store, n.Handler()
	var serving sync.RWMutex
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		serving.RLock()
		defer serving.RUnlock()
		for n.frozen.Load() && backoff.Sleep(store.ctx, 20*time.Millisecond) == nil {
		}
		if store.ctx.Err() != nil {
			panic(http.ErrAbortHandler)
		}
		handler.ServeHTTP(w, r)
	})}
	go func() { _ = server.Serve(replica.Listener()) }()
	n.stop = func() {
		server.Close()
		store.Close()
		serving.Lock()
		defer serving.Unlock()
		replica.Close()
	}
	n.t.Cleanup(n.stop)
	return n
}

// ownAddress is on a loopback address that no other test uses.
func ownAddress() string {
	ip := net.IPv4(127, 1+mathrand.N[byte](250), mathrand.N[byte](250), 1+mathrand.N[byte](250))
	listener := must(net.ListenTCP("tcp", &net.TCPAddr{IP: ip}))
	defer listener.Close()
	return listener.Addr().String()
}

func startNodes(t testing.TB, count int) (nodes []*node) {
	dir := t.TempDir()
	var addresses []string
	for range count {
		addresses = append(addresses, ownAddress())
	}
	must(cluster.Init(dir, addresses, stateless{}.Snapshot()))
	for i := range count {
		nodes = append(nodes, (&node{t: t, path: filepath.Join(dir, fmt.Sprint("replica-", i))}).start())
	}
	return nodes
}

type file struct {
	key
	content []byte
}

func newFile(size int) file {
	content := make([]byte, size)
	rand.Read(content)
	return file{must(newKey(owner, api.CID(sha256.Sum256(content)))), content}
}

func (n *node) put(f file) error {
	return n.Put(n.t.Context(), f.owner, f.cid, bytes.NewReader(f.content))
}

func (n *node) putNew(sizes ...int) (files []file) {
	n.t.Helper()
	for _, size := range sizes {
		files = append(files, newFile(size))
		expect(n.t, n.put(files[len(files)-1]), nil)
	}
	return files
}

// holds looks at the disk alone.
func (n *node) holds(files ...file) bool {
	for _, f := range files {
		if content, err := os.ReadFile(n.disk.path(f.key)); err != nil || !bytes.Equal(content, f.content) {
			return false
		}
	}
	return true
}

func (n *node) read(f file) error {
	opened, err := n.Open(n.t.Context(), f.owner, f.cid)
	if err != nil {
		return err
	}
	defer opened.Close()
	if !bytes.Equal(must(io.ReadAll(opened)), f.content) {
		return errors.New("the store gave wrong bytes")
	}
	return nil
}

func awaitEverywhere(nodes []*node, files ...file) {
	nodes[0].t.Helper()
	for _, n := range nodes {
		await(n.t, n.path+" has the files", func() bool { return n.holds(files...) })
	}
}

func (n *node) spoil(f file) {
	expect(n.t, os.WriteFile(n.disk.path(f.key), make([]byte, len(f.content)), 0o600), nil)
}

func (n *node) makeOld(files ...file) {
	for _, f := range files {
		expect(n.t, os.Chtimes(n.disk.path(f.key), time.Time{}, time.Now().Add(-2*time.Hour)), nil)
	}
}

func (n *node) awaitNothingIncoming() {
	n.t.Helper()
	await(n.t, "no upload is left", func() bool { return len(must(os.ReadDir(filepath.Join(n.disk.dir, incomingDir)))) == 0 })
}
