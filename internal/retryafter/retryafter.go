// Package retryafter keeps a client away from an HTTP server for as long as that has
// asked, by status 429 or by 503 with Retry-After (RFC 6585 section 4, RFC 9110 section 10.2.3).
package retryafter

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

const (
	// Patience is the longest that requests wait for a server which serves none of them.
	// It is also the longest pause: after it the server is asked again, whatever it has said.
	Patience = 10 * time.Minute
	// minPause keeps a server that names next to no time from being asked without end.
	minPause = 100 * time.Millisecond
	// forgetAfter is how long after its pause a server counts as one that has never refused.
	forgetAfter = time.Minute
	maxServers  = 1024
	// maxAsked keeps a header's number from overflowing.
	maxAsked = 365 * 24 * time.Hour
)

// unstated spaces out the requests to a server that refuses them and names no time to come.
var unstated = backoff.Doubling{First: 500 * time.Millisecond, Max: 30 * time.Second}

// ErrBusy says that a request was not sent, because its server has asked for too long a pause.
var ErrBusy = errors.New("the server is busy")

// Pauses holds what servers have asked for. The zero value is ready, and safe for concurrent use.
type Pauses struct {
	mu      sync.Mutex
	servers map[string]pause
}

type pause struct {
	// No request is sent before until. The server asked for wanted, which may be later.
	until, wanted time.Time
	// since is when the server began to refuse all requests, and rounds counts its
	// pauses from then on. Both are zero once it has served a request.
	since  time.Time
	rounds int
	status int
}

// Note takes in a server's response, and says whether that asks for a pause.
func (p *Pauses) Note(server string, response *http.Response) (paused bool) {
	now := time.Now()
	asked, stated := parse(response.Header, now)
	status := response.StatusCode
	paused = status == http.StatusTooManyRequests || (status == http.StatusServiceUnavailable && stated)

	p.mu.Lock()
	defer p.mu.Unlock()
	last, known := p.servers[server]
	if !paused {
		// The request may have been sent before the pause began, so the pause stands.
		if known {
			last.since = time.Time{}
			last.rounds = 0
			p.servers[server] = last
		}
		return false
	}
	if !known {
		p.makeRoom(now)
	}
	p.servers[server] = last.extended(now, asked, status)
	return true
}

// extended returns the pause after one more refusal.
func (p pause) extended(now time.Time, asked time.Duration, status int) pause {
	if p.since.IsZero() || now.Sub(p.until) > forgetAfter {
		p.since = now
		p.rounds = 0
	}
	// Requests that were under way together make one round.
	if !now.Before(p.until) {
		p.rounds++
	}
	if asked <= 0 {
		asked = unstated.Delay(p.rounds - 1)
	}
	asked = max(asked, minPause)
	if until := now.Add(min(asked, Patience)); until.After(p.until) {
		p.until = until
		p.wanted = now.Add(asked)
		p.status = status
	}
	return p
}

// makeRoom keeps the map below its bound. The caller holds p.mu.
func (p *Pauses) makeRoom(now time.Time) {
	if p.servers == nil {
		p.servers = map[string]pause{}
	}
	maps.DeleteFunc(p.servers, func(_ string, old pause) bool { return now.Sub(old.until) > forgetAfter })
	for server := range p.servers {
		if len(p.servers) < maxServers {
			break
		}
		delete(p.servers, server)
	}
}

// parse reads Retry-After, which holds seconds or a date.
func parse(header http.Header, now time.Time) (asked time.Duration, stated bool) {
	text := strings.TrimSpace(header.Get("Retry-After"))
	// Some servers send a fraction.
	if seconds, err := strconv.ParseFloat(text, 64); err == nil && seconds >= 0 {
		return time.Duration(min(seconds, maxAsked.Seconds()) * float64(time.Second)), true
	}
	date, err := http.ParseTime(text)
	if err != nil {
		return 0, false
	}
	// The date is by the server's clock, which may differ from this one.
	if serverNow, err := http.ParseTime(header.Get("Date")); err == nil {
		now = serverNow
	}
	return min(date.Sub(now), maxAsked), true
}

// Wait returns once a server may be asked. It fails at once with ErrBusy if that will not be
// by giveUp or the context's deadline, or within Patience of when the server began to refuse.
func (p *Pauses) Wait(ctx context.Context, server string, giveUp time.Time) error {
	for {
		p.mu.Lock()
		current := p.servers[server]
		p.mu.Unlock()
		left := time.Until(current.until)
		if left <= 0 {
			return nil
		}
		if !current.isWorthWaiting(ctx, giveUp) {
			asked := max(time.Until(current.wanted).Round(time.Second), time.Second)
			return fmt.Errorf("%w, and asks for no request in the next %s (HTTP %d)", ErrBusy, asked, current.status)
		}
		// The jitter keeps all who wait from coming back at the same instant.
		jitter := rand.N(min(left/10, time.Second) + 1)
		if err := waiterOf(ctx)(func() error { return backoff.Sleep(ctx, left+jitter) }); err != nil {
			return err
		}
	}
}

func (p pause) isWorthWaiting(ctx context.Context, giveUp time.Time) bool {
	if deadline, ok := ctx.Deadline(); ok && p.wanted.After(deadline) {
		return false
	}
	if !p.since.IsZero() && p.wanted.Sub(p.since) > Patience {
		return false
	}
	return !p.wanted.After(giveUp)
}

// Waiter runs wait. Around that it can stop a timer, or let go of something that others need.
type Waiter func(wait func() error) error

type waiterKey struct{}

// WithWaiter has each Wait under a context sleep inside a Waiter, and inside those of the context's parents.
func WithWaiter(ctx context.Context, waiter Waiter) context.Context {
	outer := waiterOf(ctx)
	return context.WithValue(ctx, waiterKey{}, Waiter(func(wait func() error) error {
		return waiter(func() error { return outer(wait) })
	}))
}

func waiterOf(ctx context.Context) Waiter {
	if waiter, ok := ctx.Value(waiterKey{}).(Waiter); ok {
		return waiter
	}
	return func(wait func() error) error { return wait() }
}
