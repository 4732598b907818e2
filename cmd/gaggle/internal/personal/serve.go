package personal

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/privatefile"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/taskqueue"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/factory"
)

// maxLogBytes is the size at which the log is moved to a file of the same name with ".1".
const maxLogBytes = 8 << 20

// server is the pool's process.
type server struct {
	Pool
	log    *slog.Logger
	status Status
	// fail ends the process with a cause.
	fail context.CancelCauseFunc
	// stopFactory waits until the factory has stopped. It may be called again.
	stopFactory func()
}

// Serve runs the queue and the factory with the saved settings, and calls ready once
// the pool takes jobs. When ctx ends it leaves the pilots for the next run. When Down
// asks, it cancels them.
func (p Pool) Serve(ctx context.Context, log *slog.Logger, ready func(Status) error) error {
	lock, err := p.acquire(ctx)
	if err != nil {
		return err
	}
	defer lock.Close()
	running, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	defer context.AfterFunc(lock.Lost(), func() { fail(lock.Check()) })()
	s := &server{Pool: p, log: log, fail: fail, stopFactory: func() {}}
	err = s.run(running, ready)
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (p Pool) acquire(ctx context.Context) (*folderlock.Lock, error) {
	lock, err := folderlock.Acquire(ctx, p.Dir, func(last folderlock.Holder) {
		p.Say(fmt.Sprintf("Waiting up to %s to see whether %s still serves the pool.", folderlock.Lease, last))
	})
	if inUse, ok := errors.AsType[*folderlock.InUseError](err); ok {
		return nil, fmt.Errorf("the pool is already served, as %w: `%s` stops it", inUse, p.Command("down"))
	}
	return lock, err
}

func (s *server) run(ctx context.Context, ready func(Status) error) error {
	// The file stays in place, because NFS is slow to show that a missing file has come.
	if err := os.WriteFile(s.path(stopFile), nil, 0o600); err != nil {
		return err
	}
	settings, err := readJSON[Settings](s.path(settingsFile))
	if err != nil {
		return err
	}
	last, _ := readJSON[Status](s.path(statusFile)) // without it the pool takes a new port
	opened, err := openPort(settings, last.Port)
	if err != nil {
		return err
	}
	s.status = Status{PID: os.Getpid(), Port: opened.number, Addresses: opened.addresses(), Settings: last.Settings}
	s.status.Host, _ = os.Hostname()
	stopQueue, err := s.startQueue(ctx, opened)
	if err != nil {
		return err
	}
	defer stopQueue()
	defer func() { s.stopFactory() }()
	isKept := func(address string) bool { return slices.Contains(s.status.Addresses, address) }
	moved := last.Host != s.status.Host || !slices.ContainsFunc(last.Addresses, isKept)
	if last.Port > 0 && moved {
		s.cancelPilots(ctx, "they know only the pool's old address")
	}
	if err := s.apply(ctx, settings); err != nil {
		return err
	}
	if err := ready(s.status); err != nil {
		return err
	}
	return s.followRequests(ctx)
}

// startQueue returns once the queue answers. The queue outlives ctx, until stop is called.
func (s *server) startQueue(ctx context.Context, opened port) (stop func(), err error) {
	if !exists(s.path(adminFile)) {
		err = taskqueue.Init(s.Dir, s.status.Addresses[:1])
	}
	if err == nil {
		err = s.readdressTokens(s.status.Addresses)
	}
	var token api.Token
	if err == nil {
		token, err = api.LoadToken(s.path(adminFile))
	}
	if err != nil {
		return nil, errors.Join(err, opened.Close())
	}
	stop = s.background(context.WithoutCancel(ctx), func(ctx context.Context) error {
		return taskqueue.Serve(ctx, s.path(replicaDir), taskqueue.Options{Log: s.log, Listener: opened})
	})
	queue := api.NewClient(token)
	defer queue.Close()
	queue.Patience = startTimeout
	if _, err := queue.Queue(ctx); err != nil {
		stop()
		return nil, err
	}
	return stop, nil
}

// background runs a part of the pool until stop is called. If the part fails, the pool does.
func (s *server) background(ctx context.Context, part func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := part(ctx); err != nil && ctx.Err() == nil {
			s.fail(err)
		}
	}()
	return func() {
		cancel()
		<-ended
	}
}

// apply starts the factory anew with settings, and records that they are in force.
func (s *server) apply(ctx context.Context, settings Settings) error {
	s.stopFactory()
	if s.strandsPilots(settings) {
		s.cancelPilots(ctx, "the settings have changed")
	}
	if err := privatefile.Replace(s.path(appliedFile), []byte(settings.Factory)); err != nil {
		return err
	}
	options := s.factoryOptions()
	options.Log = s.log
	var err error
	if options.Token, err = api.LoadToken(s.path(pilotFile)); err != nil {
		return err
	}
	s.stopFactory = s.background(ctx, func(ctx context.Context) error { return factory.Run(ctx, options) })
	s.status.Settings = settings
	return writeJSON(s.path(statusFile), s.status)
}

// strandsPilots says whether new settings would leave pilots that the factory no longer
// finds, or a local pilot that keeps this machine from one of the new shape.
func (s *server) strandsPilots(settings Settings) bool {
	if settings.Factory == s.status.Settings.Factory {
		return false
	}
	before, _ := factory.Places(s.path(appliedFile)) // a new pool has no such file
	file, err := privatefile.WriteTemporary(s.Dir, []byte(settings.Factory))
	if err != nil {
		return false // apply fails to write too
	}
	defer os.Remove(file)
	after, _ := factory.Places(file) // `gaggle up` has checked it
	return slices.ContainsFunc(before, func(place factory.Place) bool {
		return place.Backend == localBackend || !slices.Contains(after, place)
	})
}

func (s *server) cancelPilots(ctx context.Context, reason string) {
	s.stopFactory()
	s.log.Info("cancelling the pilots", "reason", reason)
	options := s.factoryOptions()
	options.Log = s.log
	if err := factory.Stop(ctx, options); err != nil {
		s.log.Warn("could not cancel every pilot", "cause", err)
	}
}

// followRequests does what commands ask for in the folder, until one asks it to stop.
func (s *server) followRequests(ctx context.Context) error {
	for backoff.Sleep(ctx, pollInterval) == nil {
		// A file that cannot be read now is read again in the next round.
		if request, _ := os.ReadFile(s.path(stopFile)); len(request) > 0 {
			// The queue still runs, so the pilots hand their tasks back.
			s.cancelPilots(ctx, "the pool is going down")
			return nil
		}
		settings, _ := readJSON[Settings](s.path(settingsFile))
		if settings.Factory != "" && !settings.equal(s.status.Settings) {
			s.log.Info("applying new settings", "settings", settings.String())
			if err := s.apply(ctx, settings); err != nil {
				return err
			}
		}
		s.trimLog()
	}
	return context.Cause(ctx)
}

// trimLog copies and empties the log, which stays open as the process's standard error.
func (s *server) trimLog() {
	info, err := os.Stat(s.LogPath())
	if err != nil || info.Size() < maxLogBytes {
		return
	}
	if text, err := os.ReadFile(s.LogPath()); err == nil {
		_ = privatefile.Replace(s.LogPath()+".1", text) // on a full disk the old lines are lost
	}
	_ = os.Truncate(s.LogPath(), 0) // the next round tries again
}
