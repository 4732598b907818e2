package main

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// replicaMemory follows one replica from a large job's submission to its backup. A stand-in does the tasks.
func replicaMemory(b *bench) {
	const few = 1000
	tasks := scaled(10_000_000)
	p := b.newPool(1)
	small, _ := p.submit(repeated(few, "/bin/true"))
	p.standIn(few)
	job, took := p.submit(repeated(tasks, "/bin/true"))
	report("queued", "submitted in %.2f s; %s", took.Seconds(), p.peak())

	cost := p.measure(func() { p.standIn(tasks) })
	report("all done", "%s; %.0f tasks/s; %s", cost, float64(tasks)/cost.wall.Seconds(), p.peak())
	took = p.restart(job, tasks)
	report("restart after SIGKILL", "%.2f s, %.2f s of CPU; %s", took.Seconds(), p.replicaCPU().Seconds(), p.peak())
	var listed int
	cost = p.measure(func() { listed = p.listTasks(job, tasks) })
	report(fmt.Sprintf("listing %d tasks", listed), "%s; %s", cost, p.peak())

	for _, retried := range []bool{false, true} {
		large, little := p.timeCancels(job, tasks, small, few, retried)
		name := "cancel one that is done"
		if retried {
			name = "cancel one that was retried"
		}
		report(name, "%.2f ms, and %.2f ms among %d: %.2f x", large.Seconds()*1000, little.Seconds()*1000, few, float64(large)/float64(little))
	}
	cost = p.measure(func() { p.run(p.dir, *program, "queue", "backup", "--token", "admin.token", "pool.tar") })
	report("backup", "%s; %s", cost, p.peak())
	size, _ := p.run(p.dir, "du", "-sm", "replica-0")
	report("on disk, in MiB", "%s", size)
}

// manyJobs runs jobs of one task each, a thousand at a time.
func manyJobs(b *bench) {
	const clients, perClient = 20, 50
	rounds := max(1, scaled(100_000)/(clients*perClient))
	p := b.newPool(1)
	one := api.Submission{Job: api.Job{Steps: []api.Step{{Name: "main", Args: []string{"/bin/true"}}}}}
	for range rounds {
		errs := make([]error, clients)
		var submitting sync.WaitGroup
		for i := range errs {
			submitting.Go(func() {
				for n := 0; n < perClient && errs[i] == nil; n++ {
					_, errs[i] = p.queue.Submit(p.ctx, one)
				}
			})
		}
		submitting.Wait()
		p.check(errors.Join(errs...))
		p.standIn(clients * perClient)
	}
	report("all done", "%s", p.peak())
	took := p.restart(int64(rounds*clients*perClient), 1)
	report("restart after SIGKILL", "%.2f s, %.2f s of CPU; %s", took.Seconds(), p.replicaCPU().Seconds(), p.peak())
}

func (p *pool) peak() string {
	return fmt.Sprintf("at most %.0f MiB", p.memory(p.replicas[0].Process.Pid, "VmHWM"))
}

func (p *pool) replicaCPU() time.Duration { return p.cpuTime(p.replicas[0].Process.Pid) }

// cost is what some work took: on the clock, and of the first replica's CPU.
type cost struct{ wall, cpu time.Duration }

func (c cost) String() string {
	return fmt.Sprintf("%.1f s, %.1f s of the replica's CPU", c.wall.Seconds(), c.cpu.Seconds())
}

func (p *pool) measure(work func()) cost {
	began := time.Now()
	cpu := p.replicaCPU()
	work()
	return cost{time.Since(began), p.replicaCPU() - cpu}
}

// listTasks reads pages from all over a job, and returns how many tasks they had.
// It leaves out the tasks' commands, which the first release does not show.
func (p *pool) listTasks(job int64, tasks int) (listed int) {
	const pages, pageTasks = 50, 10_000
	for first := 0; first < tasks; first += max(pageTasks, tasks/pages) {
		page, err := p.queue.TaskPage(p.ctx, api.TaskQuery{Selection: api.Selection{Job: job}, Cursor: first, Limit: pageTasks, Brief: true})
		p.check(err)
		if len(page.Tasks) != min(pageTasks, tasks-first) || page.Tasks[0].Finished == nil {
			p.check(fmt.Errorf("the page at %d lacks tasks or their attempts", first))
		}
		listed += len(page.Tasks)
	}
	return listed
}

// timeCancels returns the median times to cancel single tasks all over two jobs, which take turns.
func (p *pool) timeCancels(large int64, largeTasks int, small int64, smallTasks int, retried bool) (time.Duration, time.Duration) {
	const samples = 31
	var largeTimes, smallTimes []time.Duration
	for i := range samples {
		largeTimes = append(largeTimes, p.timeCancel(large, i*largeTasks/samples, retried))
		smallTimes = append(smallTimes, p.timeCancel(small, i*smallTasks/samples, retried))
	}
	return median(largeTimes), median(smallTimes)
}

func (p *pool) timeCancel(job int64, index int, retried bool) time.Duration {
	control := api.Control{Selection: api.TaskID{Job: job, Step: "main", Index: index}.Selection()}
	if retried {
		control.Action = api.Retry
		_, err := p.queue.Control(p.ctx, control)
		p.check(err)
	}
	control.Action = api.Cancel
	began := time.Now()
	_, err := p.queue.Control(p.ctx, control)
	p.check(err)
	return time.Since(began)
}
