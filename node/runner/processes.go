package runner

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/node/runner/internal/proclimit"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// A task is expected to have a thread for each core, and this many for shells and helpers.
	extraThreads = 3
	// With fewer processes than this to spare, a runner starts one task at a time and measures often.
	fewProcesses = 1024
	// Under a limit of up to smallLimit, the margin may be gone before anybody looks. So the
	// pilot and the keepers make their threads ahead: the pilot, some for blocking system calls.
	smallLimit      = 8192
	blockingThreads = 12
	// These are the open files that a pilot needs for itself and for each task.
	pilotFiles, taskFiles = 64, 8

	measureEvery = 50 * time.Millisecond
	// A task waits for room for firstRoomPatience before it moves, and twice as long in each further attempt.
	firstRoomPatience = time.Minute
	// After usualRoomWait it is blocked, and moves as soon as another pilot of its site has room.
	usualRoomWait = time.Second
)

var errNoRoom = errors.New("the process limit leaves no room")

// processBudget shares the node's process limit among tasks. Each running task holds a
// reservation, and the others wait. forkloop.go deals with tasks that outgrow theirs.
type processBudget struct {
	limits *proclimit.Limits
	// total is what the tasks and their keepers may reserve, and maxTasks how many the limit on open files allows.
	total, maxTasks int
	small           bool
	// starting is held while a task starts with few processes to spare, so that the next measurement includes it.
	starting sync.Mutex

	mu       sync.Mutex
	usage    proclimit.Usage
	measured time.Time
	running  map[*Sandbox]*reservation
	reserved int           // the sum over running, with keepers
	released chan struct{} // closed when a task ends; nil while nobody waits
	watching bool          // a call of watch is scheduled
	// learnt holds what the tasks of some steps have turned out to need.
	learnt map[api.Selection]demand
	// shortAt is when tasks were last seen in the margin, and loopAt when a fork loop was last found.
	shortAt, loopAt time.Time
}

// reservation is what one running task may count on.
type reservation struct {
	step    api.Selection
	threads int
	// largest says that it asked for the most that a task can.
	largest bool
	// besideSmaller says that a task of its step ran beside it with less reserved, and so probably took more than that.
	besideSmaller bool
	// killedWith is how many processes the task had when watch ended it, or zero.
	killedWith int
}

func newProcessBudget() (*processBudget, error) {
	b := &processBudget{limits: proclimit.Find(), maxTasks: math.MaxInt, running: map[*Sandbox]*reservation{}}
	usage := b.limits.Measure()
	if usage.Max-usage.Used <= keeper.Threads+extraThreads {
		return nil, fmt.Errorf("the limit of %v leaves no room for a task, with %d in use: raise it", usage, usage.Used)
	}
	b.small = usage.Max <= smallLimit
	if b.small {
		keeper.ReserveThreads(max(0, min(runtime.GOMAXPROCS(0)+blockingThreads, usage.Spare()/3)))
	}
	b.usage = b.limits.Measure()
	b.total = usage.Max - usage.Margin() - proclimit.OwnThreads()
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil && files.Cur < math.MaxInt32 {
		b.maxTasks = max(1, (int(files.Cur)-pilotFiles)/taskFiles)
	}
	return b, nil
}

// MaxTasks says about how many tasks of one core can run at once, and names the limit that decides it.
func (r *Runner) MaxTasks() (tasks int, limit string) {
	b := r.processes
	b.mu.Lock()
	defer b.mu.Unlock()
	tasks = max(1, b.total/(keeper.Threads+1+extraThreads))
	if b.maxTasks < tasks {
		return b.maxTasks, "the limit on open files (ulimit -n)"
	}
	return tasks, "the limit of " + b.usage.String()
}

// measure brings usage up to date if it is older than maxAge. The caller holds mu.
func (b *processBudget) measure(maxAge time.Duration) {
	if time.Since(b.measured) < maxAge {
		return
	}
	b.usage = b.limits.Measure()
	b.measured = time.Now()
	if b.usage.Spare() < 0 {
		b.shortAt = b.measured
	}
}

func (b *processBudget) hasFew() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.measure(time.Second)
	return b.usage.Spare() < fewProcesses
}

