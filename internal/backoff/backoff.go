// Package backoff spaces out the tries of something that keeps failing.
package backoff

import (
	"context"
	"time"
)

// Doubling is a delay that starts at First and doubles with each failure, up to Max.
// It is only arithmetic, so pure cores may use it.
type Doubling struct{ First, Max time.Duration }

// Delay returns the delay after so many earlier failures.
func (d Doubling) Delay(earlier int) time.Duration {
	delay := d.First
	for i := 0; i < earlier && 0 < delay && delay < d.Max; i++ {
		delay *= 2
	}
	return min(delay, d.Max)
}

// Sleep waits for a time, or returns the context's error if that ends first.
func Sleep(ctx context.Context, duration time.Duration) error {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-timer.C:
		return nil
	}
}
