package storage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/awake"
	"github.com/gaggle-sched/gaggle/internal/retryafter"
)

var errStalled = errors.New("the transfer made no progress and was broken off")

// watchdog ends a context when progress does not come in time. A pause
// that the server has asked for does not count.
type watchdog struct {
	cancel context.CancelCauseFunc

	mu    sync.Mutex
	timer *awake.Timer
	// limit is how long progress may take. It is zero while none is expected.
	limit time.Duration
	// paused counts the transfer's requests that wait out a pause. The timer runs only while none does.
	paused int
}

func watch(ctx context.Context, limit time.Duration) (context.Context, *watchdog) {
	ctx, cancel := context.WithCancelCause(ctx)
	w := &watchdog{cancel: cancel, limit: limit, timer: awake.AfterFunc(limit, func() { cancel(errStalled) })}
	return retryafter.WithWaiter(ctx, func(wait func() error) error {
		w.change(func() { w.paused++ })
		defer w.change(func() { w.paused-- })
		return wait()
	}), w
}

// change applies a change, and starts the timer afresh if it is to run.
func (w *watchdog) change(apply func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	apply()
	if w.limit > 0 && w.paused == 0 {
		w.timer.Reset(w.limit)
	} else {
		w.timer.Stop()
	}
}

func (w *watchdog) expect(limit time.Duration) { w.change(func() { w.limit = limit }) }
func (w *watchdog) suspend()                   { w.expect(0) }

func (w *watchdog) end() {
	w.suspend()
	w.cancel(nil)
}

// explain says what failed. Once ctx has ended, its cause is the real one.
func explain(ctx context.Context, label string, err error) error {
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return fmt.Errorf("%s: %w", label, err)
}

// upload counts each read of a file's content as progress, and refuses content
// that is shorter than promised.
type upload struct {
	content  io.ReaderAt
	size     int64
	watchdog *watchdog
	stall    time.Duration
}

func (u *upload) ReadAt(p []byte, offset int64) (int, error) {
	n, err := u.content.ReadAt(p, offset)
	end := offset + int64(n)
	limit := u.stall
	if end == u.size {
		// Storage is silent while it flushes or assembles the file, which takes longer the larger that is.
		limit *= time.Duration(1 + u.size>>30)
	}
	u.watchdog.expect(limit)
	if errors.Is(err, io.EOF) && end < u.size {
		err = fmt.Errorf("the content ends before its %d bytes", u.size)
	}
	return n, err
}
