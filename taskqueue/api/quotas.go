package api

import (
	"context"
	"net/http"
	"slices"
)

const (
	// DefaultQuota stands in the place of a user for all those who have no quota of their own.
	DefaultQuota = "default"
	// NoQuota stands in the place of a number of tasks or bytes that has no bound.
	NoQuota = -1
)

// Quota is what a user may keep in a pool, and what they do keep there.
type Quota struct {
	User string `json:"user"`
	// Tasks bounds the tasks that have not ended, and Bytes the files in the queue's own store. Either is -1 for no bound.
	Tasks int64 `json:"tasks"`
	Bytes int64 `json:"bytes"`

	QueuedTasks int64 `json:"queued_tasks"`
	StoredBytes int64 `json:"stored_bytes"`
	// MemoryBytes estimates what the user's jobs take of each replica's memory.
	MemoryBytes int64 `json:"memory_bytes"`
	// Problem says why some or all of the user's tasks do not start.
	Problem string `json:"problem,omitempty"`
}

// QuotaChange sets the quotas of a user, or with the user "default" those of all who have none of their own.
type QuotaChange struct {
	User string `json:"user"`
	// Reset first removes both quotas, so that the default holds.
	Reset bool `json:"reset,omitempty"`
	// Tasks and Bytes stay as they are if they are left out. Either is -1 for no bound.
	Tasks *int64 `json:"tasks,omitempty"`
	Bytes *int64 `json:"bytes,omitempty"`
}

// Quotas returns the caller's quota. For an admin it lists the default, and then every user's.
func (c *Client) Quotas(ctx context.Context) ([]Quota, error) {
	return ask[[]Quota](ctx, c, http.MethodGet, "/v1/quotas")
}

// SetQuota changes a user's quotas.
func (c *Client) SetQuota(ctx context.Context, change QuotaChange) error {
	_, err := post[Changed](ctx, c, "/v1/quotas", change)
	return err
}

// Discard has the queue delete those of an owner's uploaded files that no job refers to.
func (c *Client) Discard(ctx context.Context, owner string, cids []string) error {
	for batch := range slices.Chunk(cids, 10_000) {
		if _, err := post[Changed](ctx, c, filePath(owner, "discard"), batch); err != nil {
			return err
		}
	}
	return nil
}
