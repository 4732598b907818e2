// Command bench measures gaggle, with its shipped defaults, beside its peers on the same work.
//
//	go run ./bench [-runs N] [-peers=false] [-scale F] [NAME...]
//
// It runs in a network namespace that has only loopback, since some peers would
// otherwise reach outside.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

var (
	runs      = flag.Int("runs", 3, "runs of each system, of which the median counts")
	withPeers = flag.Bool("peers", true, "run Work Queue, Makeflow and Dask too, where they are installed")
	scale     = flag.Float64("scale", 1, "multiply the number of tasks by this")
	program   = flag.String("gaggle", "", "the program to measure (default: build this checkout's)")
)

type benchmark struct {
	name, what string
	run        func(*bench)
}

var benchmarks = []benchmark{
	{"true", "5,000 x /bin/true on 8 one-core pilots, from submission to the last commit", trueTasks},
	{"sleep", "640 x sleep 1 on 64 pilots", sleepTasks},
	{"files", "100 producers of 10 MB and 100 consumers on 8 pilots", fileTasks},
	{"million", "1,000,000 x /bin/true on 8 pilots, and a restart of the queue", millionTasks},
	{"memory", "10,000,000 tasks in one replica: queued, done, restarted, listed and cancelled", replicaMemory},
	{"jobs", "100,000 jobs of one task in one replica", manyJobs},
	{"site", "5,000 x sleep 10 on 500 pilots of one site", largeSite},
	{"idle", "an idle pilot", idlePilot},
	{"start", "gaggle run -- true, and the time from submission to start", startUp},
	{"tenfold", "time and memory at two sizes, of which one is ten times the other", tenfold},
}

// insideVariable is set once the program has gone into its namespace.
const insideVariable = "GAGGLE_BENCH_INSIDE"

func main() {
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	run := enter
	if os.Getenv(insideVariable) != "" {
		run = measure
	}
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// enter builds gaggle while the network is there, and runs this program again without one.
func enter(ctx context.Context) error {
	for _, name := range flag.Args() {
		if !slices.ContainsFunc(benchmarks, func(b benchmark) bool { return b.name == name }) {
			return fmt.Errorf("there is no benchmark %q", name)
		}
	}
	dir, err := os.MkdirTemp("", "gaggle-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if *program == "" {
		*program = filepath.Join(dir, "gaggle")
		build := exec.CommandContext(ctx, "go", "build", "-o", *program, "github.com/gaggle-sched/gaggle/cmd/gaggle")
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		build.Stderr = os.Stderr
		if err := build.Run(); err != nil {
			return err
		}
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	// The namespace of processes ends whatever a peer leaves running.
	args := []string{"--net", "--pid", "--fork", "--mount-proc", "--kill-child"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	args = append(args, "sh", "-c", `ip link set lo up && ip address add 127.0.0.2/8 dev lo && "$@"`, "sh", self, "-gaggle", *program)
	inside := exec.CommandContext(ctx, "unshare", append(args, os.Args[1:]...)...)
	inside.Env = append(os.Environ(), insideVariable+"=1", "GAGGLE_CONTAINERS=none", "TMPDIR="+dir)
	inside.Stdout = os.Stdout
	inside.Stderr = os.Stderr
	return inside.Run()
}

// bench is one benchmark under way. Its methods stop it by a panic with a failure.
type bench struct {
	ctx      context.Context
	cleanups []func()
}

type failure struct{ error }

func (b *bench) check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// scope runs body, and then the cleanups that it has added.
func (b *bench) scope(body func()) {
	before := len(b.cleanups)
	defer func() {
		for _, cleanup := range slices.Backward(b.cleanups[before:]) {
			cleanup()
		}
		b.cleanups = b.cleanups[:before]
	}()
	body()
}

func measure(ctx context.Context) (err error) {
	info, _ := os.ReadFile("/proc/cpuinfo") // the heading can do without
	_, model, _ := strings.Cut(string(info), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	fmt.Printf("%d cores of %s; medians of %d runs\n", runtime.NumCPU(), model, *runs)
	for _, one := range benchmarks {
		if flag.NArg() == 0 || slices.Contains(flag.Args(), one.name) {
			fmt.Printf("\n%s: %s\n", one.name, one.what)
			err = errors.Join(err, one.measure(ctx))
		}
	}
	return err
}

func (one benchmark) measure(ctx context.Context) (err error) {
	defer func() {
		if r := recover(); r != nil {
			f, ok := r.(failure)
			if !ok {
				panic(r)
			}
			err = fmt.Errorf("%s: %w", one.name, f.error)
		}
	}()
	b := &bench{ctx: ctx}
	b.scope(func() { one.run(b) })
	return nil
}

func scaled(n int) int { return max(1, int(float64(n)**scale)) }

// system is one way of doing a benchmark's work. It returns how long that took.
type system struct {
	name string
	run  func() time.Duration
}

// compare runs the systems in turn, so that a drift of the machine hits all alike,
// and prints each one's median against the first's.
func (b *bench) compare(tasks int, systems ...system) {
	systems = slices.DeleteFunc(systems, func(s system) bool { return s.run == nil })
	times := make([][]time.Duration, len(systems))
	for range *runs {
		for i, s := range systems {
			b.scope(func() { times[i] = append(times[i], s.run()) })
		}
	}
	for i, s := range systems {
		took := median(times[i]).Seconds()
		fmt.Printf("  %-34s %7.2f s (%.2f to %.2f) %7.0f tasks/s %5.2f x %s\n", s.name, took,
			slices.Min(times[i]).Seconds(), slices.Max(times[i]).Seconds(), float64(tasks)/took, median(times[0]).Seconds()/took, systems[0].name)
	}
}

func median(times []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(times))[len(times)/2]
}

func report(name, format string, args ...any) {
	fmt.Printf("  %-34s %s\n", name, fmt.Sprintf(format, args...))
}
