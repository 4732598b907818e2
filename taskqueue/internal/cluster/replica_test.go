package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/pki"
)

func TestOneReplicaResumesOnAnotherPort(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, logLimits{})
	m := p[0]
	if !<-m.Leadership() {
		t.Fatal("the first news is not of leadership")
	}
	p.apply([]byte("one"))
	_, err := Open(m.path, &journal{}, Options{})
	expectError(t, err, ErrInUse)
	_, err = m.Apply(t.Context(), make([]byte, MaxCommandBytes+1))
	expectError(t, err, ErrTooLarge)
	check(t, m.Close())
	_, err = m.Apply(t.Context(), []byte("late"))
	expectError(t, err, ErrNotLeader)

	m.options.Listener = must(net.Listen("tcp", "127.0.0.1:0"))
	<-m.start().Leadership()
	if got := m.journal.read(); len(got) != 2 {
		t.Fatalf("leadership was announced with the journal %q", got)
	}
	address := m.options.Listener.Addr().String()
	if m.Self() != address || m.Leader() != address || m.Members()[0] != (Member{address, true}) {
		t.Fatalf("self %s, leader %s, members %v; want %s", m.Self(), m.Leader(), m.Members(), address)
	}
	check(t, m.Ready())
}

func TestInitAndOpenRefuseClearly(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for _, addresses := range [][]string{nil, {"host"}, {":1"}, {"0.0.0.0:1"}, {"h:0"}, {"h:70000"}, {"a@b:1"}, {"a/b:1"}, {"h:1", "h:1"}} {
		if _, err := Init(dir, addresses, seed); err == nil {
			t.Errorf("%q was accepted", addresses)
		}
	}
	_, err := Init(dir, []string{"a:1", "[::1]:1"}, func(io.Writer) error { return io.ErrClosedPipe })
	expectError(t, err, io.ErrClosedPipe)
	if left := must(os.ReadDir(dir)); len(left) > 0 {
		t.Fatalf("a failed Init left %v", left)
	}
	must(Init(dir, []string{freeAddress(), freeAddress()}, seed))
	_, err = Init(dir, []string{"a:1"}, seed)
	expectError(t, err, fs.ErrExist)
	check(t, filepath.Walk(replicaPath(dir, 1), func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
	check(t, os.WriteFile(filepath.Join(replicaPath(dir, 0), manifestFile), []byte(`{"format": 2}`), 0o600))
	for path, want := range map[string]string{dir: "not a replica's folder", replicaPath(dir, 0): "has format 2"} {
		if _, err := Open(path, &journal{}, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPortServesPastStalledHandshakes(t *testing.T) {
	t.Parallel()
	m := newPool(t, 1, logLimits{}).leader()
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Proto, " ", m.IsPeer(r)) })}
	go func() { _ = server.Serve(m.Listener()) }()
	for range maxHandshakes + 10 {
		defer must(net.Dial("tcp", m.Self())).Close()
	}
	client := func(h2 bool) *http.Client {
		return &http.Client{Transport: &http.Transport{ForceAttemptHTTP2: h2, TLSClientConfig: &tls.Config{ServerName: pki.PinnedName, InsecureSkipVerify: true}}}
	}
	for want, c := range map[string]*http.Client{"HTTP/2.0 false": client(true), "HTTP/1.1 false": client(false), "HTTP/1.1 true": m.PeerClient()} {
		response, err := c.Get("https://" + m.Self())
		check(t, err)
		if got := string(must(io.ReadAll(response.Body))); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
		response.Body.Close()
	}
	m.port.mu.Lock()
	pending := m.port.pending.Len()
	m.port.mu.Unlock()
	if pending > maxHandshakes {
		t.Errorf("%d handshakes are pending", pending)
	}
	check(t, server.Close())
	conn, _, err := m.stream.dial(t.Context(), m.Self())
	check(t, err)
	conn.Close()
}

func TestLeaderCrashAndRestartOfAll(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, logLimits{})
	lines := p.applyMany(5, 100)
	old := p.leader()
	crash(old.Replica)
	lines = append(lines, p.applyMany(1, 9<<20+1)...)
	old.start()
	p.agree(lines...)
	for _, m := range p {
		crash(m.Replica)
	}
	for _, m := range p {
		m.start()
	}
	p.agree(lines...)
}

func TestCrashesUnderLoadLoseNothingAcknowledged(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, shortLog)
	var mu sync.Mutex
	outcomes := map[string]error{}
	for range 2 {
		leader, acknowledged := p.leader(), make(chan struct{}, 1)
		var writers sync.WaitGroup
		for _, size := range []int{40, 40, 40, 2<<20 + 1} {
			writers.Go(func() {
				for {
					command := noise(size)
					_, err := leader.Apply(t.Context(), command)
					mu.Lock()
					outcomes[line(command)] = err
					mu.Unlock()
					if size > pieceBytes {
						notify(acknowledged)
					}
					if err != nil {
						return
					}
				}
			})
		}
		<-acknowledged
		time.Sleep(rand.N(50 * time.Millisecond)) // moves the crash among the pieces
		crash(leader.Replica)
		writers.Wait()
		leader.start()
	}
	check(t, p.onLeader(func(ctx context.Context, m *member) error { return m.barrier(ctx) }))
	applied := p.leader().journal.read()[1:]
	p.agree(applied...)
	times := map[string]int{}
	for _, command := range applied {
		times[command]++
	}
	for command, err := range outcomes {
		if n := times[command]; n > 1 || err == nil && n == 0 || errors.Is(err, ErrNotLeader) && n == 1 {
			t.Errorf("a command that ended with %v was applied %d times", err, n)
		}
		delete(times, command)
	}
	if len(times) > 0 {
		t.Errorf("%d commands were applied that nobody sent", len(times))
	}
}

