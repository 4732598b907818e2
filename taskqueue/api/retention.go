package api

import (
	"context"
	"net/http"
)

// Retention says how long the queue keeps a job that has ended.
type Retention struct {
	// Seconds is the time from a job's end to its purge. At zero, a job stays until someone purges it.
	Seconds int64 `json:"seconds"`
}

// Retention returns how long ended jobs are kept.
func (c *Client) Retention(ctx context.Context) (Retention, error) {
	return ask[Retention](ctx, c, http.MethodGet, "/v1/queue/retention")
}

// SetRetention changes how long ended jobs are kept, also those that have ended already.
func (c *Client) SetRetention(ctx context.Context, retention Retention) error {
	_, err := post[Changed](ctx, c, "/v1/queue/retention", retention)
	return err
}
