// Package localpool runs a private pool on this machine: a queue in this
// process, and pilots as child processes, all on loopback.
package localpool

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// stopTimeout is how long pilots have to leave before they are killed.
	stopTimeout = 10 * time.Second
	joinTimeout = 2 * time.Minute
	// maxRestarts bounds how often each pilot is started again after it has died.
	maxRestarts = 10
)

// Pool is a running private pool.
type Pool struct {
	// Queue is an admin's client.
	Queue *api.Client

	dir       string
	temporary bool
	tag       string // tells this run's pilots from any that an earlier run left in the state
	log       *slog.Logger

	stopQueue  context.CancelFunc
	queueEnded chan struct{}
	pilotsCtx  context.Context
	stopPilots context.CancelFunc
	pilots     sync.WaitGroup
	failed     chan error // holds the first error that broke the pool
}

// Open starts the queue, with its state in dir, or in a temporary folder if dir is empty.
func Open(ctx context.Context, dir string, log *slog.Logger) (_ *Pool, err error) {
	p := &Pool{dir: dir, temporary: dir == "", tag: "run-" + rand.Text(), log: log, queueEnded: make(chan struct{}), failed: make(chan error, 1)}
	if p.temporary {
		if p.dir, err = os.MkdirTemp("", "gaggle-run-"); err != nil {
			return nil, err
		}
	}
	queueCtx, stopQueue := context.WithCancel(context.WithoutCancel(ctx))
	p.stopQueue = stopQueue
	p.pilotsCtx, p.stopPilots = context.WithCancel(context.WithoutCancel(ctx))
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	listener, token, err := p.prepare()
	if err != nil {
		close(p.queueEnded)
		return nil, err
	}
	serving, failed := context.WithCancelCause(ctx)
	defer failed(nil)
	go func() {
		defer close(p.queueEnded)
		if err := taskqueue.Serve(queueCtx, filepath.Join(p.dir, "replica-0"), taskqueue.Options{Log: log, Listener: listener}); err != nil {
			failed(err)
			p.fail(err)
		}
	}()
	p.Queue = api.NewClient(token)
	if _, err := p.Queue.Queue(serving); err != nil {
		return nil, err
	}
	// Only now is it sure that no other run has the folder.
	if err := p.readdressTokens(token.Replicas); err != nil {
		return nil, err
	}
	return p, p.resignDeadMasters(ctx)
}

// resignDeadMasters resigns for the masters of a run that was killed. Their pilots died
// with it, which the queue would otherwise take half a minute to find out.
func (p *Pool) resignDeadMasters(ctx context.Context) error {
	sites, err := p.Queue.Sites(ctx)
	if err != nil || len(sites) == 0 {
		return err
	}
	token, err := api.LoadToken(p.tokenPath(api.RolePilot))
	if err != nil {
		return err
	}
	asPilot := api.NewClient(token)
	defer asPilot.Close()
	for _, site := range sites {
		resignation := &api.SyncRequest{Site: site.Name, Epoch: site.Epoch, Serial: math.MaxInt64, Report: api.Report{Resign: &api.Resign{}}}
		if _, err := asPilot.Sync(ctx, resignation); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pool) tokenPath(role api.Role) string { return filepath.Join(p.dir, string(role)+".token") }

// AdminTokenPath returns the file with which another process can use the pool.
func (p *Pool) AdminTokenPath() string { return p.tokenPath(api.RoleAdmin) }

// prepare opens the queue's port, and makes its folder unless an earlier run has.
func (p *Pool) prepare() (net.Listener, api.Token, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, api.Token{}, err
	}
	addresses := []string{listener.Addr().String()}
	if _, err = os.Stat(p.tokenPath(api.RoleAdmin)); errors.Is(err, os.ErrNotExist) {
		err = taskqueue.Init(p.dir, addresses)
	}
	var token api.Token
	if err == nil {
		token, err = api.LoadToken(p.tokenPath(api.RoleAdmin))
	}
	if err == nil && token.Personal {
		err = fmt.Errorf("%s holds a pool that `gaggle up` made, and not the state of a run: choose another folder", p.dir)
	}
	if err == nil && len(token.Replicas) > 1 {
		err = fmt.Errorf("%s holds a pool of several replicas, and not the state of a run", p.dir)
	}
	if err != nil {
		return nil, token, errors.Join(err, listener.Close())
	}
	token.Replicas = addresses
	return listener, token, nil
}

