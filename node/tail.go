package node

import (
	"context"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// tailWait is how long a question about a log waits for something new, looking every tailEvery.
	tailWait  = 5 * time.Second
	tailEvery = 100 * time.Millisecond
	// firstWait is for a question about a log's start, whose asker may not be following it.
	firstWait = 500 * time.Millisecond
	maxTails  = 64
)

// answerTail sends the queue what a running task has printed. It is called with the core locked.
func (p *pilot) answerTail(tail api.Tail) {
	t := p.runs[tail.Lease]
	if t == nil || p.tails.Load() >= maxTails {
		return
	}
	p.tails.Add(1)
	p.workers.Go(func() {
		defer p.tails.Add(-1)
		wait := tailWait
		if tail.Offset == 0 {
			wait = firstWait
		}
		ctx, cancel := context.WithTimeout(t.leaseCtx, wait)
		defer cancel()
		stream := runner.Stdout
		part := api.LogPart{Next: tail.Offset}
		if tail.Stderr {
			stream = runner.Stderr
		}
		part.WaitsFor = t.waitsFor()
		for tail.Offset != api.PastLogEnd && len(part.Data) == 0 && ctx.Err() == nil {
			t.mu.Lock()
			sandbox := t.sandbox
			t.mu.Unlock()
			if sandbox != nil {
				part.Data, part.Next, _ = sandbox.Tail(ctx, stream, tail.Offset) // an error gives nothing new
			}
			if len(part.Data) == 0 {
				_ = backoff.Sleep(ctx, tailEvery) // the loop ends with ctx
			}
		}
		ctx, cancel = context.WithTimeout(p.ctx, queueTimeout)
		defer cancel()
		_ = p.queue.AnswerTail(ctx, &api.TailAnswer{Ticket: tail.Ticket, Log: part}) // the user's client asks again
	})
}
