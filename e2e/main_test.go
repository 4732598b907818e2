// Package e2e tests the gaggle program from outside, as real processes on loopback
// or in network namespaces of its own.
package e2e

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. It is long because the machine may be busy; a
// passing test never uses it up.
const patience = 2 * time.Minute

// program is the path of gaggle, with the race detector if the tests have it.
var program string

func TestMain(m *testing.M) { os.Exit(buildAndRun(m)) }

func buildAndRun(m *testing.M) int {
	// The tests mostly wait. One for each core would come near go test's timeout on a small machine.
	if err := flag.Set("test.parallel", strconv.Itoa(max(6, runtime.GOMAXPROCS(0)))); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	if program = os.Getenv("GAGGLE_PROGRAM"); program != "" {
		return m.Run()
	}
	dir, err := os.MkdirTemp("", "gaggle-e2e-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer os.RemoveAll(dir)
	program = filepath.Join(dir, "gaggle")
	args := []string{"build", "-o", program}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "../cmd/gaggle")...).CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "building gaggle: %v\n%s", err, out)
		return 1
	}
	return m.Run()
}

// long skips a test unless the long ones were asked for.
func long(t *testing.T) {
	t.Helper()
	if !isLong() {
		t.Skip("set GAGGLE_LONG=1 to run it")
	}
}

// shell is a place to run gaggle from: a folder and an environment.
type shell struct {
	t   *testing.T
	dir string
	env []string
	// prefix, if set, is a command that runs gaggle, such as ip netns exec NAME.
	prefix []string
	// program, if set, is another build of gaggle.
	program string
}

// newShell returns an empty folder, with no token and a TMPDIR of its own.
func newShell(t *testing.T) *shell {
	t.Helper()
	s := &shell{t: t, dir: t.TempDir()}
	s.env = []string{
		"TMPDIR=" + t.TempDir(), "XDG_CONFIG_HOME=" + s.path("config"), "GAGGLE_TOKEN_FILE=",
		"XDG_CACHE_HOME=" + t.TempDir(), "GORACE=atexit_sleep_ms=0",
		"GAGGLE_CONTAINERS=none", // or each pilot would try out this machine's Podman
	}
	return s
}

// with returns the same shell with more of an environment.
func (s *shell) with(env ...string) *shell {
	other := *s
	other.env = slices.Concat(s.env, env)
	return &other
}

func (s *shell) path(name string) string { return filepath.Join(s.dir, name) }

// write makes a file, which is executable if it starts with #!, and returns its path.
func (s *shell) write(name, content string) string {
	s.t.Helper()
	mode := os.FileMode(0o644)
	if strings.HasPrefix(content, "#!") {
		mode = 0o755
	}
	must(s.t, os.MkdirAll(filepath.Dir(s.path(name)), 0o755))
	must(s.t, os.WriteFile(s.path(name), []byte(content), mode))
	return s.path(name)
}

func (s *shell) read(name string) string {
	s.t.Helper()
	data, err := os.ReadFile(s.path(name))
	must(s.t, err)
	return string(data)
}

// lines returns a file's lines, or none if it is not there.
func (s *shell) lines(name string) []string {
	data, _ := os.ReadFile(s.path(name))
	return strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' })
}

// wantFile checks a file's content.
func (s *shell) wantFile(name, want string) {
	s.t.Helper()
	if got := s.read(name); got != want {
		s.t.Errorf("%s holds %.300q, want %.300q", name, got, want)
	}
}

// result is how a command ended.
type result struct {
	stdout, stderr string
	status         int
}

func (s *shell) command(ctx context.Context, args ...string) *exec.Cmd {
	argv := slices.Concat(s.prefix, []string{cmp.Or(s.program, program)}, args)
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = s.dir, append(os.Environ(), s.env...), 5*time.Second
	return cmd
}

