package e2e

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// simulated holds the fields of `gaggle sim --json` that these tests read.
type simulated struct {
	TasksDone  int      `json:"tasks_done"`
	Makespan   float64  `json:"makespan_s"`
	Requests   int      `json:"queue_requests"`
	CacheHit   float64  `json:"cache_hit"`
	LocalHit   float64  `json:"local_hit"`
	Violations []string `json:"violations"`
	TraceHash  string   `json:"trace_hash"`
}

// Each process has its own map order and addresses.
func TestASimulationIsTheSameInEveryProcess(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	args := []string{"sim", "--workflow", "random", "--faults", "all", "--pilots", "14", "--tasks", "61", "--json", "--log"}
	first, again := s.try(args...), s.with("GOMAXPROCS=1").try(args...)
	if first.status != 0 || first != again || !strings.Contains(first.stderr, "fault: ") {
		t.Errorf("two runs differ or fail:\n%s\n%s", first.stdout, again.stdout)
	}
	// Unlike a random workflow, whose steps may grow or fail, this one has just the tasks asked for.
	merge := []string{"sim", "--workflow", "merge", "--faults", "all", "--pilots", "14", "--tasks", "61", "--seed"}
	one, other := ask[simulated](s, append(merge, "1")...), ask[simulated](s, append(merge, "2")...)
	if one.TasksDone != 61 || other.TasksDone != 61 || other.Violations == nil || one.TraceHash == other.TraceHash {
		t.Errorf("two seeds give %+v and %+v", one, other)
	}
}

func TestSimRefusesBadInput(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("pool.yaml", "sites:\n  - pilot: 3\n")
	s.fails(2, `pool.yaml:2: unknown key "pilot"`, "sim", "--scenario", "pool.yaml")
	s.fails(2, "from 1 to 1000000 pilots", "sim", "--pilots", "2000000")
	s.fails(2, "no such file", "sim", "--pilots", "2", "--tasks", "2", "--report", "nowhere/report.html")
}

func TestTheSimulatorAgreesWithRealProcesses(t *testing.T) {
	long(t)
	const sites, pilots, groups = 2, 32, 96
	// A split workflow. Each step has a run time of its own, between 4 and 8 s. Were they
	// alike, simulated tasks would end together and share requests, as real ones never quite do.
	job, steps := "steps:\n", ""
	random := rand.New(rand.NewPCG(1, 0))
	for _, step := range []struct{ name, text string }{
		{"make", "{run: 'sleep %.3[2]f; yes %[1]d | head -c 100K > m%[1]d', outputs: [m%[1]d]}"},
		{"use", "{for: {k: [a, b]}, run: 'sleep %.3[2]f; yes %[1]d $k | head -c 100K > u%[1]d$k', inputs: [m%[1]d], outputs: [u%[1]d$k]}"},
	} {
		for group := range groups {
			seconds := 4 + 4*random.Float64()
			job += fmt.Sprintf("  %s%d: %s\n", step.name, group, fmt.Sprintf(step.text, group, seconds))
			steps += fmt.Sprintf("      %s%d: {run_time: %.3fs}\n", step.name, group, seconds)
		}
	}
	p := newPool(t, 1)
	began := time.Now()
	for i := range sites {
		p.addPilots(pilots/sites, fmt.Sprint("site-", i+1))
	}
	joining := time.Since(began)
	id := p.submit(job)
	status := p.finish(id)
	queue, err := p.queue.Queue(t.Context())
	must(t, err)
	actual := measured(status, int(queue.Requests))

	// Loopback has no WAN, and the pilots start while the test waits for them.
	p.write("scenario.yaml", fmt.Sprintf(`queue_round_trip: 1ms
sites:
  - {pilots: %[1]d, batch_wait: 0..%[2]v}
  - {pilots: %[1]d, batch_wait: %[2]v..%[3]v}
jobs:
  - file: job.yaml
    at: %[3]v
    spread: 0
    output_size: 100K
    steps:
%[4]s`, pilots/sites, (joining/2).Round(time.Millisecond), joining.Round(time.Millisecond), steps))
	model := ask[simulated](p.shell, "sim", "--scenario", "scenario.yaml")
	for _, figure := range []struct {
		name          string
		model, actual float64
	}{
		{"tasks", float64(model.TasksDone), float64(actual.TasksDone)}, {"makespan, s", model.Makespan, actual.Makespan},
		{"requests", float64(model.Requests), float64(actual.Requests)}, {"cache hit", model.CacheHit, actual.CacheHit}, {"local hit", model.LocalHit, actual.LocalHit},
	} {
		off := (figure.model - figure.actual) / figure.actual
		t.Logf("%-12s simulated %8.3f, real %8.3f, %+.1f%%", figure.name, figure.model, figure.actual, 100*off)
		if math.Abs(off) > 0.15 {
			t.Errorf("%s differs by more than 15%%", figure.name)
		}
	}
}

func measured(status api.JobStatus, requests int) simulated {
	reads := status.Reads
	all := float64(reads.Local + reads.Peer + reads.Storage)
	return simulated{
		TasksDone: status.Tasks.Done, Makespan: status.Finished.Sub(status.Submitted).Seconds(), Requests: requests,
		CacheHit: float64(reads.Local+reads.Peer) / all, LocalHit: float64(reads.Local) / all,
	}
}
