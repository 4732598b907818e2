package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// standIn does so many tasks as a site's master would report them, without running any. Each has the same log.
func (p *pool) standIn(tasks int, logCID string) {
	p.t.Helper()
	queue := p.client("pool/pilot.token")
	pilot := api.Pilot{ID: "stand-in", Cpus: 1}
	joined, err := queue.Join(p.t.Context(), &api.JoinRequest{Site: "a", Pilot: &pilot})
	must(p.t, err)
	request := api.SyncRequest{Site: "a", Epoch: joined.Masters[0].Epoch}
	for left := tasks; left > 0 || len(request.Report.Outcomes) > 0; {
		request.Serial++
		response, err := queue.Sync(p.t.Context(), &request)
		must(p.t, err)
		if response.Deposed {
			p.t.Fatal("the stand-in was deposed")
		}
		request.Seen = response.Seq
		request.Report.Outcomes = nil
		for _, class := range response.Classes {
			request.Wants = append(request.Wants, api.Want{Classes: []api.ClassID{class.ID}, Target: 2048})
		}
		for _, lease := range response.Leases {
			left--
			request.Report.Outcomes = append(request.Report.Outcomes, api.Outcome{
				Lease: lease.ID, End: api.Succeeded, Pilot: pilot.ID, Started: 1, Finished: int64(2 + lease.Task.ID.Index), Stdout: logCID,
			})
		}
	}
}

// sampleTasks returns some tasks from all over a job, as JSON.
func (p *pool) sampleTasks(job int64, tasks int) (sample string) {
	p.t.Helper()
	for first := 0; first < tasks; first += tasks / 7 {
		page, err := p.queue.TaskPage(p.t.Context(), api.TaskQuery{Selection: api.Selection{Job: job}, Cursor: first, Limit: 300})
		must(p.t, err)
		for _, task := range page.Tasks {
			line, _ := json.Marshal([]any{task.ID, task.State, task.Finished, task.Stdout})
			sample += string(line)
		}
	}
	return sample
}

// awaitPages waits until a replica has put finished tasks in its page store, and left them out of its snapshot.
func (p *pool) awaitPages(folder string) {
	p.t.Helper()
	eventually(p.t, folder+" has a snapshot that lists pages", func() bool {
		snapshot, _ := os.ReadFile(p.path(folder + "/raft/snapshot")) // it may be being replaced
		return strings.Contains(string(snapshot), `"Pages":"`)
	})
}

func TestFinishedTasksOnDiskReachEveryCopyOfAPool(t *testing.T) {
	t.Parallel()
	const tasks = 70_000 // more than a replica keeps in memory
	p := newPool(t, 1)
	p.write("log", "a task's log")
	logCID := api.CID(sha256.Sum256([]byte(p.read("log"))))
	// The job's input puts the file in the store.
	holder := p.submit("run: [cat, log]\ninputs: [log]\nnot_before: 2099-01-01T00:00:00Z")
	job := p.submit(fmt.Sprintf("for: {i: 1..%d}\nrun: [/bin/true]", tasks))
	p.standIn(tasks, logCID)
	want := p.sampleTasks(job, tasks)
	wantSame := func(p *pool, after string) {
		t.Helper()
		if p.sampleTasks(job, tasks) != want || p.gaggle("logs", text(job)+"/main/9") != "a task's log" {
			t.Fatalf("after %s, the tasks or their logs differ", after)
		}
	}
	p.awaitPages("pool/replica-0")
	p.replicas[0].kill()
	p.serve(0)
	p.gaggle("cancel", text(holder))
	p.gaggle("purge", text(holder))
	wantSame(p, "a crash and another job's purge")

	p.gaggle("queue", "backup", "pool.tar")
	restored := &pool{shell: newShell(t), addresses: []string{freeAddress(t)}, replicas: make([]*process, 1)}
	restored.gaggle("queue", "restore", p.path("pool.tar"), "pool", "--replica", restored.addresses[0])
	restored.shell = restored.with("GAGGLE_TOKEN_FILE=" + restored.path("pool/admin.token"))
	restored.queue = restored.client("pool/admin.token")
	restored.serve(0)
	wantSame(restored, "a restore")
	restored.awaitPages("pool/replica-0")

	// The second replica has all that it knows from the first, whose pages are then lost.
	second := freeAddress(t)
	p.gaggle("queue", "add", second, "--from", "pool/replica-0", "--dir", "pool/replica-1")
	p.replicas = append(p.replicas, nil)
	p.serve(1)
	p.untilAnswers(second, "/healthz", http.StatusOK)
	p.gaggle("queue", "add", second)
	p.awaitPages("pool/replica-1")
	p.replicas[0].kill()
	p.replicas[1].kill()
	must(t, os.Truncate(p.path("pool/replica-0/raft/pages.db"), 1<<20))
	if result := p.try("queue", "serve", "pool/replica-0"); result.status == 0 || !strings.Contains(result.stderr, "damaged") {
		t.Errorf("a replica that lacks pages gives %+v", result)
	}
	p.gaggle("queue", "recover", "pool/replica-1")
	p.serve(1)
	token, err := api.LoadToken(p.path("pool/admin.token"))
	must(t, err)
	token.Replicas = []string{second}
	p.write("pool/admin.token", string(token.File()))
	p.queue = p.client("pool/admin.token")
	wantSame(p, "a catch-up and a recovery")
}

func TestRetainPurgesEndedJobsAndTheirFiles(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a")
	p.write("user.token", p.gaggle("token", "create", "--user", "ann"))
	p.fails(3, "admin", "queue", "retain", "1s", "--token", "user.token")
	p.fails(2, "or off", "queue", "retain", "0")
	p.fails(2, "not a duration", "queue", "retain", "30")
	for _, step := range [][]string{{"Jobs stay"}, {"30 days", "30d"}, {"30 days", "--token", "user.token"}, {"Jobs stay", "off"}} {
		if got := p.gaggle(append([]string{"queue", "retain"}, step[1:]...)...); !strings.Contains(got, step[0]) {
			t.Errorf("retain %v says %q", step[1:], got)
		}
	}
	ended := p.submit("run: echo result > out\noutputs: [out]")
	p.finish(ended)
	output := p.storedPath(0, p.tasks(ended)[0].Outputs[0])
	active := p.submit("run: [/bin/true]\nsites: [nowhere]")
	p.gaggle("queue", "retain", "1s")
	eventually(t, "the ended job's output is deleted", func() bool {
		_, err := os.Stat(output)
		return os.IsNotExist(err)
	})
	p.fails(2, "purged", "status", text(ended))
	if p.status(active).State != api.JobActive {
		t.Error("the active job has changed")
	}
}
