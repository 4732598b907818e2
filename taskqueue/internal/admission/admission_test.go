package admission

import (
	"context"
	"encoding/json"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

func TestEachTokenHasARateOfItsOwn(t *testing.T) {
	throttle := NewThrottle(1 << 30)
	now := time.Now()
	served := func(r Request) (count int) {
		for ; ; count++ {
			if _, err := throttle.Enter(r, now); err != nil {
				return count
			}
			throttle.Leave(r)
		}
	}
	if n := served(Request{Token: "a", User: "ann"}); n != requestBurst+maxWaiting {
		t.Errorf("the first burst has %d requests", n)
	}
	if n := served(Request{Token: "b", User: "ann", IsFile: true}); n != (requestBurst+maxWaiting)*filesPerRequest {
		t.Errorf("another token moves %d files", n)
	}
	now = now.Add(time.Second)
	if n := served(Request{Token: "a", User: "ann"}); n != requestsPerSecond {
		t.Errorf("a second later, %d are served", n)
	}
}

func TestAClientThatWaitsForEachAnswerIsSlowedAndNeverRefused(t *testing.T) {
	throttle := NewThrottle(1 << 30)
	start := time.Now()
	now := start
	r := Request{Token: "a", User: "ann"}
	for i := range requestBurst + 10*requestsPerSecond {
		wait, err := throttle.Enter(r, now)
		if err != nil {
			t.Fatalf("request %d: %v", i, err)
		}
		now = now.Add(wait)
		throttle.Leave(r)
	}
	if took := now.Sub(start).Round(time.Second); took != 10*time.Second {
		t.Errorf("the requests took %v", took)
	}
}

func TestEachUserLeavesRoomForTheNext(t *testing.T) {
	const job = 1 << 20
	room := Room{MemoryBytes: 10 << 30, DiskBytes: 10_000 * job}
	var all int64
	for user := range 3 {
		a := Account{Quota: api.Quota{Tasks: api.NoQuota, Bytes: api.NoQuota}, Room: room, AllMemoryBytes: all, Shared: true}
		for a.CheckJob(state.Holding{MemoryBytes: job}) == nil {
			a.MemoryBytes += job
			a.AllMemoryBytes += job
		}
		for a.CheckUploadRoom(job) == nil {
			a.StoredBytes += job
			a.Room.DiskBytes -= job
		}
		if r, restrained := a.Restraint(); restrained || a.MemoryBytes == 0 || a.StoredBytes == 0 {
			t.Fatalf("user %d has %+v, and %+v", user, a, r)
		}
		all = a.AllMemoryBytes
		room = a.Room

		a.AllMemoryBytes = room.MemoryBytes / 100 * percentForJobs
		if r, _ := a.Restraint(); r.Scope != state.Growth {
			t.Errorf("with no memory left: %+v", r)
		}
		a.Room.DiskBytes = 0
		if r, _ := a.Restraint(); r.Scope != state.AllTasks {
			t.Errorf("with no disk left: %+v", r)
		}
	}
}

// replicaMemory is that of the replica which checks a submission.
const replicaMemory = 1 << 30

func submission(user, body string) *Submission {
	return &Submission{
		User: user, BodyBytes: int64(len(body)),
		Read:        func() ([]byte, error) { return []byte(body), nil },
		MemoryBytes: func() int64 { return replicaMemory },
		Decode: func(data []byte) (*state.Submit, error) {
			var s api.Submission
			err := json.Unmarshal(data, &s)
			return &state.Submit{Owner: user, Job: s.Job}, err
		},
	}
}

func job(steps ...string) string { return `{"job": {"steps": [` + strings.Join(steps, ",") + `]}}` }

func step(name string, tasks int, keys string) string {
	return fmt.Sprintf(`{"name": %q, "shell": "true", "for": [{"vars": ["i"], "range": {"first": 1, "last": %d}}]%s}`, name, tasks, keys)
}

func TestASmallJobDoesNotWaitForALargeOne(t *testing.T) {
	checker := NewChecker(replicaMemory)
	large := job(step("a", 60_000, `, "outputs": [{"name": "$i"}]`))
	first := submission("ann", large)
	if _, err := checker.Check(t.Context(), first); err != nil {
		t.Fatal(err)
	}
	if _, err := checker.Check(t.Context(), submission("ann", job(step("a", 1e6, "")))); err != nil {
		t.Fatal(err)
	}
	brief, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	second := submission("bo", large)
	if _, err := checker.Check(brief, second); err == nil {
		t.Fatal("two large jobs are checked at once")
	}
	second.Release()
	first.Release()
	if _, err := checker.Check(t.Context(), second); err != nil {
		t.Fatal(err)
	}
}

func heapBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestAJobTakesNoMoreThanItsEstimate(t *testing.T) {
	const tasks = 30_000
	var steps, rows, files []string
	for i := range 3000 {
		steps = append(steps, step(fmt.Sprint("s", i), 1, fmt.Sprintf(`, "needs": {"memory_bytes": %d}`, i)))
	}
	for i := range tasks {
		rows = append(rows, fmt.Sprintf(`["%d"]`, i))
		files = append(files, fmt.Sprintf(`{"name": "f%d", "cid": %q}`, i, api.CID([32]byte{})))
	}
	for name, body := range map[string]string{
		"steps":    job(steps...),
		"rows":     job(`{"name": "a", "shell": "true", "for": [{"vars": ["i"], "rows": [` + strings.Join(rows, ",") + `]}]}`),
		"files":    `{"job": {"steps": [` + step("a", 1, "") + `], "files": [` + strings.Join(files, ",") + `]}}`,
		"pipeline": job(step("a", tasks, `, "outputs": [{"name": "$i"}]`), step("b", tasks, `, "inputs": [{"from": "$i"}]`)),
		"split":    job(step("a", tasks, `, "split": {"over": {"first": 1, "last": 9}, "target_ns": 1}`)),
		"each":     job(step("a", 1, `, "outputs": [{"name": "*"}]`), step("b", tasks, `, "each": {"var": "f", "glob": "*"}`)),
	} {
		s := state.New(nil)
		before := heapBytes()
		submit, err := NewChecker(replicaMemory).Check(t.Context(), submission("ann", body))
		if err != nil {
			t.Fatal(name, err)
		}
		s.Apply(&state.Command{Submit: submit})
		taken := heapBytes() - before
		estimate := s.Holdings()["ann"].MemoryBytes
		t.Logf("%s: %d bytes, estimated at %d", name, taken, estimate)
		if taken > estimate {
			t.Errorf("%s: it takes more than its estimate", name)
		}
		runtime.KeepAlive(body)
	}
}
