package api

import (
	"context"
	"fmt"
	"strings"
)

// Call sends a request to any route, such as /v1/jobs/7?wait=30s, and returns the body of the answer. It finds
// the leader and repeats the request as the other methods do. It holds both bodies in memory, so it is not for large files.
func (c *Client) Call(ctx context.Context, method, path, contentType string, body []byte) ([]byte, error) {
	// Anything else would become part of the replica's address.
	if !strings.HasPrefix(path, "/") {
		return nil, fmt.Errorf("the path %q does not start with a slash", path)
	}
	r := request{method: method, path: path}
	if len(body) > 0 {
		r = withBytes(method, path, contentType, body)
	}
	return decoded(ctx, c, r, func(data []byte, out *[]byte) error {
		if len(data) == maxResponseBytes {
			return fmt.Errorf("the answer to %s takes %d MiB or more", path, maxResponseBytes>>20)
		}
		*out = data
		return nil
	})
}
