package node

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// task is one attempt on this pilot: staged, run and stored.
type task struct {
	site.Run
	pilot *pilot
	// ctx ends when the attempt is to stop. leaseCtx ends when only its logs are still of use: see resultUnwanted.
	ctx, leaseCtx    context.Context
	cancel, endLease context.CancelFunc
	outcome          api.Outcome
	// outOfSpace says that its processes failed for lack of disk space.
	outOfSpace bool
	slotFreed  bool
	began      time.Time
	// streams are its stdout and stderr files, as far as they are stored.
	streams []api.File
	// environment is the submitter's, if the task runs with it.
	environment []string
	wait        startWait

	mu      sync.Mutex
	stopped *site.Stop
	sandbox *runner.Sandbox // once its processes have started
	// folder holds its sandbox, for as long as that is there. overflow is set if it has filled the disk.
	folder   string
	overflow *overflow
	// suspensions counts the calls of suspend that no resume has undone. The node
	// owner's policy makes one, and so does the copying of a checkpoint.
	suspensions int
	// saved is its latest stored checkpoint.
	saved *api.Checkpoint
}

// startTask is called with the core locked.
func (p *pilot) startTask(run site.Run) {
	t := &task{Run: run, pilot: p, began: time.Now(), outcome: api.Outcome{Lease: run.Lease, End: api.Succeeded}}
	t.leaseCtx, t.endLease = context.WithCancel(p.ctx)
	t.ctx, t.cancel = context.WithCancel(t.leaseCtx)
	if p.suspended {
		t.suspensions = 1
	}
	p.runs[run.Lease] = t
	p.runOnReusedGoroutine(func() {
		defer t.endLease()
		err := t.run()
		t.recordError(err)
		p.event(func(now time.Time) {
			if isRefusedForGood(err) {
				p.heardFromQueue(now, err)
			}
			delete(p.runs, run.Lease)
			p.core.Finished(now, t.outcome)
		})
	})
}

// runOnReusedGoroutine runs do on a goroutine that has run a task before, if one is free.
// Growing a new one's stack is a noticeable part of what a short task costs.
func (p *pilot) runOnReusedGoroutine(do func()) {
	select {
	case p.idleGoroutines <- do:
	default:
		p.workers.Go(func() {
			for {
				do()
				select {
				case do = <-p.idleGoroutines:
				case <-p.ctx.Done():
					return
				}
			}
		})
	}
}

// stop ends the task early. The first reason given stands.
func (t *task) stop(stop site.Stop) {
	t.mu.Lock()
	if t.stopped == nil {
		t.stopped = &stop
	}
	t.mu.Unlock()
	if stop.Void {
		t.endLease()
	}
	t.cancel()
}

// suspend stops the task's processes until a matching resume.
func (t *task) suspend() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.suspensions++
	if t.sandbox != nil {
		_ = t.sandbox.Suspend() // it fails only if the processes have ended
	}
}

func (t *task) resume() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.suspensions--
	if t.sandbox != nil && t.suspensions == 0 {
		_ = t.sandbox.Resume() // it fails only if the processes have ended
	}
}

func (t *task) suspended() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.suspensions > 0
}

// setSandbox notes that the processes have started, and suspends them if that was asked for earlier.
func (t *task) setSandbox(sandbox *runner.Sandbox) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sandbox = sandbox
	if t.suspensions > 0 {
		_ = sandbox.Suspend() // it fails only if the processes have ended
	}
}

// freeSlot lets the next task start while this one, whose processes are gone, is not yet reported.
func (t *task) freeSlot() {
	if t.slotFreed {
		return
	}
	t.slotFreed = true
	t.pilot.event(func(now time.Time) {
		t.pilot.core.Exited(now, t.Lease)
	})
}

// recordEviction notes in the outcome that the task was stopped, and why.
func (t *task) recordEviction() {
	t.mu.Lock()
	defer t.mu.Unlock()
	o := &t.outcome
	o.End = api.Evicted
	o.Reason = "its pilot stopped it"
	o.Outputs = nil
	if t.stopped != nil {
		o.Reason = t.stopped.Reason
		o.Move = t.stopped.Move
	}
}

