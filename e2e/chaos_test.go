package e2e

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sync/errgroup"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// call is a client's request. The queue must behave as if each took effect at one
// moment between its start and its answer, and only once however often it was sent.
type call struct {
	kind  string // submit, count, write or read
	value int
}

// queueModel is two things apart: the number of jobs, and the priority of one task.
var queueModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := map[bool][]porcupine.Operation{}
		for _, op := range history {
			kind := op.Input.(call).kind
			parts[kind == "write" || kind == "read"] = append(parts[kind == "write" || kind == "read"], op)
		}
		return slices.Collect(maps.Values(parts))
	},
	Init: func() any { return 0 },
	Step: func(state, input, output any) (bool, any) {
		switch c := input.(call); c.kind {
		case "submit":
			return output == state.(int)+1, output
		case "write":
			return true, c.value
		}
		return output == state, state
	},
}

// history records calls from many goroutines.
type history struct {
	began time.Time
	mu    sync.Mutex
	calls []porcupine.Operation
}

func (h *history) record(c call, do func() (int, error)) (int, error) {
	start := time.Since(h.began)
	output, err := do()
	end := time.Since(h.began)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.calls = append(h.calls, porcupine.Operation{Input: c, Output: output, Call: int64(start), Return: int64(end)})
	return output, err
}

func (h *history) submit(ctx context.Context, client *api.Client, s api.Submission) (int64, error) {
	id, err := h.record(call{kind: "submit"}, func() (int, error) {
		made, err := client.Submit(ctx, s)
		return int(made.ID), err
	})
	return int64(id), err
}

// pester makes calls on a task that never runs, until stop is set. Clients retry through every fault, so no call may fail.
func (h *history) pester(ctx context.Context, client *api.Client, number int, register int64, stop *atomic.Bool) (err error) {
	task := api.Selection{Job: register}
	for i := 0; !stop.Load() && err == nil; i++ {
		switch value := i*10 + number; i % 4 {
		case 0:
			_, err = h.record(call{"write", value}, func() (int, error) {
				_, err := client.Control(ctx, api.Control{Action: api.SetPriority, Selection: task, Priority: value})
				return 0, err
			})
		case 1, 3:
			_, err = h.record(call{kind: "read"}, func() (int, error) {
				page, err := client.TaskPage(ctx, api.TaskQuery{Selection: task})
				if err != nil {
					return 0, err
				}
				return page.Tasks[0].Priority, nil
			})
		case 2:
			_, err = h.record(call{kind: "count"}, func() (int, error) {
				jobs, err := client.Jobs(ctx)
				return len(jobs), err
			})
		}
		time.Sleep(100 * time.Millisecond)
	}
	return err
}

func TestTheModelRefusesAStaleReadAndADoubledJob(t *testing.T) {
	for name, calls := range map[string][]porcupine.Operation{
		"a stale read":  {{Input: call{"write", 1}, Output: 0, Call: 0, Return: 1}, {Input: call{kind: "read"}, Output: 0, Call: 2, Return: 3}},
		"a doubled job": {{Input: call{kind: "submit"}, Output: 2, Call: 0, Return: 1}},
	} {
		if porcupine.CheckOperations(queueModel, calls) {
			t.Errorf("%s passes", name)
		}
	}
}

const chaosWidth = 33

// chaosJob has 100 tasks: 66 make a file, 33 join two of those, and one joins
// the 33. Each adds a line that names its attempt, so no two attempts give the
// same bytes, and a task that had read an uncommitted result would show.
func chaosJob() api.Submission {
	const stamp = `echo "$GAGGLE_TASK $GAGGLE_PILOT $GAGGLE_ATTEMPT"`
	each := api.Axis{Vars: []string{"i"}, Range: &api.Range{First: 1, Last: chaosWidth, Width: 2}}
	sides := api.Axis{Vars: []string{"side"}, Rows: [][]string{{"l"}, {"r"}}}
	return api.Submission{Job: api.Job{Steps: []api.Step{
		{Name: "make", For: []api.Axis{each, sides}, Shell: `case $i in ?7) sleep 0.5;; esac; ` + stamp + " > made-$i$side", Outputs: []api.Output{{Name: "made-$i$side"}}},
		{Name: "pair", For: []api.Axis{each}, Shell: "{ cat made-*; " + stamp + "; } > pair-$i", Inputs: []api.Input{{From: "made-${i}l"}, {From: "made-${i}r"}}, Outputs: []api.Output{{Name: "pair-$i"}}},
		{Name: "all", Shell: "{ cat pair-*; " + stamp + "; } > all", Inputs: []api.Input{{From: "pair-*"}}, Outputs: []api.Output{{Name: "all"}}},
	}}}
}

