package personal

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/privatefile"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/taskqueue/factory"
)

// startTimeout bounds a start, a change of settings or a stop. Each may have to cancel pilots.
const startTimeout = 5 * time.Minute

// Configure checks and saves the settings that result from the wanted ones. It returns
// the status of a running pool once that has applied them, or nil if the pool must be started.
func (p Pool) Configure(ctx context.Context, wanted Settings) (*Status, error) {
	saved, err := readJSON[Settings](p.path(settingsFile))
	if err != nil && wanted.Backend == "" && wanted.FactoryFile == "" {
		return nil, fmt.Errorf("%w; name a back end to set the pool up anew, which keeps its jobs", err)
	}
	settings, err := wanted.over(saved)
	if err != nil {
		return nil, err
	}
	if settings.Backend == "" && settings.FactoryFile == "" {
		settings.Backend = p.detect(ctx)
	}
	if err := settings.render(); err != nil {
		return nil, err
	}
	if err := p.create(); err != nil {
		return nil, err
	}
	changed := !settings.equal(saved)
	if changed {
		if err := p.check(ctx, settings); err != nil {
			return nil, err
		}
	}
	status, err := p.running(ctx)
	if err != nil {
		return nil, err
	}
	if status != nil && needsAnotherPort(*status, settings) {
		p.Say("The pool must listen elsewhere, so it starts again.")
		if err := p.Down(ctx); err != nil {
			return nil, err
		}
		status = nil
	}
	if status == nil && wanted.Port > 0 {
		// A port that is taken must not be saved, or every later start would fail too.
		opened, err := openPort(settings, 0)
		if err != nil {
			return nil, err
		}
		opened.Close()
	}
	if err := writeJSON(p.path(settingsFile), settings); err != nil {
		return nil, err
	}
	if changed && saved.Factory != "" {
		p.Say("These settings are replaced: " + saved.String())
	}
	if status == nil {
		return nil, nil
	}
	return p.awaitStatus(ctx, func(now Status) bool { return now.Settings.equal(settings) })
}

func needsAnotherPort(status Status, settings Settings) bool {
	return status.Settings.Networked != settings.Networked || (settings.Port > 0 && settings.Port != status.Port)
}

// check asks the batch systems whether they would take pilots of these settings.
func (p Pool) check(ctx context.Context, settings Settings) error {
	file, err := privatefile.WriteTemporary(p.Dir, []byte(settings.Factory))
	if err != nil {
		return err
	}
	defer os.Remove(file)
	options := p.factoryOptions()
	options.File = file
	warnings, err := factory.Check(ctx, options)
	for _, warning := range warnings {
		p.Warn(warning)
	}
	if err == nil || ctx.Err() != nil {
		return context.Cause(ctx)
	}
	// The user never saw the file, so a place in it would not help.
	place := regexp.MustCompile(`^` + regexp.QuoteMeta(file) + `[:0-9]* `)
	return fmt.Errorf("%s\nNothing was changed. Correct the settings, and run `gaggle up` again", place.ReplaceAllString(err.Error(), ""))
}

// running returns the status of the process that holds the folder, or nil if none does.
func (p Pool) running(ctx context.Context) (*Status, error) {
	holder, held, err := p.holder(ctx)
	if err != nil || !held {
		return nil, err
	}
	return p.awaitStatus(ctx, func(now Status) bool { return now.Host == holder.Host && now.PID == holder.PID })
}

// holder finds out for sure whether a process holds the folder.
func (p Pool) holder(ctx context.Context) (holder folderlock.Holder, held bool, err error) {
	holder, state, err := folderlock.Inspect(p.Dir)
	if err != nil || state != folderlock.Unsure {
		return holder, state == folderlock.Held, err
	}
	if p.answers(ctx) {
		return holder, true, nil
	}
	lock, err := p.acquire(ctx)
	if _, inUse := errors.AsType[*folderlock.InUseError](err); inUse {
		return holder, true, nil
	} else if err == nil {
		lock.Close()
	}
	return holder, false, err
}

// awaitStatus waits until the pool's process has written a status that fits. It returns nil if the process ends first.
func (p Pool) awaitStatus(ctx context.Context, fits func(Status) bool) (*Status, error) {
	ctx, cancel := p.withTimeout(ctx)
	defer cancel()
	for {
		status, err := readJSON[Status](p.path(statusFile))
		if err == nil && fits(status) {
			return &status, nil
		}
		_, state, err := folderlock.Inspect(p.Dir)
		if err != nil || state == folderlock.Free || state == folderlock.Abandoned {
			return nil, err
		}
		if backoff.Sleep(ctx, pollInterval/5) != nil {
			return nil, context.Cause(ctx)
		}
	}
}

func (p Pool) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	cause := fmt.Errorf("the pool's process has not responded in %s: see %s", startTimeout, p.LogPath())
	return context.WithTimeoutCause(ctx, startTimeout, cause)
}

// Detach starts this program with args, under which it must call Serve, in a session
// of its own. It returns once the pool takes jobs.
func (p Pool) Detach(ctx context.Context, args ...string) (*Status, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	log, err := os.OpenFile(p.LogPath(), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	logStart, err := log.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(program, args...)
	cmd.Dir = p.Dir
	cmd.Stdout = log
	cmd.Stderr = log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	ctx, cancel := p.withTimeout(ctx)
	defer cancel()
	host, _ := os.Hostname()
	for {
		status, err := readJSON[Status](p.path(statusFile))
		if err == nil && status.Host == host && status.PID == cmd.Process.Pid {
			return &status, nil
		}
		select {
		case how := <-ended:
			// Another `gaggle up` may have been quicker.
			if status, _ := p.running(ctx); status != nil {
				return status, nil
			}
			return nil, fmt.Errorf("the pool did not start: %s\nIts log is %s", lastWords(log, logStart, how), p.LogPath())
		case <-ctx.Done():
			_ = cmd.Process.Signal(syscall.SIGTERM) // it may just have ended
			return nil, context.Cause(ctx)
		case <-time.After(pollInterval / 10):
		}
	}
}

// lastWords returns the error that a process printed to its log, or else how it ended.
func lastWords(log *os.File, start int64, how error) string {
	text, _ := io.ReadAll(io.NewSectionReader(log, start, maxLogBytes))
	if _, message, found := strings.Cut("\n"+string(text), "\ngaggle: "); found {
		return strings.TrimSpace(message)
	}
	return fmt.Sprintf("its process ended (%v)", how)
}
