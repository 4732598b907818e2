package runner

import (
	"fmt"
	"regexp"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// A step whose task lacked processes reserves this many times more, for demandLife.
	demandGrowth = 4
	demandLife   = time.Hour
	maxDemands   = 1024
)

// forkFailure matches what shells, C, Python, Java and Go print when they are refused a process or a thread.
var forkFailure = regexp.MustCompile(`(?i)can(not|'t) fork|resource temporarily unavailable|can't start new thread|` +
	`unable to create (new )?native thread|failed to create new OS thread|thread creation failed`)

// demand is how many processes the tasks of a step reserve, until some time.
type demand struct {
	threads int
	until   time.Time
}

// scheduleWatch sees that watch is called soon. The caller holds mu.
func (b *processBudget) scheduleWatch() {
	if b.watching {
		return
	}
	b.watching = true
	pause := 10 * measureEvery
	if b.usage.Spare() < 0 {
		pause = measureEvery
	} else if b.small {
		pause = 2 * measureEvery
	}
	time.AfterFunc(pause, b.watch)
}

// watch ends the task that has outgrown its reservation most, if tasks have entered the limit's margin.
// It is called for as long as any task runs.
func (b *processBudget) watch() {
	if sandboxes := b.suspects(); len(sandboxes) > 0 {
		b.endLargest(sandboxes)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.watching = false
	if len(b.running) > 0 {
		b.scheduleWatch()
	}
}

// suspects returns the running tasks if processes are short, unless one is being ended already.
func (b *processBudget) suspects() (sandboxes []*Sandbox) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.measure(0)
	if b.usage.Spare() >= 0 {
		return nil
	}
	for s, r := range b.running {
		if r.killedWith > 0 {
			return nil
		}
		sandboxes = append(sandboxes, s)
	}
	return sandboxes
}

func (b *processBudget) endLargest(sandboxes []*Sandbox) {
	var started []*Sandbox
	var keepers []*keeper.Keeper
	for _, s := range sandboxes {
		s.mu.Lock()
		if s.keeper != nil {
			started = append(started, s)
			keepers = append(keepers, s.keeper)
		}
		s.mu.Unlock()
	}
	if s := b.chooseLargest(started, keeper.CountThreads(keepers)); s != nil {
		_ = s.tell((*keeper.Keeper).Kill) // it fails only if the task has ended
	}
}

// chooseLargest returns nil if it is not this pilot's tasks that have taken the processes.
func (b *processBudget) chooseLargest(sandboxes []*Sandbox, threads []int) *Sandbox {
	b.mu.Lock()
	defer b.mu.Unlock()
	var largest, largestExcess, totalExcess int
	for i, s := range sandboxes {
		r := b.running[s]
		if r == nil {
			return nil // the counts are out of date
		}
		excess := max(0, threads[i]-r.threads)
		totalExcess += excess
		if excess > largestExcess {
			largest = i
			largestExcess = excess
		}
	}
	if totalExcess < b.usage.Margin()/2 {
		return nil
	}
	s := sandboxes[largest]
	r := b.running[s]
	r.killedWith = threads[largest]
	if r.largest || r.killedWith >= b.total/2 {
		b.loopAt = time.Now()
	}
	return s
}

// explainShortage rewrites the result of a task that ended for lack of processes. A task can count on half of what
// all may have. One that wanted more has failed. Any other runs again, and its step reserves more from then on.
func (b *processBudget) explainShortage(r *reservation, started time.Time, o *keeper.Outcome, result *Result) {
	killed := o.Cause == keeper.OverProcesses
	refused := o.Cause == keeper.ExecFailed && o.Errno == syscall.EAGAIN
	failed := o.Cause == keeper.Exited && result.Fault == TaskFault
	mayHaveLacked := killed || refused || failed
	if o.Survivors > 0 || !mayHaveLacked {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	threads := max(r.killedWith, o.Threads)
	if failed {
		// A task that dies at the limit may be gone before any measurement.
		limitIsNear := b.shortAt.After(started) || b.usage.Spare() < fewProcesses || threads >= b.total/2
		if !limitIsNear || !logsMatch(o, forkFailure) {
			return
		}
	}
	besideLoop := !killed && b.loopAt.After(started)
	hadItsHalf := r.largest && !besideLoop && !r.besideSmaller
	wantedTooMany := threads >= b.total/2 || hadItsHalf
	isLoop := wantedTooMany && !refused
	if isLoop || (!refused && !besideLoop) {
		b.learn(r.step, demandGrowth*max(threads, r.threads))
	}
	if isLoop {
		b.loopAt = time.Now()
		result.Fault = TaskFault
		result.Reason = fmt.Sprintf("started too many processes for its node's limit of %v: look for a loop that forks, or use fewer threads", b.usage)
		return
	}
	result.Fault = NodeFault
	result.Postponed = true
	result.Reason = fmt.Sprintf("the tasks of its pilot together reached the limit of %v", b.usage)
}

// learn notes what a step's tasks need. The caller holds mu.
func (b *processBudget) learn(step api.Selection, threads int) {
	if b.learnt == nil || len(b.learnt) >= maxDemands {
		b.learnt = map[api.Selection]demand{}
	}
	b.learnt[step] = demand{min(threads, b.total/2), time.Now().Add(demandLife)}
}

// logsMatch looks for a message near the end of a task's two streams.
func logsMatch(o *keeper.Outcome, message *regexp.Regexp) bool {
	const lastBytes = 16 << 10
	return message.Match(o.Logs[Stderr].Last(lastBytes)) || message.Match(o.Logs[Stdout].Last(lastBytes))
}
