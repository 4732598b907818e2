package taskqueue

import (
	"maps"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	unservedFor  = 2 * time.Minute
	maxUnserved  = 10 * api.MaxUnserved
	maxStepBytes = 256
)

// unserved holds what factories have lately said of steps that they cannot get
// pilots for. It is not replicated: they say it again each round.
type unserved struct {
	mu    sync.Mutex
	steps map[api.Selection]unservedStep
}

type unservedStep struct {
	reason string
	token  string // the name of the one that it came with
	heard  time.Time
}

func (s *server) noteUnserved(c *call) error {
	steps, err := parse[[]api.Unserved](c, maxSmallBody)
	if err != nil {
		return err
	}
	u := &s.unserved
	noted := 0
	u.mu.Lock()
	if u.steps == nil {
		u.steps = map[api.Selection]unservedStep{}
	}
	maps.DeleteFunc(u.steps, func(_ api.Selection, step unservedStep) bool {
		withdrawn := len(steps) == 0 && step.token == c.grant.Name
		return withdrawn || time.Since(step.heard) > unservedFor
	})
	for _, step := range steps {
		if len(u.steps) < maxUnserved && len(step.Step) <= maxStepBytes && len(step.Reason) <= api.MaxReasonBytes {
			u.steps[api.Selection{Job: step.Job, Step: step.Step}] = unservedStep{step.Reason, c.grant.Name, time.Now()}
			noted++
		}
	}
	u.mu.Unlock()
	return reply(c, api.Changed{Count: noted})
}

// explain adds a factory's reason, which is the whole answer if the pool has no pilots.
func (u *unserved) explain(waits []api.Wait, hasPilots bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for i := range waits {
		wait := &waits[i]
		step, ok := u.steps[api.Selection{Job: wait.Task.Job, Step: wait.Task.Step}]
		if !ok || wait.Cause != api.CausePilot || time.Since(step.heard) > unservedFor {
			continue
		}
		wait.Unserved = step.reason
		if !hasPilots {
			wait.Cause = api.CauseResources
			wait.Detail = "the factory submits no pilot for it, as none of its sites offers enough: " + step.reason
		}
	}
}
