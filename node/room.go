package node

import (
	"context"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/node/site"
)

const (
	// shortReviewTimeout bounds the wait for the queue's word on temp files, which a task may be held up by.
	shortReviewTimeout = 5 * time.Second
	// roomAttempts is the last attempt of a task that runs again at no cost because the cache has given way.
	roomAttempts = 3
)

// shortage spaces out what a pilot does when its disk is short of room.
type shortage struct {
	mu sync.Mutex
	// nextReview is the earliest time to ask the queue again. It is further off after each of several fruitless reviews.
	nextReview time.Time
	fruitless  int
}

// freeUnneeded gives up what the cache cannot tell is of no more use: container images, and temp files that no task will read.
func (p *pilot) freeUnneeded() {
	p.runner.DropImages()
	p.shortage.mu.Lock()
	defer p.shortage.mu.Unlock()
	files := p.temps.list(false)
	if len(files) == 0 || time.Now().Before(p.shortage.nextReview) {
		return
	}
	ctx, cancel := context.WithTimeout(p.ctx, shortReviewTimeout)
	defer cancel()
	p.shortage.fruitless++
	if needed := p.reviewTemps(ctx, files); len(needed) < len(files) {
		p.shortage.fruitless = 0
	}
	pauses := backoff.Doubling{First: firstReview / 4, Max: lastReview / 4}
	p.shortage.nextReview = time.Now().Add(pauses.Delay(p.shortage.fruitless))
}

// logShortages tells the operator what this node lacks, once the pilot has joined.
func (p *pilot) logShortages() {
	if tasks, limit := p.runner.MaxTasks(); tasks < p.info.Cpus {
		p.log.Warn("fewer tasks than cores can run at once: raise the limit", "tasks", tasks, "cpus", p.info.Cpus, "cause", limit)
	}
	for _, problem := range p.runner.ContainerProblems() {
		p.log.Info("passing over a container runtime", "cause", problem, "usable", p.runner.Containers())
	}
}

// newSandbox makes a sandbox, and room for the disk that the task has asked for.
func (t *task) newSandbox() (sandbox *runner.Sandbox, err error) {
	p := t.pilot
	if t.Needs.DiskBytes > 0 {
		p.cache.MakeRoom(t.Needs.DiskBytes)
	}
	err = p.cache.WithRoom(func() (err error) {
		sandbox, err = p.runner.Sandbox()
		return err
	})
	return sandbox, err
}

// runProcesses runs the task. If that lacked something which it may have next time, it stops the task, to run again at no cost.
func (t *task) runProcesses(sandbox *runner.Sandbox, spec runner.Spec) runner.Result {
	cache := t.pilot.cache
	before := cache.Yielded()
	spec.Waiting = t.noteWait
	result := sandbox.Run(t.ctx, spec)
	if result.OutOfSpace {
		// A task can write faster than the cache gives way, and a quota gives no warning. Its own inputs will be back.
		cache.Shed()
		gained := cache.Yielded() - before
		for i := range t.Task.Inputs {
			gained -= t.Task.Inputs[i].Size
		}
		if gained > 0 && t.Attempt <= roomAttempts {
			result.Postponed = true
			result.Reason = "the pilot's disk was full, and its cache has now given way"
		}
	}
	if result.Postponed {
		t.stop(site.Stop{Move: result.Elsewhere, Reason: result.Reason})
		result.Fault = runner.Cancelled
	}
	return result
}
