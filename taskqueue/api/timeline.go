package api

import (
	"context"
	"net/http"
	"net/url"
)

// Timeline holds up to 1,000 of the latest attempts of a job or a pilot, in the order of their starts.
type Timeline struct {
	Attempts []TaskAttempt `json:"attempts"`
	// Partial says that there may be others.
	Partial bool `json:"partial,omitempty"`
}

// TaskAttempt is an attempt, with the task that it is of.
type TaskAttempt struct {
	Task TaskID `json:"task"`
	Attempt
}

// JobTimeline returns the attempts of a job's tasks.
func (c *Client) JobTimeline(ctx context.Context, id int64) (Timeline, error) {
	return ask[Timeline](ctx, c, http.MethodGet, jobPath(id)+"/timeline")
}

// PilotTimeline returns a pilot's attempts at the jobs that the caller may see. The pilot may have ended.
func (c *Client) PilotTimeline(ctx context.Context, id PilotID) (Timeline, error) {
	return ask[Timeline](ctx, c, http.MethodGet, "/v1/pilots/"+url.PathEscape(string(id))+"/timeline")
}