// try runs gaggle to its end.
func (s *shell) try(args ...string) result {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 3*patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := s.command(ctx, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); ctx.Err() != nil || (err != nil && !errors.As(err, new(*exec.ExitError))) {
		s.t.Fatalf("gaggle %q: %v\n%s", args, err, &stderr)
	}
	checkLog(s.t, args[0], stderr.String())
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// gaggle runs a command that must succeed, and returns its output.
func (s *shell) gaggle(args ...string) string {
	s.t.Helper()
	r := s.try(args...)
	if r.status != 0 {
		s.t.Fatalf("gaggle %q: exit status %d\n%s%s", args, r.status, r.stdout, r.stderr)
	}
	return r.stdout
}

// fails runs a command that must end with a status and say something.
func (s *shell) fails(status int, says string, args ...string) result {
	s.t.Helper()
	r := s.try(args...)
	if r.status != status || !strings.Contains(r.stdout+r.stderr, says) {
		s.t.Errorf("gaggle %q: exit status %d and\n%s%s\nwant status %d and %q", args, r.status, r.stdout, r.stderr, status, says)
	}
	return r
}

// ask runs a command with --json and decodes its output.
func ask[T any](s *shell, args ...string) (value T) {
	s.t.Helper()
	out := s.gaggle(slices.Insert(args, 1+countSubcommands(args), "--json")...)
	if err := json.Unmarshal([]byte(out), &value); err != nil {
		s.t.Fatalf("gaggle %q: %v in\n%s", args, err, out)
	}
	return value
}

func countSubcommands(args []string) int {
	if args[0] == "queue" || args[0] == "token" {
		return 1
	}
	return 0
}

// process is a gaggle that runs in the background until its test ends.
type process struct {
	t     *testing.T
	cmd   *exec.Cmd
	ended chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
}

func (s *shell) start(args ...string) *process {
	s.t.Helper()
	p := &process{t: s.t, cmd: s.command(context.Background(), args...), ended: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.SysProcAttr = p, p, &syscall.SysProcAttr{Setpgid: true}
	must(s.t, p.cmd.Start())
	go func() {
		defer close(p.ended)
		_ = p.cmd.Wait() // the status is in ProcessState
	}()
	s.t.Cleanup(func() {
		p.kill()
		log := p.log()
		checkLog(s.t, args[0], log)
		if s.t.Failed() {
			s.t.Logf("pid %d, gaggle %s:\n%s", p.pid(), strings.Join(args, " "), log[max(0, len(log)-3000):])
		}
	})
	return p
}

func (p *process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(data)
}

// log returns all that it has printed.
func (p *process) log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

func (p *process) pid() int { return p.cmd.Process.Pid }

// signal does nothing if the process has ended.
func (p *process) signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

func (p *process) running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

// wait returns its exit status.
func (p *process) wait() int {
	p.t.Helper()
	select {
	case <-p.ended:
	case <-time.After(patience):
		p.t.Fatalf("pid %d has not ended:\n%s", p.pid(), p.log())
	}
	return p.cmd.ProcessState.ExitCode()
}

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.ended
}

// stop sends SIGTERM, and demands a clean exit.
func (p *process) stop() {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	if status := p.wait(); status != 0 {
		p.t.Errorf("pid %d ended with status %d after SIGTERM:\n%s", p.pid(), status, p.log())
	}
}

func checkLog(t *testing.T, name, log string) {
	t.Helper()
	for _, sign := range []string{"WARNING: DATA RACE", "panic: ", "panic serving", "fatal error: "} {
		if i := strings.Index(log, sign); i >= 0 {
			t.Errorf("gaggle %s: %.5000s", name, log[i:])
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually waits for a condition.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline, pause := time.Now().Add(patience), 5*time.Millisecond; !holds(); pause = min(2*pause, 100*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(pause)
	}
}

// alive says whether a process exists and is no zombie.
func alive(pid string) bool {
	stat, err := os.ReadFile("/proc/" + strings.TrimSpace(pid) + "/stat")
	return err == nil && !bytes.Contains(stat, []byte(") Z "))
}
