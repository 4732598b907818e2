package personal

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/taskqueue/factory"
)

// Down stops the pool's process on whichever host it runs, and cancels the pilots,
// also those of a process that was killed. The jobs stay in the folder.
func (p Pool) Down(ctx context.Context) error {
	if !p.Exists() {
		return fmt.Errorf("there is no pool in %s: if yours is elsewhere, name its folder with --dir", p.Dir)
	}
	ctx, cancel := p.withTimeout(ctx)
	defer cancel()
	seenAlive := false
	for {
		// A process that is just starting empties the file, so the request is repeated.
		if err := os.WriteFile(p.path(stopFile), []byte("stop\n"), 0o600); err != nil {
			return fmt.Errorf("cannot ask the pool to stop: %w", err)
		}
		lock, err := p.acquireQuietly(ctx, seenAlive)
		if err == nil {
			defer lock.Close()
			return p.cancelLeftPilots(ctx)
		}
		if _, inUse := errors.AsType[*folderlock.InUseError](err); !inUse {
			return err
		}
		seenAlive = true
		if backoff.Sleep(ctx, pollInterval/5) != nil {
			return context.Cause(ctx)
		}
	}
}

// acquireQuietly announces a wait only if the process was not just seen to live.
func (p Pool) acquireQuietly(ctx context.Context, seenAlive bool) (*folderlock.Lock, error) {
	if seenAlive {
		return folderlock.Acquire(ctx, p.Dir, nil)
	}
	return p.acquire(ctx)
}

func (p Pool) cancelLeftPilots(ctx context.Context) error {
	if !exists(p.path(appliedFile)) {
		return nil
	}
	options := p.factoryOptions()
	options.Log = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	if err := factory.Stop(ctx, options); err != nil {
		return fmt.Errorf("the pool has stopped, but %w: run `%s` again once the batch system answers", err, p.Command("down"))
	}
	return nil
}