// recordError sets the outcome's end from the error that cut the attempt short, if any did.
func (t *task) recordError(err error) {
	o := &t.outcome
	switch {
	case err == nil:
		// The outcome stands as execute left it.
	case t.leaseCtx.Err() != nil || errors.Is(err, context.Canceled):
		t.recordEviction()
	case len(o.Missing) > 0:
		o.End = api.Returned
		o.Reason = err.Error()
	case isTaskFault(err):
		o.End = api.Failed
		o.Fault = api.TaskFault
		o.Reason = err.Error()
		o.Outputs = nil
	default:
		o.End = api.Lost
		o.Reason = err.Error()
		o.Outputs = nil
		t.pilot.log.Warn("could not run a task", "task", t.Task.ID, "cause", err)
	}
	t.recordOverflow()
	o.Reason = strings.ToValidUTF8(o.Reason[:min(len(o.Reason), api.MaxReasonBytes)], "?")
	if o.End == api.Evicted && t.resultUnwanted() {
		o.Outputs = t.streams
	}
	if o.End != api.Succeeded {
		o.Saved = t.saved
		o.Unreturned = nil
	}
}

// run takes the attempt from an empty sandbox to stored outputs.
func (t *task) run() (err error) {
	p := t.pilot
	if t.lacksFolder() {
		return nil
	}
	if err := t.fetchEnvironment(); err != nil {
		return t.checkSpace(err)
	}
	sandbox, err := t.newSandbox()
	if err != nil {
		return t.checkSpace(err)
	}
	t.setFolder(filepath.Dir(sandbox.ControlFile()))
	defer func() {
		err = t.checkSpace(err)
		t.noteCleared()
		defer t.noteCleared()
		defer t.setFolder("")
		if err := sandbox.Remove(); err != nil {
			p.log.Warn("could not remove a sandbox", "task", t.Task.ID, "cause", err)
		}
	}()
	if err := t.stage(sandbox); err != nil {
		return err
	}
	if err := t.recheck(); err != nil {
		return err
	}
	result := t.execute(sandbox)
	found, err := t.collect(sandbox)
	if err != nil {
		return err
	}
	if len(found)+len(result.Stdout)+len(result.Stderr) == 0 {
		return nil
	}
	// The next task may start meanwhile, unless storage has fallen behind. An evicted task keeps its
	// slot until it is reported, so that it can be leased again before another takes the slot.
	runsAgainFirst := t.outcome.End == api.Evicted && !t.resultUnwanted()
	if !runsAgainFirst && p.storing.enter() {
		defer p.storing.leave()
		t.freeSlot()
	}
	return t.store(found, &result)
}

// collect finds the files that go with the attempt's outcome. It fails a task that lacks an output.
func (t *task) collect(sandbox *runner.Sandbox) ([]runner.Found, error) {
	o := &t.outcome
	if t.resultUnwanted() {
		t.recordEviction()
		found, _ := sandbox.Outputs(t.Task) // the streams come even with an error
		return slices.DeleteFunc(found, func(f runner.Found) bool { return !t.isStream(f) }), nil
	}
	if o.End == api.Evicted || o.End == api.Lost {
		return nil, nil
	}
	var found []runner.Found
	err := t.pilot.cache.WithRoom(func() (err error) {
		found, err = sandbox.Outputs(t.Task)
		return err
	})
	if missing, ok := errors.AsType[*runner.OutputError](err); ok {
		o.End = api.Failed
		o.Reason = missing.Error()
		return found, nil
	}
	if errors.Is(err, fs.ErrPermission) || (t.Task.Dir != "" && errors.Is(err, fs.ErrNotExist)) {
		return found, taskError{err} // it has locked or removed its own files
	}
	o.Unreturned = sandbox.Unreturned()
	return found, err
}