// readdressTokens points the token files at this run's port.
func (p *Pool) readdressTokens(addresses []string) error {
	for _, role := range []api.Role{api.RoleAdmin, api.RolePilot} {
		path := p.tokenPath(role)
		token, err := api.LoadToken(path)
		if err != nil {
			return err
		}
		if token.Replicas[0] == addresses[0] {
			continue
		}
		token.Replicas = addresses
		if err := errors.Join(os.WriteFile(path+".new", token.File(), 0o600), os.Rename(path+".new", path)); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pool) fail(err error) {
	select {
	case p.failed <- err:
	default:
	}
}

// Err returns what has broken the pool, if anything has.
func (p *Pool) Err() error {
	select {
	case err := <-p.failed:
		p.fail(err)
		return err
	default:
		return nil
	}
}

// Wait returns what has broken the pool, or nil once the context ends.
func (p *Pool) Wait(ctx context.Context) error {
	select {
	case err := <-p.failed:
		p.fail(err)
		return err
	case <-ctx.Done():
		return nil
	}
}

// Start starts pilots and returns when all have joined.
func (p *Pool) Start(ctx context.Context, shape Shape) ([]api.PilotStatus, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	env := append([]string{"GAGGLE_LOG=warn"}, os.Environ()...)
	if shape.NoContainers {
		env = append(env, "GAGGLE_CONTAINERS=none")
	}
	for i := range shape.Pilots {
		args := []string{
			"pilot", "--token", p.tokenPath(api.RolePilot), "--tag", p.tag, "--dir", filepath.Join(p.dir, "pilots"),
			"--site", shape.Sites[i%len(shape.Sites)], "--cpus", strconv.Itoa(shape.Cpus),
		}
		if shape.MemoryBytes > 0 {
			args = append(args, "--memory", strconv.FormatInt(shape.MemoryBytes, 10)+"B")
		}
		if i > 0 {
			args = append(args, "--gpus", "0") // each GPU must have one owner
		}
		p.pilots.Go(func() { p.supervise(program, args, env) })
	}
	ctx, cancel := context.WithTimeoutCause(ctx, joinTimeout, errors.New("the pilots did not all join in time"))
	defer cancel()
	for pause := 2 * time.Millisecond; ; pause = min(pause*5/4, 100*time.Millisecond) {
		all, err := p.Queue.Pilots(ctx)
		if err = errors.Join(err, p.Err()); err != nil {
			return nil, err
		}
		var ours []api.PilotStatus
		for _, pilot := range all {
			if pilot.Tag == p.tag {
				ours = append(ours, pilot)
			}
		}
		if len(ours) >= shape.Pilots {
			return ours, nil
		}
		time.Sleep(pause)
	}
}

// supervise runs a pilot until the pool closes, and starts another if it is killed.
func (p *Pool) supervise(program string, args, env []string) {
	// The kernel sends Pdeathsig when the thread that forked ends, so this one must stay.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for restarts := 0; ; restarts++ {
		cmd := exec.CommandContext(p.pilotsCtx, program, args...)
		cmd.Env = env
		cmd.Stderr = os.Stderr
		// In a group of its own it misses a Ctrl-C, and is stopped in good order by Close.
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
		cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
		cmd.WaitDelay = stopTimeout
		err := cmd.Run()
		if p.pilotsCtx.Err() != nil {
			return
		}
		if cmd.ProcessState == nil || cmd.ProcessState.ExitCode() > 0 || restarts == maxRestarts {
			p.fail(fmt.Errorf("a pilot failed: %w", errors.Join(err, errors.New("see its message above"))))
			return
		}
		p.log.Warn("a pilot has ended; starting another", "how", cmd.ProcessState.String())
	}
}

// StopPilots has the pilots leave, and waits until their processes and their tasks' are gone.
func (p *Pool) StopPilots() {
	p.stopPilots()
	p.pilots.Wait()
}

// Close stops everything, and removes the state unless it was given a folder.
func (p *Pool) Close() {
	p.StopPilots()
	if p.Queue != nil {
		p.Queue.Close()
	}
	p.stopQueue()
	<-p.queueEnded
	if !p.temporary {
		// This removes only an empty folder. It is in use if the state turned out to be another run's.
		_ = os.Remove(filepath.Join(p.dir, "pilots"))
		return
	}
	if err := os.RemoveAll(p.dir); err != nil {
		p.log.Warn("could not clear up", "cause", err)
	}
}