// watch follows a job to its end, and returns the result that it first saw for each task.
func watch(ctx context.Context, client *api.Client, job int64) (map[api.TaskID]string, error) {
	seen := map[api.TaskID]string{}
	for active := true; active; {
		status, err := client.Await(ctx, job, 2*time.Second)
		if err != nil {
			return nil, err
		}
		active = status.State == api.JobActive
		for task, err := range client.Tasks(ctx, api.TaskQuery{Selection: api.Selection{Job: job}, State: api.TaskDone}) {
			if err != nil {
				return nil, err
			}
			seen[task.ID] = cmp.Or(seen[task.ID], task.Outputs[0].CID)
		}
	}
	return seen, nil
}

// checkChaosJob returns how many attempts were cut short.
func (p *pool) checkChaosJob(job int64, seen map[api.TaskID]string) (repeats int) {
	p.t.Helper()
	want := map[string][]string{}
	for _, task := range p.tasks(job) {
		if checkOneResult(p.t, task); task.State != api.TaskDone {
			return repeats
		}
		inputs := want["pair"]
		switch task.Step {
		case "make":
			inputs = nil
		case "pair":
			inputs = want["make"][2*task.Index:][:2]
		}
		content := strings.Join(inputs, "") + fmt.Sprintln(task.ID, task.Pilot, task.Number)
		want[task.Step] = append(want[task.Step], content)
		var got bytes.Buffer
		must(p.t, p.queue.Download(p.t.Context(), "admin", task.Outputs[0], &got))
		if got.String() != content {
			p.t.Errorf("%s gave\n%swant\n%s", task.ID, &got, content)
		}
		if seen[task.ID] != task.Outputs[0].CID {
			p.t.Errorf("the result of %s was shown as %s, and is now %s", task.ID, seen[task.ID], task.Outputs[0].CID)
		}
		repeats += task.Attempts - 1
	}
	if len(want["make"])+len(want["pair"])+len(want["all"]) != 3*chaosWidth+1 {
		p.t.Errorf("job %d has lost tasks", job)
	}
	return repeats
}

// TestChaos takes its seed from GAGGLE_SEED.
func TestChaos(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("GAGGLE_SEED"), "1"), 10, 64)
	must(t, err)
	jobs, faults := sized(5, 200), sized(15, 200)
	m, h := newMayhem(newNetwork(t), seed), &history{began: time.Now()}
	never := trivial("register")
	never.Job.Steps[0].Sites = []string{"nowhere"}
	register, err := h.submit(t.Context(), m.pool.queue, never)
	must(t, err)

	var stop atomic.Bool
	clients, ctx := errgroup.WithContext(t.Context())
	for number := range 3 {
		client := m.clientOf(slices.Concat(m.addresses[number:], m.addresses[:number])...)
		clients.Go(func() error { return h.pester(ctx, client, number, register, &stop) })
	}
	// Jobs come in step with the faults, so that every fault finds work under way.
	ids, seen := make([]int64, jobs), make([]map[api.TaskID]string, jobs)
	var ended atomic.Int64
	submitted := 0
	for fault := range faults {
		for ; submitted < jobs && submitted <= fault*jobs/faults+2; submitted++ {
			n := submitted
			clients.Go(func() (err error) {
				defer ended.Add(1)
				if ids[n], err = h.submit(ctx, m.pool.queue, chaosJob()); err == nil {
					seen[n], err = watch(ctx, m.pool.queue, ids[n])
				}
				return err
			})
		}
		next := time.Now().Add(700 * time.Millisecond)
		m.strike()
		m.await("the pool has caught up", func() bool { return time.Now().After(next) && submitted-int(ended.Load()) <= 20 })
	}
	m.await("all is mended", func() bool { return len(m.active) == 0 })
	healed := time.Now()
	for last := int64(-1); last < int64(jobs); last = ended.Load() {
		eventually(t, "another job has ended", func() bool { n := ended.Load(); return n > last || n == int64(jobs) })
	}
	stop.Store(true)
	must(t, clients.Wait())
	t.Logf("seed %d: %d tasks and %d faults in %v, of which %v after the last repair", seed, jobs*(3*chaosWidth+1), faults,
		time.Since(h.began).Round(time.Second), time.Since(healed).Round(time.Second))
	t.Log(m.summary())

	m.await("every pilot has joined", func() bool { return len(m.livePilots()) == len(m.slots) })
	for _, site := range chaosSites {
		m.untilOneMaster(site, 4)
	}
	// What was acknowledged must be on the disks, too.
	for i, replica := range m.replicas {
		replica.kill()
		m.on(m.queue[i]).serve(i)
	}
	repeats := 0
	for n, job := range ids {
		repeats += m.checkChaosJob(job, seen[n])
	}
	if all, err := m.pool.queue.Jobs(t.Context()); err != nil || len(all) != jobs+1 {
		t.Errorf("there are %d jobs (%v), want %d", len(all), err, jobs+1)
	}
	verdict := porcupine.CheckOperationsTimeout(queueModel, h.calls, patience)
	if t.Logf("%d attempts were cut short; %d calls of clients, linearizable: %s", repeats, len(h.calls), verdict); verdict != porcupine.Ok {
		t.Fail()
	}
}