// execute runs the task's processes, and settles its outcome but for its files.
func (t *task) execute(sandbox *runner.Sandbox) runner.Result {
	p := t.pilot
	adapt := &t.Task.Adapt
	spec := runner.Spec{
		Task: t.Task, Needs: t.Needs, Attempt: t.Attempt, Site: p.info.Site, Pilot: string(p.info.ID),
		Nodes: t.Nodes, Environment: t.environment, Started: func() { t.setSandbox(sandbox) },
	}
	if len(adapt.Checkpoint) > 0 {
		spec.Grace = attempt.CheckpointGrace
	}
	control := watchControl(t, sandbox)
	defer control.changes.Close()
	giveBack := t.equip(&spec)
	result := t.runProcesses(sandbox, spec)
	giveBack()
	control.finish()
	t.outOfSpace = result.OutOfSpace
	t.outcome.Suspended = control.suspended
	signalled := t.setOutcome(&result, control.migrating)

	o := &t.outcome
	if o.End != api.Succeeded {
		control.saving.Wait()
		control.act()
	}
	exit := attempt.Exit{
		Code: result.ExitCode, OverMemory: result.OverMemory, Cancelled: result.Fault == runner.Cancelled,
		Warned: result.Warned, PilotSignalled: signalled,
	}
	next := attempt.Conclude(adapt, t.Needs, exit, o)
	if next.Save {
		control.checkpoint(nil, next.NotBefore)
	}
	control.saving.Wait()
	if next.Restart || control.migrating {
		attempt.LimitRestarts(&t.Task, t.Attempt, t.saved, o)
	}
	if len(control.complaints) > 0 {
		result.Stderr = slices.Concat(result.Stderr, []byte(strings.Join(control.complaints, "")))
	}
	return result
}

// setOutcome settles how the attempt ended, and says whether a signal to the pilot decided that.
func (t *task) setOutcome(result *runner.Result, migrating bool) (signalled bool) {
	o := &t.outcome
	o.Reason = result.Reason
	o.CPUTime = result.CPUTime
	o.PeakMemoryBytes = result.PeakMemoryBytes
	o.Started = result.Started.UnixNano()
	o.Finished = result.Finished.UnixNano()
	if result.ExitCode >= 0 {
		o.ExitCode = &result.ExitCode
	}
	if migrating {
		t.stop(site.Stop{Move: true, Reason: "it asked to move"})
		t.recordEviction()
		return false
	}
	if result.Fault != runner.Cancelled {
		t.awaitSignal(result)
	}
	switch {
	case t.pilot.signals.toldToLeave():
		t.stop(site.Stop{Reason: "its pilot left: it was told to"})
		t.recordEviction()
		return true
	case t.wasEvicted(result):
		t.recordEviction()
	case t.warned(result) && !t.runsAgain(result):
		// The pilot stays, so this could repeat. The queue bounds how often a task is lost.
		o.End = api.Lost
		o.Fault = api.BatchSignal
		o.Reason = "its pilot got SIGUSR1, which may have cut it short too"
		return true
	case result.Fault == runner.NodeFault:
		o.End = api.Lost
		if result.Risk == runner.RiskEvident {
			o.Fault = api.BatchSignal
		}
	case result.Fault != runner.NoFault:
		o.End = api.Failed
	}
	return false
}

// wasEvicted says whether the task was stopped, and did not succeed before the stop reached it.
func (t *task) wasEvicted(result *runner.Result) bool {
	if t.ctx.Err() == nil {
		return false
	}
	if result.Fault != runner.NoFault || t.resultUnwanted() {
		return true
	}
	// A task that saves its work on a batch system's SIGTERM may exit with 0.
	return len(t.Task.Adapt.Checkpoint) > 0 && t.leaving()
}

// resultUnwanted says whether the lease was revoked, or the pilot is ending with no time left to store files.
func (t *task) resultUnwanted() bool { return t.leaseCtx.Err() != nil }

// leaving says whether the task was stopped because its pilot leaves.
func (t *task) leaving() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stopped != nil && !t.stopped.Move && !t.stopped.Void
}