func TestRollingRestartHandsOver(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, logLimits{})
	var lines []string
	for range 3 {
		lines = append(lines, p.applyMany(1, 40)...)
		for _, m := range p {
			eventually(t, "all are ready", func() bool { return m.Ready() == nil })
		}
		leader := p.leader()
		term := leader.Status().Term
		check(t, leader.Close())
		// Without a handover, the term would change only after Close and a timeout.
		if leader.Status().Term == term {
			t.Fatal("the leader stopped before its successor's election")
		}
		leader.start()
	}
	p.agree(lines...)
}

func TestLeaderWithoutMajority(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, logLimits{})
	leader := p.leader()
	if !<-leader.Leadership() {
		t.Fatal("no news of leadership")
	}
	_, err := p.without(leader)[0].Apply(t.Context(), []byte("x"))
	expectError(t, err, ErrNotLeader)
	for _, m := range p.without(leader) {
		crash(m.Replica)
	}
	before := leader.raft.LastIndex()
	_, err = leader.Apply(t.Context(), []byte("x"))
	if leader.raft.LastIndex() > before {
		expectError(t, err, ErrOutcomeUnknown)
	}
	if <-leader.Leadership() || leader.Ready() == nil {
		t.Fatal("it still claims to lead")
	}
	expectError(t, leader.VerifyLeader(t.Context()), ErrNotLeader)
}

func TestLogLevelsOffAndALaggardGetsASnapshot(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, shortLog)
	away := p.without(p.leader())[0]
	crash(away.Replica)
	var lines []string
	for _, load := range []struct{ count, size int }{{30, 40}, {8, 300 << 10}} {
		lines = append(lines, p.applyMany(load.count, load.size)...)
		for _, m := range p.without(away) {
			eventually(t, "the log is short", func() bool {
				status := m.Status()
				return status.SnapshotIndex > 1 && status.LogEntries < 20 && status.LogBytes < shortLog.bytes+shortLog.keptBytes
			})
		}
	}
	away.start()
	p.agree(lines...)
}

func TestFormerLeaderWithEntriesPastTheSnapshotCatchesUp(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, shortLog)
	old := p.leader()
	for _, m := range p.without(old) {
		crash(m.Replica)
	}
	var doomed sync.WaitGroup
	for range 200 {
		doomed.Go(func() { _, _ = old.Apply(t.Context(), []byte("never committed")) })
	}
	doomed.Wait()
	crash(old.Replica)
	for _, m := range p.without(old) {
		m.start()
	}
	lines := p.applyMany(20, 40)
	for _, m := range p.without(old) {
		eventually(t, "the log is compacted", func() bool { return m.logs.currentHead().First > 10 })
	}
	old.start()
	p.agree(lines...)
}

func TestUnknownCommandStopsTheReplica(t *testing.T) {
	t.Parallel()
	m := newPool(t, 1, logLimits{}).leader()
	_, err := m.Apply(t.Context(), []byte("from the future"))
	expectError(t, err, ErrOutcomeUnknown)
	for range 2 {
		err := <-m.Failed()
		if !strings.Contains(err.Error(), "command 99 is unknown") {
			t.Fatal(err)
		}
		_, acceptErr := m.Listener().Accept()
		expectError(t, acceptErr, err)
		check(t, m.Close())
		m.start()
	}
}

func BenchmarkOpenToLeader(b *testing.B) {
	m := newPool(b, 1, logLimits{})[0]
	for b.Loop() {
		m.Close()
		<-m.start().Leadership()
	}
}

func BenchmarkFailover(b *testing.B) {
	p := newPool(b, 3, logLimits{})
	var worst time.Duration
	for b.Loop() {
		b.StopTimer()
		p.agree()
		old := p.leader()
		b.StartTimer()
		began := time.Now()
		crash(old.Replica)
		p.leader()
		worst = max(worst, time.Since(began))
		old.start()
	}
	b.ReportMetric(worst.Seconds(), "worst-s")
}

func BenchmarkApply(b *testing.B) {
	for _, c := range []struct{ replicas, writers, bytes int }{{1, 1, 256}, {3, 1, 256}, {3, 32, 256}, {3, 512, 256}, {3, 1, 64 << 20}} {
		b.Run(fmt.Sprintf("replicas=%d/writers=%d/bytes=%d", c.replicas, c.writers, c.bytes), func(b *testing.B) {
			leader, command := newPool(b, c.replicas, logLimits{}).leader(), noise(c.bytes)
			b.ResetTimer()
			var writers sync.WaitGroup
			for first := range c.writers {
				writers.Go(func() {
					for i := first; i < b.N; i += c.writers {
						must(leader.Apply(context.Background(), command))
					}
				})
			}
			writers.Wait()
		})
	}
}
