package keeper

import (
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/awake"
	"github.com/gaggle-sched/gaggle/internal/backoff"
)

const (
	// KillPatience bounds the wait for processes that SIGKILL does not end,
	// such as those stuck on a dead file server.
	KillPatience = 10 * time.Second
	// evictionLag is how much later than its command a keeper may get the
	// SIGTERM that a batch system sends to every process of a job.
	evictionLag     = 250 * time.Millisecond
	cleanupPatience = 10 * time.Second
	// maxPipeReads covers a pipe that was enlarged to the usual maximum of 1 MiB.
	maxPipeReads = 32
)

// run is one command under way.
type run struct {
	*server
	command *Command
	outcome Outcome
	meter   meter
	helper

	streams         [2]stream
	opened          []int
	pid             int
	pidfd           int  // -1 before Linux 5.3
	exited          bool // the first process has been reaped
	exitedAfterTerm bool // some process has exited, and not been killed, since SIGTERM
	signalled       bool // the keeper has had a signal to end

	started     time.Time // moved forward by every suspension
	suspendedAt time.Time // zero unless suspended
	killAt      time.Time // zero until SIGTERM has been sent
}

func (s *server) run(command *Command) *Outcome {
	select {
	case <-s.signals:
	default:
	}
	r := &run{server: s, command: command, pidfd: -1, helper: helper{reports: -1}, started: time.Now()}
	r.meter = newMeter(command, r.started)
	if r.start() {
		if childless := r.watch(); !childless {
			r.outcome.Warned = 0
			r.killAll()
		} else if !r.exitedAfterTerm {
			r.outcome.Warned = 0
		}
		r.drain()
		r.conclude()
	}
	for _, fd := range r.opened {
		_ = syscall.Close(fd)
	}
	return &r.outcome
}

// watch serves the command until it is time to kill whatever remains, and says if nothing does.
func (r *run) watch() (childless bool) {
	for !r.orphaned {
		began := time.Now()
		fds := [5]unix.PollFd{
			{Fd: int32(r.streams[0].read), Events: unix.POLLIN},
			{Fd: int32(r.streams[1].read), Events: unix.POLLIN},
			{Fd: socketFD, Events: unix.POLLIN},
			{Fd: int32(r.pidfd), Events: unix.POLLIN},
			{Fd: int32(r.reports), Events: unix.POLLIN},
		}
		if r.in.Buffered() > 0 {
			r.handleMessage()
			continue
		}
		wait := r.timeout(began)
		poll(fds[:], wait)
		r.read(fds[:2])
		r.leaveOut(awake.Suspended(wait, time.Since(began)))
		if fds[4].Revents != 0 {
			r.hearInit()
		}
		if r.reap() {
			return true
		}
		if fds[2].Revents != 0 {
			r.handleMessage()
		}
		switch now := time.Now(); {
		case !r.killAt.IsZero():
			// A shell dies of SIGTERM at once. Its children still get their grace.
			if !now.Before(r.killAt) {
				return false
			}
		case r.exited && r.awaitBatchSignal():
			r.fail(Signalled, nil)
			r.startGrace(nil) // the batch system has told the others too
		case r.exited:
			return false
		case r.suspendedAt.IsZero():
			r.enforce(now)
		}
	}
	return false
}

// leaveOut takes a time in which the batch system had the keeper suspended, and so the command too, off its clocks.
func (r *run) leaveOut(suspended time.Duration) {
	if r.suspendedAt.IsZero() {
		r.started = r.started.Add(suspended)
	}
	if !r.killAt.IsZero() {
		r.killAt = r.killAt.Add(suspended)
	}
}

// timeout says how long nothing needs doing, unless the command or the pilot acts.
func (r *run) timeout(now time.Time) time.Duration {
	wait := time.Second
	switch {
	case !r.killAt.IsZero():
		wait = min(r.killAt.Sub(now), awake.Step)
	case r.suspendedAt.IsZero():
		wait = r.meter.due().Sub(now)
		if r.command.Time > 0 {
			wait = min(wait, r.command.Time-now.Sub(r.started), awake.Step)
		}
	}
	if r.pidfd < 0 {
		// SIGCHLD interrupts the wait, unless it comes just before it.
		wait = min(wait, time.Millisecond+now.Sub(r.started)/8, 250*time.Millisecond)
	}
	return wait
}

func (r *run) enforce(now time.Time) {
	if r.command.Time > 0 && now.Sub(r.started) >= r.command.Time {
		r.terminate(OverTime, nil)
	} else if cause, used := r.meter.check(now); cause != Exited {
		r.outcome.UsedBytes = used
		r.terminate(cause, nil)
	}
}

// handleMessage handles one message from the pilot.
func (r *run) handleMessage() {
	kind, body, err := receive(r.in)
	switch {
	case err != nil:
		r.orphaned = true
	case kind == msgStop:
		r.terminate(Stopped, nil)
	case kind == msgKill:
		r.fail(OverProcesses, nil)
		r.killAt = time.Now()
		if !r.exited {
			_ = syscall.Kill(-r.pid, syscall.SIGKILL) // to list the processes first would take long among so many
		}
	case kind == msgSuspend && r.suspendedAt.IsZero() && r.killAt.IsZero():
		r.suspendedAt = time.Now()
		freeze()
	case kind == msgResume && !r.suspendedAt.IsZero():
		r.started = r.started.Add(time.Since(r.suspendedAt))
		r.suspendedAt = time.Time{}
		signalAll(descendants(nil), syscall.SIGCONT)
	case kind == msgTail:
		var request tailRequest
		request.fields(body)
		text := r.outcome.Logs[request.stream&1].From(request.offset)
		r.reply(msgText, text.fields)
	}
}

