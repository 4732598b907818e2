package taskqueue

import (
	"context"
	"math"
	"net/http"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// The leader looks for jobs to purge ten times in a retention time, within these bounds.
const (
	minExpiryPause = time.Second
	maxExpiryPause = time.Minute
)

const maxRetainSeconds = math.MaxInt64 / int64(time.Second)

func (s *server) showRetention(c *call) error {
	return show(c, func(st *state.State) api.Retention { return api.Retention{Seconds: int64(st.RetainFor / time.Second)} })
}

func (s *server) setRetention(c *call) error {
	retention, err := parse[api.Retention](c, maxSmallBody)
	if err != nil {
		return err
	}
	if retention.Seconds < 0 || retention.Seconds > maxRetainSeconds {
		return refuse(http.StatusBadRequest, "seconds must lie between 1 and %d, or be 0 to keep jobs until they are purged", maxRetainSeconds)
	}
	return c.change(state.Command{Retention: new(time.Duration(retention.Seconds) * time.Second)})
}

// expireJobs purges the jobs whose retention time is over, for as long as this replica leads.
func (s *server) expireJobs(ctx context.Context) {
	var lastLook time.Time
	for backoff.Sleep(ctx, minExpiryPause) == nil {
		var retainFor time.Duration
		s.machine.read(func(st *state.State) { retainFor = st.RetainFor })
		if retainFor == 0 || time.Since(lastLook) < min(retainFor/10, maxExpiryPause) {
			continue
		}
		lastLook = time.Now()
		if err := s.expireAll(ctx); err != nil && ctx.Err() == nil {
			s.log.Warn("old jobs stay until the next try", "cause", err)
		}
	}
}

func (s *server) expireAll(ctx context.Context) error {
	var last int64
	for {
		var command *state.Command
		s.machine.read(func(st *state.State) { command = st.NextExpiry(time.Now(), last) })
		if command == nil {
			return nil
		}
		release := s.files.ExcludeClaims()
		result, err := s.propose(ctx, command)
		release()
		if err != nil {
			return err
		}
		jobs := command.Purges()
		last = jobs[len(jobs)-1]
		s.log.Info("purged jobs whose retention time is over", "jobs", result.Count, "kept_for_now", len(jobs)-result.Count, "from", jobs[0], "to", last)
	}
}
