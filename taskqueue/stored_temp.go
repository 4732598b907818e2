package taskqueue

import (
	"context"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// storedTempLife is the least time for which a job's stored temp files outlast it, and the time between two looks for such jobs.
const storedTempLife = 30 * time.Second

// dropStoredTemp lets go of the stored temp files of the jobs that have ended, for as long as this replica leads.
func (s *server) dropStoredTemp(ctx context.Context) {
	for backoff.Sleep(ctx, storedTempLife) == nil {
		var jobs []int64
		s.machine.read(func(st *state.State) { jobs = st.WithStoredTemp(time.Now().Add(-storedTempLife)) })
		for _, id := range jobs {
			release := s.files.ExcludeClaims()
			_, err := s.propose(ctx, &state.Command{DropTemp: &id})
			release()
			if err != nil {
				s.log.Debug("a job's stored temp files stay until the next try", "job", id, "cause", err)
			}
		}
	}
}
