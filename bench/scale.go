package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func millionTasks(b *bench) {
	tasks := scaled(1_000_000)
	p := b.newPool(1)
	p.addPilots(8)
	settle()
	began := time.Now()
	job, took := p.submit(repeated(tasks, "/bin/true"))
	report("submit", "%.2f s", took.Seconds())
	b.run(p.dir, *program, "wait", "--token", "admin.token", fmt.Sprint(job))
	report("run all", "%.0f s", time.Since(began).Seconds())
	pid := p.replicas[0].Process.Pid
	report("replica with all done", "%.0f MiB, at most %.0f MiB", b.memory(pid, "VmRSS"), b.memory(pid, "VmHWM"))
	took = p.restart(job, tasks)
	report("restart after SIGKILL", "%.1f s, at most %.0f MiB", took.Seconds(), b.memory(p.replicas[0].Process.Pid, "VmHWM"))
}

// restart kills the only replica, and returns how long it takes to show again that a job is done.
func (p *pool) restart(job int64, tasks int) time.Duration {
	kill(p.replicas[0])
	began := time.Now()
	p.replicas[0] = p.serve(0)
	status, err := p.queue.Job(p.ctx, job)
	p.check(err)
	if status.Tasks.Done != tasks {
		p.check(fmt.Errorf("after the restart the job has %+v", status.Tasks))
	}
	return time.Since(began)
}

func masterOf(pilots []api.PilotStatus) api.PilotStatus {
	return pilots[slices.IndexFunc(pilots, func(p api.PilotStatus) bool { return p.Master })]
}

func largeSite(b *bench) {
	const seconds, rounds = 10, 10
	slots := scaled(500)
	p := b.newPool(1)
	began := time.Now()
	master := masterOf(p.addPilots(slots))
	report("all joined", "%.1f s", time.Since(began).Seconds())
	settle()
	took := p.timeJob(repeated(slots*rounds, "sleep", fmt.Sprint(seconds)))
	report("slots busy", "%.1f%% of %.1f s", 100*seconds*rounds/took.Seconds(), took.Seconds())
	report("master", "at most %.0f MiB", b.memory(master.PID, "VmHWM"))
}

func idlePilot(b *bench) {
	const span = 30 * time.Second
	p := b.newPool(1)
	pilots := p.addPilots(8)
	p.timeJob(repeated(100, "/bin/true"))
	settle()
	before := map[int]time.Duration{}
	for _, pilot := range pilots {
		before[pilot.PID] = b.cpuTime(pilot.PID)
	}
	time.Sleep(span)
	// In a site this small every worker is a deputy, which is the busiest that an idle one gets.
	worker := pilots[slices.IndexFunc(pilots, func(p api.PilotStatus) bool { return !p.Master })]
	for _, pilot := range []api.PilotStatus{worker, masterOf(pilots)} {
		role := "worker"
		if pilot.Master {
			role = "master of 8"
		}
		report(role, "%.1f MiB, %.3f%% of a core",
			b.memory(pilot.PID, "VmRSS"), 100*float64(b.cpuTime(pilot.PID)-before[pilot.PID])/float64(span))
	}
}

func startUp(b *bench) {
	const samples = 21
	var times []time.Duration
	for range samples {
		_, took := b.run(b.tempDir(), *program, "run", "--", "true")
		times = append(times, took)
	}
	report("gaggle run -- true", "%.2f s, the median of %d", median(times).Seconds(), samples)

	p := b.newPool(1)
	p.addPilots(8)
	settle()
	times = nil
	var queued []time.Duration
	for range samples {
		began := time.Now()
		job, _ := p.submit("run: [/bin/true]", "--wait")
		status, err := p.queue.Job(b.ctx, job)
		b.check(err)
		page, err := p.queue.TaskPage(b.ctx, api.TaskQuery{Selection: api.Selection{Job: job}})
		b.check(err)
		times = append(times, page.Tasks[0].Started.Sub(began))
		queued = append(queued, page.Tasks[0].Started.Sub(status.Submitted))
		time.Sleep(100 * time.Millisecond)
	}
	report("launch of submit to task start", "%.1f ms, the median of %d", median(times).Seconds()*1000, samples)
	report("of which after the queue had it", "%.1f ms", median(queued).Seconds()*1000)
}
