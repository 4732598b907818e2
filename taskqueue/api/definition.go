package api

import (
	"context"
	"net/http"
)

// Definition returns a job's name and steps as they were submitted, without the submitter's environment.
// For anyone but the job's owner, each value of Env is "(hidden)", and so are the variables that those are made from.
func (c *Client) Definition(ctx context.Context, id int64) (Job, error) {
	return ask[Job](ctx, c, http.MethodGet, jobPath(id)+"/definition")
}
