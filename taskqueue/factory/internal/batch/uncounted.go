package batch

import (
	"context"
	"slices"
	"time"
)

// uncounted is what a cluster said that it keeps no count of, and so would grant to no job.
type uncounted struct {
	omit  []string
	why   string
	asked time.Time
}

// grantable returns the site without such requests.
func (t *Target) grantable(ctx context.Context) *Site {
	if t.system.uncounted != nil && time.Since(t.uncounted.asked) > reasonLife {
		omit, why := t.system.uncounted(ctx, t)
		t.uncounted = uncounted{omit, why, time.Now()}
	}
	site := *t.site
	site.Omit = slices.Concat(site.Omit, t.uncounted.omit)
	return &site
}

// Unasked says which request the last submission left out by itself and why, or returns "".
func (t *Target) Unasked() string { return t.uncounted.why }
