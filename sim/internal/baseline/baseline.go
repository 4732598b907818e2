// Package baseline models the three schedulers of the paper, to set beside gaggle.
// Unlike gaggle's, their logic is only a model, and some of its costs are fitted.
package baseline

import (
	"container/heap"
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/gaggle-sched/gaggle/sim/internal/measure"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxBacklog is the wait at the queue past which a baseline is taken to have collapsed.
const maxBacklog = 6 * time.Hour

type run struct {
	*scenario.Scenario
	name   string
	now    time.Duration
	events events
	serial int

	work  workflow
	sites []*site
	// The queue serves one request at a time, and is free from queueFree.
	queueFree                        time.Duration
	requests, pending, running, done int
	lastCommit                       time.Duration
	reads                            api.Reads
	offered, held                    float64
	record                           measure.Recorder
}

type site struct {
	*scenario.Site
	number int
	idle   []*pilot // waiting for the next task list
	// The makers of the group begun last, and the tasks with inputs, may run only here.
	begun, ready []*task
	storageFree  time.Duration
	done         int
}

type pilot struct {
	site   *site
	number int
	// holds lists the groups of which it has a file that is still to be read.
	holds  []*group
	freeAt time.Duration
}

// Run simulates one of Names on a scenario from scenario.Paper, whose workflow has the given shape.
func Run(ctx context.Context, name string, s *scenario.Scenario, shape scenario.Shape, seed uint64, progress func(done int, at time.Duration)) (*measure.Result, error) {
	r := &run{Scenario: s, name: name}
	job := &s.Jobs[0]
	r.startPilots(rand.New(rand.NewPCG(seed, 0)))
	r.after(job.At, func() { r.work = newWorkflow(job, shape, seed) })
	r.every(time.Second, func() {
		r.record.Sample(measure.Point{At: r.now, Running: r.running, Requests: r.requests, Pending: r.pending})
	})
	for n := 1; r.done < job.Tasks; n++ {
		e := heap.Pop(&r.events).(event)
		r.now = e.at
		e.do()
		if n%(1<<14) != 0 {
			continue
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if r.queueFree-r.now > maxBacklog {
			return nil, fmt.Errorf("the queue of %s collapses at this size: with %d tasks done, a request waits more than %v", name, r.done, maxBacklog)
		}
		progress(r.done, r.now)
	}
	return r.result(), nil
}

func (r *run) result() *measure.Result {
	result := r.record.Result(r.reads)
	result.TasksDone = r.done
	result.QueueRequests = r.requests
	result.Makespan = (r.lastCommit - r.Jobs[0].At).Seconds()
	result.Idle = 1 - r.held/(r.offered+float64(r.Pilots())*r.now.Seconds())
	for _, s := range r.sites {
		result.Sites = append(result.Sites, measure.Site{Name: s.Name, Submissions: s.Pilots, TasksDone: s.done})
		if r.name == paper {
			result.MaxChildren = max(result.MaxChildren, min(paperChildren, s.Pilots-1))
		}
	}
	return result
}

func (r *run) startPilots(random *rand.Rand) {
	upTo := func(most time.Duration) time.Duration { return time.Duration(random.Int64N(int64(most))) }
	number := 0
	for i := range r.Sites {
		s := &site{Site: &r.Sites[i], number: i}
		r.sites = append(r.sites, s)
		if r.name == paper {
			r.after(upTo(roundEvery), func() { r.every(roundEvery, func() { r.request(0, func() { r.round(s) }) }) })
		}
		for range s.Pilots {
			number++
			p := &pilot{site: s, number: number}
			wait := upTo(s.MostWait)
			r.offered -= wait.Seconds()
			r.after(wait, func() { r.request(0, func() { r.registered(p) }) })
		}
	}
}

func (r *run) registered(p *pilot) {
	if r.name == paper {
		p.site.idle = append(p.site.idle, p)
		return
	}
	var beat func()
	beat = func() { r.after(heartbeatEvery, func() { r.request(0, beat) }) }
	beat()
	// As in the paper, all pilots ask for their first task when the workflow starts.
	r.after(r.Jobs[0].At-r.now, func() { r.ask(p) })
}

// request has the queue serve a request that costs so much more than the least, and then call done, if any.
func (r *run) request(cost time.Duration, done func()) {
	r.requests++
	r.pending++
	r.queueFree = max(r.queueFree, r.now+r.QueueRoundTrip/2) + requestCost + cost
	r.after(r.queueFree-r.now, func() {
		r.pending--
		if done != nil {
			done()
		}
	})
}

// ask has the queue rank every ready task for one pilot.
func (r *run) ask(p *pilot) {
	// Those ahead in the line will each have taken a task by then.
	ahead := r.work.asking
	r.work.asking++
	r.request(time.Duration(max(0, r.work.ready-ahead))*matchCostPerTask, func() {
		r.work.asking--
		t := r.work.takeLocal(p, 1)
		if t == nil {
			t = r.work.takeOldest(p.site)
		}
		if t == nil {
			r.after(pollEvery, func() { r.ask(p) })
		} else {
			r.after(r.QueueRoundTrip/2+turnaround, func() { r.begin(p, t) })
		}
	})
}

// round is the paper's greedy assignment. A rank is the number of inputs held, so
// taking the largest first is a pass for each number.
func (r *run) round(s *site) {
	assigned := false
	for held := r.work.shape.Makers; held >= 0; held-- {
		var idle []*pilot
		for _, p := range s.idle {
			var t *task
			if held > 0 {
				t = r.work.takeLocal(p, held)
			} else {
				t = r.work.takeOldest(s)
			}
			if t == nil {
				idle = append(idle, p)
				continue
			}
			assigned = true
			r.after(r.QueueRoundTrip/2, func() { r.begin(p, t) })
		}
		s.idle = idle
	}
	if assigned {
		r.request(0, nil) // the master tells the queue
	}
}

// begin downloads a task, stages its inputs and runs it.
func (r *run) begin(p *pilot, t *task) {
	r.request(0, func() {
		staging := r.stage(p, t)
		r.held += (staging + t.runTime).Seconds()
		r.after(r.QueueRoundTrip/2+staging, func() {
			r.running++
			r.record.Started(measure.Start{At: r.now, ReadyAt: t.readyAt, FreeAt: p.freeAt, Kind: p.site.number})
			r.record.Mark(r.now, uint64(p.number), uint64(t.runTime))
			r.after(t.runTime, func() { r.finish(p, t) })
		})
	})
}

func (r *run) stage(p *pilot, t *task) (took time.Duration) {
	s := p.site
	size := r.Jobs[0].Steps[0].OutputBytes
	for i := range t.inputs() {
		took += scenario.Transfer(size, s.DiskBandwidth)
		switch {
		case t.group.heldBy(p, i):
			r.reads.Local++
			continue
		case r.name == preDHT:
			r.reads.Storage++
			took += r.storageTime(s, size)
		default:
			r.reads.Peer++
			took += scenario.Transfer(size, s.LinkBandwidth)
		}
		t.group.keep(p, i)
	}
	return took
}

func (r *run) storageTime(s *site, bytes int64) time.Duration {
	s.storageFree = max(s.storageFree, r.now) + scenario.Transfer(bytes, s.StorageBandwidth)
	return r.QueueRoundTrip + max(s.storageFree-r.now, scenario.Transfer(bytes, s.LinkBandwidth))
}

// finish stores a task's output and reports it. Only then does its pilot look for another.
func (r *run) finish(p *pilot, t *task) {
	r.running--
	p.freeAt = r.now
	r.after(r.storageTime(p.site, r.Jobs[0].Steps[0].OutputBytes), func() {
		others := taskRequests - 2 // than the download and the report
		if r.name == preDHT {
			others += fileRequests
		}
		for range others {
			r.request(0, nil)
		}
		r.request(0, func() {
			r.done++
			r.lastCommit = r.now
			p.site.done++
			r.work.commit(p, t, r.now)
			if r.name == paper {
				p.site.idle = append(p.site.idle, p)
			} else {
				r.ask(p)
			}
		})
	})
}