// terminate asks every process to end, and starts their grace.
func (r *run) terminate(cause Cause, err error) {
	r.fail(cause, err)
	if r.killAt.IsZero() {
		processes := descendants(nil)
		r.startGrace(processes)
		// A second SIGTERM would end whatever the first one's handler has started.
		if len(r.signals) == 0 {
			signalAll(processes, syscall.SIGTERM)
		}
		signalAll(processes, syscall.SIGCONT)
	}
}

// startGrace notes when the processes got SIGTERM, if any may act on it.
func (r *run) startGrace(processes []process) {
	r.killAt = time.Now().Add(r.command.Grace)
	var now unix.Timespec
	if unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) != nil {
		return
	}
	switch {
	case r.signalled || len(r.signals) > 0:
		r.outcome.Warned = now.Nano() - int64(evictionLag)
	case slices.ContainsFunc(processes, catchesTerm):
		r.outcome.Warned = now.Nano()
	}
}

// read takes one piece from each stream that poll found ready.
func (r *run) read(ready []unix.PollFd) {
	for i := range r.streams {
		s := &r.streams[i]
		if ready[i].Revents == 0 {
			continue
		}
		n, err := syscall.Read(s.read, r.buffer)
		if err != nil {
			continue
		}
		r.outcome.Logs[i].add(r.buffer[:n])
		if s.copy < 0 {
			continue
		}
		if err := writeAll(s.copy, r.buffer[:n]); err != nil {
			s.copy = -1
			r.terminate(CopyFailed, err)
		}
	}
}

// drain reads what the dead processes left in the pipes.
func (r *run) drain() {
	for range maxPipeReads {
		fds := [2]unix.PollFd{
			{Fd: int32(r.streams[0].read), Events: unix.POLLIN},
			{Fd: int32(r.streams[1].read), Events: unix.POLLIN},
		}
		if !poll(fds[:], 0) {
			break
		}
		r.read(fds[:])
	}
	r.outcome.Logs[0].trim()
	r.outcome.Logs[1].trim()
}

// reap collects the children that have ended, and says whether none is left.
func (r *run) reap() (childless bool) {
	for {
		var status syscall.WaitStatus
		var usage syscall.Rusage
		if !r.exited && r.initPID == 0 && time.Since(r.started) >= minInspected {
			if !hasEndedChild() {
				return false
			}
			r.outcome.Exposure = exposureOf(r.pid)
		}
		pid, err := syscall.Wait4(-1, &status, syscall.WNOHANG|syscall.WALL, &usage)
		if pid <= 0 {
			return err == syscall.ECHILD
		}
		r.outcome.CPU += time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
		r.meter.peakBytes = max(r.meter.peakBytes, int64(usage.Maxrss)<<10) //nolint:unconvert // 32 bits on some machines
		if pid == r.initPID {
			r.initEnded(status)
			continue
		}
		commandIsEnding := pid == r.pid || r.exited || !r.killAt.IsZero()
		if commandIsEnding && status.Exited() {
			r.exitedAfterTerm = true
		}
		if pid == r.pid && !r.exited {
			r.outcome.Status = status
			r.exited = true
			r.pidfd = -1
		}
	}
}

// killAll kills until the kernel says that the keeper has no child.
func (r *run) killAll() {
	deadline := time.Now().Add(KillPatience)
	pauses := backoff.Doubling{First: 200 * time.Microsecond, Max: 50 * time.Millisecond}
	for sweep := 0; !r.reap(); sweep++ {
		processes := r.spareInit(descendants(nil), sweep)
		if sweep == 0 {
			endSlurmSteps(processes)
		}
		signalAll(processes, syscall.SIGKILL)
		r.outcome.Threads = max(r.outcome.Threads, threadsOf(processes))
		if time.Now().After(deadline) {
			r.outcome.Survivors = int64(max(len(processes), 1))
			return
		}
		time.Sleep(pauses.Delay(sweep))
	}
}

// conclude completes the outcome of a command whose processes are gone.
func (r *run) conclude() {
	o := &r.outcome
	o.PeakBytes = r.meter.peakBytes
	if o.Cause == Exited && r.awaitBatchSignal() {
		o.Cause = Signalled
		if r.exitedAfterTerm {
			r.startGrace(nil)
		}
	}
	if o.Cause == Exited && r.command.DiskBytes > 0 {
		o.UsedBytes = diskUsage(r.command.DiskDir)
		if o.UsedBytes > r.command.DiskBytes {
			o.Cause = OverDisk
		}
	}
	if len(r.command.Cleanup) > 0 && (o.Cause != Exited || o.Status != 0) {
		r.cleanUp()
	}
}

// awaitBatchSignal says whether the keeper was signalled too. After a death by SIGTERM it waits a moment for that.
func (r *run) awaitBatchSignal() bool {
	if status := r.outcome.Status; status.Signal() != syscall.SIGTERM && status.ExitStatus() != 128+int(syscall.SIGTERM) {
		return len(r.signals) > 0
	}
	select {
	case <-r.signals:
		r.signalled = true
		return true
	case <-time.After(evictionLag):
		return false
	}
}

func (r *run) cleanUp() {
	null := uintptr(r.null)
	_, err := syscall.ForkExec(r.command.Cleanup[0], r.command.Cleanup, &syscall.ProcAttr{
		Env: r.command.Env, Files: []uintptr{null, null, null}, Sys: &syscall.SysProcAttr{Setpgid: true},
	})
	if err != nil {
		return
	}
	for deadline := time.Now().Add(cleanupPatience); !r.reap() && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	r.killAll()
}
