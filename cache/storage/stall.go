package storage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"
)

var errStalled = errors.New("the transfer made no progress and was broken off")

// watchdog ends a context when progress does not come in time.
type watchdog struct {
	timer  *time.Timer
	cancel context.CancelCauseFunc
}

func watch(ctx context.Context, limit time.Duration) (context.Context, *watchdog) {
	ctx, cancel := context.WithCancelCause(ctx)
	return ctx, &watchdog{time.AfterFunc(limit, func() { cancel(errStalled) }), cancel}
}

func (w *watchdog) expect(limit time.Duration) { w.timer.Reset(limit) }
func (w *watchdog) suspend()                   { w.timer.Stop() }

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
