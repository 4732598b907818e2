package e2e

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// folderSize counts the files under a folder, which may be changing, and their bytes.
func folderSize(dir string) (files int, bytes int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				files, bytes = files+1, bytes+info.Size()
			}
		}
		return nil
	})
	return files, bytes
}

// liveHeapPattern finds the MiB that survived a collection, in what GODEBUG=gctrace=1 prints.
var liveHeapPattern = regexp.MustCompile(`\d+->\d+->(\d+) MB`)

// liveHeaps lists what a process has held after each of its collections so far, in whole MiB.
func liveHeaps(p *process) (mib []int) {
	for _, match := range liveHeapPattern.FindAllStringSubmatch(p.log(), -1) {
		n, _ := strconv.Atoi(match[1]) // it is digits
		mib = append(mib, n)
	}
	return mib
}

// leastLiveHeaps runs small tasks until each process has collected a few times, and returns the least that each held.
func (p *pool) leastLiveHeaps(processes map[string]*process) map[string]int {
	p.t.Helper()
	before := map[string]int{}
	for name, process := range processes {
		before[name] = len(liveHeaps(process))
	}
	least := map[string]int{}
	for name, process := range processes {
		eventually(p.t, name+" has collected its garbage", func() bool {
			if len(liveHeaps(process)) >= before[name]+4 {
				return true
			}
			job := p.submit("for: {i: 1..32}\nrun: ['true']")
			p.finish(job)
			p.gaggle("purge", text(job))
			return false
		})
		least[name] = slices.Min(liveHeaps(process)[before[name]:])
	}
	return least
}

// This test reads the live heap, which unlike resident memory does not depend on when the
// collector ran. Each task carries 32 KiB, so that to keep one in five would show.
// Few run at once, since a process keeps a buffer as large as its largest message.
func TestPurgedTasksLeaveTheHeap(t *testing.T) {
	t.Parallel()
	const rounds = 4
	p := initPool(newShell(t), []string{freeAddress(t)})
	plain := p.shell
	p.shell = plain.with("GOGC=10", "GODEBUG=gctrace=1")
	p.serve(0)
	p.leader()
	processes := map[string]*process{"the replica": p.replicas[0]}
	processes["the master"] = p.addPilots(1, "east", "--cpus", "8")[0]
	processes["the worker"] = p.addPilots(1, "east", "--cpus", "8")[0]
	p.shell = plain
	var first map[string]int
	for round := 1; round <= rounds; round++ {
		job := p.submit(fmt.Sprintf("for: {i: 1..200}\nmax_running: 4\nrun: ['true', '$i-%s']", strings.Repeat("x", 32<<10)))
		p.finish(job)
		p.gaggle("purge", text(job))
		now := p.leastLiveHeaps(processes)
		t.Logf("round %d: live MiB %v", round, now)
		if round == 1 {
			first = now
		}
		for name, mib := range now {
			if mib > first[name]+1 { // the figures are rounded down
				t.Errorf("%s holds %d MiB after round %d, and held %d after the first", name, mib, round, first[name])
			}
		}
	}
}

// The short run cannot fill Raft's log, and its resident memory is mostly noise. So it
// checks that files go and other work goes on, and only the long one that disk and memory level off.
func TestRunningAndPurgingLeavesNothingToGrow(t *testing.T) {
	t.Parallel()
	rounds, tasks := sized(4, 10), sized(200, 100_000)
	p := newPool(t, 1)
	master := p.addPilots(1, "east", "--cpus", "8", "--cache-size", "1M")[0]
	worker := p.addPilots(1, "east", "--cpus", "8", "--cache-size", "1M")[0]
	other := p.as("other", "--user", "other")
	levels := map[string][]int64{}
	for round := range rounds {
		began, keeping := time.Now(), max(20, tasks/100)
		job := p.submit(fmt.Sprintf("steps:\n  bulk: {for: {i: 1..%d}, run: ['true']}\n  keep: {for: {i: 1..%d}, run: 'echo $GAGGLE_TASK > out'}", tasks-keeping, keeping))
		for done := -1; done < tasks; {
			status, err := p.queue.Await(t.Context(), job, time.Minute)
			must(t, err)
			if status.Tasks.Done == done {
				t.Fatalf("the job has stalled at %+v", status.Tasks)
			}
			done = status.Tasks.Done
		}
		took := time.Since(began)
		if files, _ := folderSize(p.path("pool/replica-0/files")); files < keeping {
			t.Fatalf("%d files are stored, want %d", files, keeping)
		}
		gap := other.longestGapDuring(func() { p.gaggle("purge", text(job)) })
		eventually(t, "the purged job's files are gone", func() bool {
			files, _ := folderSize(p.path("pool/replica-0/files"))
			return files == 0
		})
		_, disk := folderSize(p.path("pool/replica-0"))
		now := map[string]int64{
			"the replica's disk": disk, "the replica's memory": memoryOf(p.replicas[0].pid(), "VmRSS"),
			"the master's memory": memoryOf(master.pid(), "VmRSS"), "the worker's memory": memoryOf(worker.pid(), "VmRSS"),
		}
		for name, bytes := range now {
			now[name] = bytes >> 20
			levels[name] = append(levels[name], bytes>>20)
		}
		t.Logf("round %d: %d tasks in %v; longest gap in other work during the purge %v; MiB %v", round+1, tasks, took.Round(time.Second), gap.Round(time.Millisecond), now)
		if limit := sized(20*time.Second, 2*time.Second); gap > limit {
			t.Errorf("other work stalled for %v during the purge", gap)
		}
	}
	if !isLong() {
		return
	}
	for name, mib := range levels {
		if early, late := slices.Max(mib[:rounds/2]), slices.Max(mib[rounds/2:]); late > early*5/4+16 {
			t.Errorf("%s keeps growing: %v MiB", name, mib)
		}
	}
}

// longestGapDuring runs tasks one after another while something is done, and returns the longest time between two.
func (p *pool) longestGapDuring(do func()) (longest time.Duration) {
	p.t.Helper()
	steady := p.submit("for: {i: 1..100000}\nmax_running: 1\nrun: ['true']")
	p.until(steady, "the steady job runs", func(c api.Counts) bool { return c.Done > 0 })
	do()
	after := p.status(steady).Tasks.Done + 10
	p.until(steady, "the steady job goes on", func(c api.Counts) bool { return c.Done > after })
	p.gaggle("cancel", text(steady))
	var last *time.Time
	for task, err := range p.queue.Tasks(p.t.Context(), api.TaskQuery{Selection: api.Selection{Job: steady}, State: api.TaskDone}) {
		must(p.t, err)
		if last != nil {
			longest = max(longest, task.Started.Sub(*last))
		}
		last = task.Finished
	}
	p.gaggle("purge", text(steady))
	return longest
}
