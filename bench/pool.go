package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// patience bounds every wait.
const patience = 30 * time.Minute

const joinPatience = 150 * time.Second

// pool is a queue and its pilots, each a process.
type pool struct {
	*bench
	dir      string
	replicas []*exec.Cmd
	pilots   int
	queue    *api.Client
}

var lastPort = 20000

func freeAddress() string {
	lastPort++
	return "127.0.0.1:" + strconv.Itoa(lastPort)
}

func (b *bench) tempDir() string {
	dir, err := os.MkdirTemp("", "")
	b.check(err)
	b.cleanups = append(b.cleanups, func() { os.RemoveAll(dir) })
	return dir
}

// start runs a process until the end of the scope.
func (b *bench) start(dir string, argv ...string) *exec.Cmd {
	cmd := exec.CommandContext(b.ctx, argv[0], argv[1:]...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "CATALOG_HOST=127.0.0.1")
	b.check(cmd.Start())
	b.cleanups = append(b.cleanups, func() { kill(cmd) })
	return cmd
}

func kill(cmd *exec.Cmd) {
	// Both fail only if it has ended already.
	_ = cmd.Process.Kill()
	_ = cmd.Wait()
}

// run runs a command to its end, and returns its output and how long it took.
func (b *bench) run(dir string, argv ...string) (string, time.Duration) {
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.WaitDelay = time.Second
	var stderr strings.Builder
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "CATALOG_HOST=127.0.0.1")
	cmd.Stderr = &stderr
	began := time.Now()
	out, err := cmd.Output()
	if err != nil {
		b.check(fmt.Errorf("%.60q: %w\n%s", argv, err, stderr.String()))
	}
	return strings.TrimSpace(string(out)), time.Since(began)
}

func (b *bench) newPool(replicas int) *pool {
	p := &pool{bench: b, dir: b.tempDir()}
	args := []string{*program, "queue", "init", "."}
	for range replicas {
		args = append(args, "--replica", freeAddress())
	}
	b.run(p.dir, args...)
	for i := range replicas {
		p.replicas = append(p.replicas, p.serve(i))
	}
	p.queue = p.client("admin.token")
	_, err := p.queue.Queue(b.ctx)
	b.check(err)
	return p
}

func (p *pool) serve(i int) *exec.Cmd {
	return p.start(p.dir, *program, "queue", "serve", "replica-"+strconv.Itoa(i))
}

func (p *pool) client(name string) *api.Client {
	token, err := api.LoadToken(filepath.Join(p.dir, name))
	p.check(err)
	client := api.NewClient(token)
	client.Patience = time.Minute
	p.cleanups = append(p.cleanups, client.Close)
	return client
}

// addPilots starts one-core pilots, and returns all once they have joined.
func (p *pool) addPilots(n int) []api.PilotStatus {
	for range n {
		p.start(p.dir, *program, "pilot", "--token", "pilot.token", "--site", "bench", "--cpus", "1", "--dir", "scratch", "--listen", "/ip4/127.0.0.1/tcp/0")
	}
	p.pilots += n
	for deadline := time.Now().Add(joinPatience); time.Now().Before(deadline); time.Sleep(time.Duration(10+n) * time.Millisecond) {
		pilots, err := p.queue.Pilots(p.ctx)
		p.check(err)
		if len(pilots) == p.pilots {
			return pilots
		}
	}
	panic(failure{errors.New("the pilots did not all join")})
}

// settle lets new processes finish starting, as the peers' workers have when their clocks start.
func settle() { time.Sleep(time.Second) }

// submit runs `gaggle submit` on the text of a job file.
func (p *pool) submit(jobFile string, flags ...string) (job int64, took time.Duration) {
	p.check(os.WriteFile(filepath.Join(p.dir, "job.yaml"), []byte(jobFile), 0o600))
	out, took := p.run(p.dir, append([]string{*program, "submit", "--token", "admin.token", "job.yaml"}, flags...)...)
	job, err := strconv.ParseInt(out, 10, 64)
	p.check(err)
	return job, took
}

// timeJob returns the time from starting `gaggle submit --wait` to its exit, which follows the last commit.
func (p *pool) timeJob(jobFile string) time.Duration {
	_, took := p.submit(jobFile, "--wait")
	return took
}

// delayPilots makes the pilots reach the queue through a relay with a round trip of its own.
func (p *pool) delayPilots(roundTrip time.Duration) {
	path := filepath.Join(p.dir, "pilot.token")
	token, err := api.LoadToken(path)
	p.check(err)
	listener, err := net.Listen("tcp", freeAddress())
	p.check(err)
	p.cleanups = append(p.cleanups, func() { listener.Close() })
	target := token.Replicas[0]
	token.Replicas = []string{listener.Addr().String()}
	p.check(os.WriteFile(path, token.File(), 0o600))
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			if far, err := net.Dial("tcp", target); err == nil {
				go relay(far, near, roundTrip/2)
				go relay(near, far, roundTrip/2)
			}
		}
	}()
}

// relay copies with a delay, and no limit on what is under way but its buffer's.
func relay(to io.WriteCloser, from io.Reader, delay time.Duration) {
	type piece struct {
		data []byte
		due  time.Time
	}
	pieces := make(chan piece, 1024)
	go func() {
		defer to.Close()
		for p := range pieces {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.data) // the other direction sees a broken connection too
		}
	}()
	defer close(pieces)
	for {
		data := make([]byte, 32<<10)
		n, err := from.Read(data)
		pieces <- (piece{data[:n], time.Now().Add(delay)})
		if err != nil {
			return
		}
	}
}

// memory reads a field of a process's status, such as VmRSS, in MiB.
func (b *bench) memory(pid int, field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	b.check(err)
	kib, err := strconv.ParseFloat(string(regexp.MustCompile(field + `:\s+(\d+)`).FindSubmatch(status)[1]), 64)
	b.check(err)
	return kib / 1024
}

// cpuTime sums the time that a process's threads have run.
func (b *bench) cpuTime(pid int) (total time.Duration) {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	b.check(err)
	for _, thread := range threads {
		if text, err := os.ReadFile(thread); err == nil {
			nanoseconds, err := strconv.ParseInt(strings.Fields(string(text))[0], 10, 64)
			b.check(err)
			total += time.Duration(nanoseconds)
		}
	}
	return total
}
