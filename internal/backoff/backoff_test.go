package backoff

import (
	"context"
	"errors"
	"math"
	"testing"
	"time"
)

func TestTheDelayDoublesUpToItsLimit(t *testing.T) {
	for earlier, want := range map[int]time.Duration{-1: 3, 0: 3, 1: 6, 2: 12, 3: 20, math.MaxInt: 20} {
		if got := (Doubling{First: 3, Max: 20}).Delay(earlier); got != want {
			t.Errorf("after %d failures the delay is %d, want %d", earlier, got, want)
		}
	}
}

func TestSleepEndsWithItsContext(t *testing.T) {
	if err := Sleep(t.Context(), 0); err != nil {
		t.Error(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Sleep(ctx, time.Hour); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
