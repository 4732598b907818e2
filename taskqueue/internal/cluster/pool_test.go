package cluster

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

// The tests mostly wait for elections, so more of them fit than there are cores.
func TestMain(m *testing.M) {
	must(0, flag.Set("test.parallel", "6"))
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// journal is a machine that lists its commands, the long ones by their hash.
type journal struct {
	mu    sync.Mutex
	lines []string
}

func line(command []byte) string {
	if len(command) > 32 {
		return fmt.Sprintf("%x", sha256.Sum256(command))
	}
	return string(command)
}

func (j *journal) Apply(command []byte) ([]byte, error) {
	if string(command) == "from the future" {
		return nil, errors.New("command 99 is unknown")
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.lines = append(j.lines, line(command))
	return []byte(line(command)), nil
}

func (j *journal) read() []string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.lines)
}

func (j *journal) Snapshot() func(io.Writer) error {
	lines := j.read()
	return func(w io.Writer) error { return json.NewEncoder(w).Encode(lines) }
}

// Save puts the lines in pages, if there is a store.
func (j *journal) Save() Saver {
	lines := j.read()
	return func(w io.Writer, store pages.Store) ([]pages.Page, error) {
		if store == (*pageStore)(nil) {
			return nil, json.NewEncoder(w).Encode(lines)
		}
		var all []pages.Page
		for some := range slices.Chunk(lines, 16) {
			all = append(all, &pages.Bytes{Data: []byte(strings.Join(some, "\n"))})
		}
		if _, err := w.Write(binary.BigEndian.AppendUint32([]byte{pagedJournal}, uint32(len(all)))); err != nil {
			return nil, err
		}
		return store.Keep(all)
	}
}

// pagedJournal starts a snapshot whose lines are in pages.
const pagedJournal = 0

func (*journal) SaveDue() bool { return false }

func (j *journal) Load(r io.Reader, kept []pages.Page, _ pages.Store) error {
	buffer := bufio.NewReader(r)
	head, _ := buffer.Peek(5)
	if len(head) < 5 || head[0] != pagedJournal {
		return j.Restore(buffer)
	}
	count := binary.BigEndian.Uint32(head[1:])
	must(buffer.Discard(len(head)))
	for len(kept) < int(count) {
		page, err := pages.Next(buffer)
		if err != nil {
			return err
		}
		kept = append(kept, page)
	}
	var lines []string
	for _, page := range kept {
		data, err := page.Read()
		if err != nil {
			return err
		}
		lines = append(lines, strings.Split(string(data), "\n")...)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.lines = lines
	return nil
}

func (j *journal) Restore(r io.Reader) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.lines = nil
	return json.NewDecoder(r).Decode(&j.lines)
}

var seed = (&journal{lines: []string{"seed"}}).Snapshot()

// freeAddress has a loopback address to itself, so that no other test takes the
// port while a replica is down.
func freeAddress() string {
	listener := must(net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:0", 1+rand.N(250), rand.N(250), 1+rand.N(250))))
	defer listener.Close()
	return listener.Addr().String()
}

// member is a folder, and the replica that last ran in it.
type member struct {
	*Replica
	t       testing.TB
	path    string
	options Options
	journal *journal
}

func (m *member) start() *member {
	m.t.Helper()
	m.journal = &journal{}
	if _, isTest := m.t.(*testing.T); isTest {
		m.options.Log = slog.New(slog.NewTextHandler(m.t.Output(), nil)).With("replica", filepath.Base(m.path))
	}
	replica, err := Open(m.path, m.journal, m.options)
	check(m.t, err)
	m.Replica = replica
	m.t.Cleanup(func() { crash(replica) })
	return m
}

// crash stops a replica without a word to the others.
func crash(r *Replica) {
	r.disconnect()
	r.Close()
}

type pool []*member

func newPool(t testing.TB, size int, limits logLimits) pool {
	return newPoolIn(t, t.TempDir(), size, limits)
}

func newPoolIn(t testing.TB, dir string, size int, limits logLimits) pool {
	addresses := make([]string, size)
	for i := range addresses {
		addresses[i] = freeAddress()
	}
	must(Init(dir, addresses, seed))
	return startPool(t, dir, size, limits)
}

func startPool(t testing.TB, dir string, size int, limits logLimits) (p pool) {
	for i := range size {
		p = append(p, (&member{t: t, path: replicaPath(dir, i), options: Options{limits: limits}}).start())
	}
	return p
}

func (p pool) leader() (leader *member) {
	p[0].t.Helper()
	eventually(p[0].t, "there is a leader", func() bool {
		i := slices.IndexFunc(p, func(m *member) bool { return m.leading() })
		leader = p[max(i, 0)]
		return i >= 0
	})
	return leader
}

func (p pool) without(m *member) pool {
	return slices.DeleteFunc(slices.Clone(p), func(other *member) bool { return other == m })
}

// onLeader repeats an operation across elections, as a client does.
func (p pool) onLeader(operation func(context.Context, *member) error) (err error) {
	p[0].t.Helper()
	eventually(p[0].t, "a leader answers", func() bool {
		err = operation(p[0].t.Context(), p.leader())
		return !errors.Is(err, ErrNotLeader) && !errors.Is(err, ErrOutcomeUnknown)
	})
	return err
}

func (p pool) apply(command []byte) {
	p[0].t.Helper()
	check(p[0].t, p.onLeader(func(ctx context.Context, m *member) error {
		result, err := m.Apply(ctx, command)
		if err == nil && string(result) != line(command) {
			return fmt.Errorf("got the result %q, want %q", result, line(command))
		}
		return err
	}))
}

// agree checks that all have the same journal, and that it is the seed and the
// commands. A command that was sent again after an election may be there twice.
func (p pool) agree(commands ...string) {
	t := p[0].t
	t.Helper()
	check(t, p.onLeader(func(ctx context.Context, m *member) error { return m.barrier(ctx) }))
	for _, m := range p {
		ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
		check(t, m.WaitCurrent(ctx))
		cancel()
		got := m.journal.read()
		if !slices.Equal(got, p[0].journal.read()) || !slices.Equal(slices.Compact(got), append([]string{"seed"}, commands...)) {
			t.Fatalf("%s has %.20q, want %.20q", m.path, m.journal.read(), commands)
		}
	}
}

// applyMany commits count commands of size bytes, and returns their lines.
func (p pool) applyMany(count, size int) (lines []string) {
	p[0].t.Helper()
	for range count {
		command := noise(size)
		p.apply(command)
		lines = append(lines, line(command))
	}
	return lines
}

func noise(size int) []byte {
	data := make([]byte, size)
	must(rand.NewChaCha8(sha256.Sum256(bigEndian(rand.Uint64()))).Read(data))
	return data
}

var shortLog = logLimits{entries: 16, bytes: 1 << 20, keptEntries: 2, keptBytes: 64 << 10}
