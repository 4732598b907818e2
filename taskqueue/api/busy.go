package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// This file has a client keep to the pauses that the queue asks for.

const (
	// allReplicas stands for the server of a 429. That limits the caller, so another replica would not help.
	allReplicas = "*"
	// rateLimitPatience is how many times its Patience a call waits for a queue that is there, but limits its rate.
	rateLimitPatience = 6
)

// notePause takes in a replica's response.
func (c *Client) notePause(address string, response *http.Response) {
	if response.StatusCode == http.StatusServiceUnavailable {
		c.pauses.Note(address, response)
	} else {
		c.pauses.Note(allReplicas, response)
	}
}

// tryWhenAllowed makes one try. It waits out a rate limit, and passes over a replica that has asked for a pause.
func (c *Client) tryWhenAllowed(ctx context.Context, address, id string, r request, read func(*http.Response) error) (leader string, err error) {
	giveUp := time.Now().Add(rateLimitPatience * c.Patience)
	said := "it limits the rate of requests"
	for {
		if err := c.pauses.Wait(ctx, allReplicas, giveUp); err != nil {
			// Callers repeat a call at once after ErrUnreachable, since that takes time to come.
			_ = backoff.Sleep(ctx, min(c.Patience, time.Second))
			return "", fmt.Errorf("%w: %s: %w", ErrUnreachable, said, err)
		}
		if err := c.pauses.Wait(ctx, address, time.Now()); err != nil {
			return "", retryable{err}
		}
		leader, err = c.tryWithAccessToken(ctx, address, id, r, read)
		refusal, refused := errors.AsType[*Error](err)
		if !refused || refusal.Status != http.StatusTooManyRequests {
			return leader, err
		}
		said = refusal.Message
	}
}
