package batch

import (
	"context"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// reasonLife is how long a reason is reused. Each costs the batch system a trial of its scheduler.
const reasonLife = time.Minute

// askedReason is what a batch system said of one job.
type askedReason struct {
	id, text string
	asked    time.Time
}

// addReasons says why jobs do not run, where that takes a command for each job.
// A site's jobs are alike, so the first in each state stands for the rest.
func (t *Target) addReasons(ctx context.Context, entries []Entry) {
	if t.system.reason == nil {
		return
	}
	earlier := t.reasons
	t.reasons = map[policy.State]askedReason{}
	for i := range entries {
		e := &entries[i]
		if e.State != policy.Queued && e.State != policy.Stuck {
			continue
		}
		reason, known := t.reasons[e.State]
		if !known {
			reason = earlier[e.State]
			if reason.id != e.ID || time.Since(reason.asked) > reasonLife {
				output, _ := t.run(ctx, t.system.reason(*e)) // the list is right without a reason
				reason = askedReason{e.ID, lastLines(output, 2), time.Now()}
			}
			t.reasons[e.State] = reason
		}
		if reason.text != "" {
			e.Detail += " (" + reason.text + ")"
		}
	}
}
