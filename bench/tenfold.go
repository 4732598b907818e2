package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// tenfold runs each piece of work once at two sizes. A site of 5,000 real pilots
// fits no one machine, so that one's usual size is its larger.
func tenfold(b *bench) {
	for _, work := range []struct {
		name string
		size int
		run  func(p *pool, size int) string
	}{
		{"true, %d tasks", 5000, func(p *pool, n int) string { return p.measureJob(8, repeated(n, "/bin/true")) }},
		{"sleep, %d tasks", 640, func(p *pool, n int) string { return p.measureJob(64, repeated(n, "sleep", "1")) }},
		{"files, %d pairs", 100, func(p *pool, n int) string { return p.measureJob(8, producersAndConsumers(n)) }},
		{"site, %d pilots", 50, func(p *pool, n int) string { return p.measureJob(n, repeated(10*n, "sleep", "10")) }},
		{"queue alone, %d tasks", 1_000_000, (*pool).measureQueue},
	} {
		for _, size := range []int{scaled(work.size), 10 * scaled(work.size)} {
			b.scope(func() { report(fmt.Sprintf(work.name, size), "%s", work.run(b.newPool(1), size)) })
		}
	}
}

// measureJob runs a job on new pilots, and describes its time and the peaks of memory.
func (p *pool) measureJob(pilots int, jobFile string) string {
	began := time.Now()
	master := masterOf(p.addPilots(pilots))
	joined := time.Since(began)
	settle()
	took := p.timeJob(jobFile)
	return fmt.Sprintf("%6.1f s; replica %4.0f MiB; master %3.0f MiB; joined in %.1f s",
		took.Seconds(), p.memory(p.replicas[0].Process.Pid, "VmHWM"), p.memory(master.PID, "VmHWM"), joined.Seconds())
}

// measureQueue measures the replica alone, since ten million processes would take hours.
func (p *pool) measureQueue(tasks int) string {
	job, submitted := p.submit(repeated(tasks, "/bin/true"))
	began := time.Now()
	p.standIn(tasks)
	took := time.Since(began)
	peak := p.memory(p.replicas[0].Process.Pid, "VmHWM")
	return fmt.Sprintf("%6.1f s; replica %4.0f MiB; submitted in %.2f s; restart %.1f s", took.Seconds(), peak, submitted.Seconds(), p.restart(job, tasks).Seconds())
}

// standIn takes the leases as a master would, over the pilots' own route, and reports each as done.
func (p *pool) standIn(tasks int) {
	const batch = 2048
	queue := p.client("pilot.token")
	pilot := api.Pilot{ID: api.PilotID(strings.Repeat("p", 52)), Cpus: batch}
	joined, err := queue.Join(p.ctx, &api.JoinRequest{Site: "bench", Pilot: &pilot})
	p.check(err)
	request := api.SyncRequest{Site: "bench", Epoch: joined.Masters[0].Epoch}
	leased := 0
	exit := 0
	for {
		request.Serial++
		response, err := queue.Sync(p.ctx, &request)
		p.check(err)
		if response.Deposed {
			p.check(errors.New("the stand-in was deposed"))
		}
		if leased == tasks {
			// It leaves, so that another can be the site's master.
			_, err := queue.Sync(p.ctx, &api.SyncRequest{Site: "bench", Epoch: request.Epoch, Serial: request.Serial + 1, Report: api.Report{Resign: &api.Resign{}}})
			p.check(err)
			return
		}
		request.Seen = response.Seq
		request.Report.Outcomes = nil
		leased += len(response.Leases)
		for _, class := range response.Classes {
			request.Wants = append(request.Wants, api.Want{Classes: []api.ClassID{class.ID}, Target: batch})
		}
		for _, lease := range response.Leases {
			now := time.Now().UnixNano()
			request.Report.Outcomes = append(request.Report.Outcomes, api.Outcome{
				Lease: lease.ID, End: api.Succeeded, Pilot: pilot.ID, ExitCode: &exit,
				Started: now - 1e6, Finished: now, CPUTime: time.Millisecond, PeakMemoryBytes: 1 << 20,
			})
		}
	}
}
