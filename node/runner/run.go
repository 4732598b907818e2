package runner

import (
	"context"
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Spec says what to run.
type Spec struct {
	Task api.Task
	// Needs gives the task's cores, and its limits of time, memory and disk where they
	// are not zero. Memory is that of all its processes; disk includes its inputs.
	Needs   api.Needs
	Attempt int
	Site    string
	Pilot   string
	// Environment is the submitter's, as NAME=VALUE, if the task runs with it.
	Environment []string
	// GPUs are the ids of the only GPUs that the task may see.
	GPUs []string
	// GPUVendor is "nvidia", "amd" or "intel", or empty if unknown.
	GPUVendor string
	// Cores, unless empty, are the ids of the CPUs that the task is pinned to.
	Cores []int
	// SharesNode says that some of the node's cores are not the task's.
	SharesNode bool
	// Nodes lists the pilots of a task that has nodes, with this one first.
	Nodes []site.Node
	// Grace, unless zero, replaces that of the Options.
	Grace time.Duration
	// Started, if set, is called by Run once the task is being started and can be suspended.
	// It must not wait for Tail or Remove.
	Started func()
	// Waiting, if set, is called by Run whenever what the task waits for has changed.
	Waiting func(Wait)
}

// Fault says who is to blame for the way a task ended.
type Fault int

const (
	// NoFault means that the task succeeded.
	NoFault Fault = iota
	// TaskFault means that the task failed, passed a limit, or names something that is not there.
	TaskFault
	// NodeFault means that the node or its batch system failed the task, which may well succeed elsewhere.
	NodeFault
	// Cancelled means that the caller ended the task.
	Cancelled
)

// Result is how a task ended.
type Result struct {
	Fault Fault
	// Reason says what went wrong. It is empty exactly when Fault is NoFault.
	Reason string
	// ExitCode is 128+n after signal n, 127 for a missing program, 126 for one that
	// cannot be run, and -1 if there is no other. A task that passed a limit may exit with 0.
	ExitCode int
	CPUTime  time.Duration
	// PeakMemoryBytes is sampled when there are several processes. It is never below the
	// few megabytes of the keeper, which the kernel counts for the process it forks.
	PeakMemoryBytes   int64
	Started, Finished time.Time
	// OverMemory says that it passed its memory limit.
	OverMemory bool
	// Postponed says that the task could not run here and now, through no fault of its own or of
	// the node. It should run again at no cost and, with Elsewhere, on another pilot if there is one.
	Postponed, Elsewhere bool
	// OutOfSpace says that it failed, and that the disk was full or the task said so.
	OutOfSpace bool
	// Warned is when it was sent SIGTERM, if it was set to catch that and then ended by itself.
	Warned time.Time
	// Risk says how likely it is that a signal from outside ended it early.
	Risk SignalRisk
	// Stdout and Stderr hold the first and last 512 KiB of each stream, with a line that
	// marks any cut. When a task sends both to one file, both are in Stdout.
	Stdout, Stderr []byte
}

// Run runs the task and returns when all of its processes are gone.
// If ctx ends first, they get SIGTERM and then SIGKILL. A sandbox runs only once.
func (s *Sandbox) Run(ctx context.Context, spec Spec) Result {
	started := time.Now()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.mu.Lock()
	used := s.done != nil || s.removed
	if !used {
		s.done = make(chan struct{})
		s.cancel = cancel
	}
	s.mu.Unlock()
	if used {
		result := failure(NodeFault, "the sandbox has already been used")
		result.Started = started
		result.Finished = started
		return *result
	}
	defer close(s.done)

	result := s.run(ctx, &spec)
	if result.Started.IsZero() {
		result.Started = started
	}
	result.Finished = time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failed = result.Fault != NoFault
	if s.logs == nil {
		s.logs = new([2]keeper.Log)
	}
	result.Stdout = s.logs[Stdout].From(0).Data
	result.Stderr = s.logs[Stderr].From(0).Data
	return *result
}

func failure(fault Fault, format string, args ...any) *Result {
	return &Result{Fault: fault, ExitCode: -1, Reason: fmt.Sprintf(format, args...)}
}

// postponed is the result of a task that should run again at no cost.
func postponed(elsewhere bool, format string, args ...any) *Result {
	result := failure(NodeFault, format, args...)
	result.Postponed = true
	result.Elsewhere = elsewhere
	return result
}

func (s *Sandbox) run(ctx context.Context, spec *Spec) *Result {
	r := s.runner
	if ctx.Err() != nil || !r.enter() {
		return failure(Cancelled, cancelled)
	}
	defer r.busy.Done()
	defer context.AfterFunc(r.closing, s.stop)()
	defer s.releaseImage()
	command, refusal := s.command(ctx, spec)
	if refusal != nil {
		return refusal
	}
	k, refusal := s.startWhenRoom(ctx, spec, command)
	if refusal != nil {
		return refusal
	}
	started := time.Now()
	defer context.AfterFunc(ctx, s.stop)()
	if spec.Started != nil {
		spec.Started()
	}
	outcome, err := k.Wait(s.deliver)

	s.mu.Lock()
	stopped := s.stopped
	s.keeper = nil
	s.logs = new([2]keeper.Log)
	if err == nil {
		s.logs = &outcome.Logs
	}
	s.hasSurvivors = err != nil || outcome.Survivors > 0
	s.mu.Unlock()

	if s.hasSurvivors {
		k.Abandon(controlVariable + "=" + s.ControlFile())
		r.forgetKeeper()
		_ = r.ensureKeeper() // the next sandbox tries again, and reports
	} else {
		if stopped {
			k.Reset()
		}
		r.returnKeeper(k)
	}
	reserved := r.processes.release(s)
	switch {
	case err == nil:
		result := s.classifyExit(spec, command, outcome)
		r.processes.explainShortage(reserved, started, outcome, result)
		s.explainLandlock(&spec.Task, result)
		s.noteLackOfSpace(outcome, result)
		result.Started = started
		return result
	case stopped:
		return failure(Cancelled, cancelled)
	default:
		return failure(NodeFault, "the process that watched over the task was killed")
	}
}

// start hands the command to a keeper, passing over those that died while idle.
func (s *Sandbox) start(command *keeper.Command) (*keeper.Keeper, error) {
	r := s.runner
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return nil, context.Canceled
	}
	r.mu.Lock()
	spares := len(r.idle)
	r.mu.Unlock()
	for ; ; spares-- {
		k, err := r.takeKeeper()
		if err != nil {
			return nil, err
		}
		if err = k.Run(command); err == nil {
			s.keeper = k
			s.grace = command.Grace
			return k, nil
		}
		k.Close()
		r.forgetKeeper()
		if spares == 0 {
			return nil, err
		}
	}
}
