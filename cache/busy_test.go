package cache

import (
	"context"
	"errors"
	"io"
	"net/http"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/internal/retryafter"
)

func TestReadsThatWaitForABusyServerLeaveTheirTurnsToOthers(t *testing.T) {
	c := openCache(t, Config{})
	var pauses retryafter.Pauses
	pauses.Note("busy", &http.Response{StatusCode: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"500"}}})
	ctx, cancel := context.WithCancel(t.Context())
	var asking, placing sync.WaitGroup
	for i := range pilotReads {
		w := newFile(10+i, 100).stored()
		asking.Add(1)
		asked := sync.OnceFunc(asking.Done)
		w.Storage = func(ctx context.Context, _ int64) (io.ReadCloser, error) {
			asked()
			return nil, pauses.Wait(ctx, "busy", time.Now().Add(time.Hour))
		}
		placing.Go(func() { _, _, _ = c.Place(ctx, w, "") })
	}
	asking.Wait()
	other := newFile(1, 100)
	limited, stop := context.WithTimeout(t.Context(), 2*time.Minute)
	defer stop()
	if _, _, err := c.Place(limited, other.stored(), filepath.Join(t.TempDir(), "input")); err != nil {
		t.Error(err)
	}
	cancel()
	placing.Wait()
}

func TestABusyServerIsNotWaitedForThreeTimes(t *testing.T) {
	w := newFile(1, 100).stored()
	tries := 0
	w.Storage = func(context.Context, int64) (io.ReadCloser, error) {
		tries++
		return nil, retryafter.ErrBusy
	}
	_, _, err := openCache(t, Config{}).Place(t.Context(), w, "")
	if !errors.Is(err, retryafter.ErrBusy) || tries != 1 {
		t.Errorf("got %v after %d tries", err, tries)
	}
}