// reserve gives a task its reservation if there is room. Otherwise it returns a channel that is closed when
// a task ends, and says whether it is the node that lacks the processes, and not only the budget.
func (b *processBudget) reserve(s *Sandbox, spec *Spec, needsKeeper bool) (released <-chan struct{}, nodeIsFull bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := &reservation{step: api.Selection{Job: spec.Task.ID.Job, Step: spec.Task.ID.Step}, threads: max(spec.Needs.Cpus, 1) + extraThreads}
	if learnt := b.learnt[r.step]; time.Now().Before(learnt.until) {
		r.threads = max(r.threads, learnt.threads)
		r.largest = learnt.threads >= b.total/2
	}
	alone := len(b.running) == 0
	fits := len(b.running) < b.maxTasks && b.reserved+keeper.Threads+r.threads <= b.total
	if alone || fits {
		spare := b.spare(needsKeeper)
		if alone && spare+b.usage.Margin()/2 > 0 {
			// No more will come free by waiting, so it takes what there is.
			r.threads = max(1, min(r.threads, spare))
			spare = r.threads
		}
		if spare >= r.threads {
			b.compareWithStep(r)
			b.running[s] = r
			b.reserved += keeper.Threads + r.threads
			b.scheduleWatch()
			return nil, false
		}
		nodeIsFull = true
	}
	if b.released == nil {
		b.released = make(chan struct{})
	}
	return b.released, nodeIsFull
}

// compareWithStep sets besideSmaller in a new reservation and in the others of its step. The caller holds mu.
func (b *processBudget) compareWithStep(r *reservation) {
	for _, other := range b.running {
		if other.step != r.step {
			continue
		}
		r.besideSmaller = r.besideSmaller || other.threads < r.threads
		other.besideSmaller = other.besideSmaller || r.threads < other.threads
	}
}

// spare returns what the node has left for a task's own processes. The caller holds mu.
func (b *processBudget) spare(needsKeeper bool) int {
	if b.usage.Spare() < fewProcesses {
		b.measure(measureEvery)
	}
	if !needsKeeper {
		return b.usage.Spare()
	}
	if spare := b.usage.Spare(); spare > keeper.Threads && spare < fewProcesses {
		b.measure(0) // a keeper that cannot make its threads dies
	}
	return b.usage.Spare() - keeper.Threads
}

func (b *processBudget) release(s *Sandbox) *reservation {
	b.mu.Lock()
	defer b.mu.Unlock()
	r := b.running[s]
	delete(b.running, s)
	b.reserved -= keeper.Threads + r.threads
	if b.released != nil {
		close(b.released)
		b.released = nil
	}
	return r
}

// startWhenRoom starts the command as soon as the limits allow, or returns the result of a task that did not start.
func (s *Sandbox) startWhenRoom(ctx context.Context, spec *Spec, command *keeper.Command) (*keeper.Keeper, *Result) {
	r := s.runner
	command.ProcessLimit = r.processes.limits.ForTasks()
	began := time.Now()
	giveUp := began.Add(firstRoomPatience << min(max(spec.Attempt-1, 0), 10))
	for waited := false; ; waited = true {
		k, released, err := s.tryStart(spec, command)
		switch {
		case err == nil:
			if waited {
				spec.endWait()
			}
			return k, nil
		case errors.Is(err, context.Canceled):
			return nil, failure(Cancelled, cancelled)
		case !errors.Is(err, errNoRoom):
			return nil, failure(NodeFault, "the pilot cannot start processes: %v", err)
		case time.Now().After(giveUp):
			_, limit := r.MaxTasks()
			return nil, postponed(true, "it could not start, because %s left its pilot no room", limit)
		}
		_, limit := r.MaxTasks()
		spec.waitFor(time.Since(began) > usualRoomWait, "room under %s on its pilot", limit)
		select {
		case <-released:
		case <-time.After(4 * measureEvery):
		case <-ctx.Done():
			return nil, failure(Cancelled, cancelled)
		}
	}
}

// tryStart returns errNoRoom if the task has to wait, and perhaps a channel to wait on.
func (s *Sandbox) tryStart(spec *Spec, command *keeper.Command) (*keeper.Keeper, <-chan struct{}, error) {
	r := s.runner
	b := r.processes
	if b.hasFew() {
		b.starting.Lock()
		defer b.starting.Unlock()
	}
	released, nodeIsFull := b.reserve(s, spec, !r.hasIdleKeeper())
	if nodeIsFull {
		r.dropSpareKeepers()
	}
	if released != nil {
		return nil, released, errNoRoom
	}
	k, err := s.start(command)
	if err != nil {
		b.release(s)
	}
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EMFILE) {
		err = errNoRoom
	}
	return k, nil, err
}

func (r *Runner) hasIdleKeeper() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.idle) > 0
}

// dropSpareKeepers ends all idle keepers but one, for the sake of their threads.
func (r *Runner) dropSpareKeepers() {
	r.mu.Lock()
	var spare []idleKeeper
	if len(r.idle) > 1 {
		spare = r.idle[1:]
		r.idle = r.idle[:1:1]
	}
	r.keepers -= len(spare)
	r.mu.Unlock()
	for _, k := range spare {
		k.Close()
	}
}
