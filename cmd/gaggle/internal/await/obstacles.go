package await

import (
	"cmp"
	"context"
	"regexp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/diagnose"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// The queue is asked why a job waits this often: while none of its tasks runs, and while some do.
	askWhileIdle    = 2 * time.Second
	askWhileRunning = 30 * time.Second
	// maxTold bounds the causes that are remembered, and maxObstacles the steps that are shown at once.
	maxTold      = 100
	maxObstacles = 4
)

// particulars are the ids, counts, plurals and times in which two accounts of one cause differ.
var particulars = regexp.MustCompile(`\d[\w.]*(, \d[\w.]*)*|\b(pilot|job)s?\b|\b(is|are)\b`)

// causeOf is the same for two waits that would tell a user the same.
func causeOf(wait api.Wait) string {
	return particulars.ReplaceAllString(cmp.Or(wait.Problem, wait.Detail), "")
}

// isObstacle says whether ready tasks wait for more than their turn.
func isObstacle(wait api.Wait) bool {
	barred := wait.Cause == api.CauseBan || wait.Cause == api.CausePaused || wait.Cause == api.CauseQuota
	return barred || wait.Problem != "" || diagnose.NeedsOtherPilots(wait)
}

// Obstacles returns the first few causes that keep a job's ready tasks from starting, with one wait for each.
func Obstacles(ctx context.Context, queue *api.Client, job api.JobStatus) ([]api.Wait, error) {
	if job.Tasks.Ready == 0 {
		return nil, nil
	}
	waits, err := diagnose.Why(ctx, queue, api.Selection{Job: job.ID})
	var obstacles []api.Wait
	for _, wait := range waits {
		known := slices.ContainsFunc(obstacles, func(other api.Wait) bool { return other.Detail == wait.Detail })
		if isObstacle(wait) && !known && len(obstacles) < maxObstacles {
			obstacles = append(obstacles, wait)
		}
	}
	return obstacles, err
}

// ObstacleWatch tells a waiting user of each obstacle once.
type ObstacleWatch struct {
	queue *api.Client
	tell  func(api.Wait)
	asked time.Time
	// told holds the causes since the job last had no obstacle. A factory that retries goes round the same few.
	told []string
}

// WatchObstacles returns a watch that keeps quiet at first, while pilots that start at once get their chance.
func WatchObstacles(queue *api.Client, tell func(api.Wait)) *ObstacleWatch {
	return &ObstacleWatch{queue: queue, tell: tell, asked: time.Now()}
}

// Check takes each new status of the job.
func (w *ObstacleWatch) Check(ctx context.Context, job api.JobStatus) {
	interval := askWhileIdle
	if job.Tasks.Running > 0 {
		interval = askWhileRunning
	}
	if time.Since(w.asked) < interval {
		return
	}
	obstacles, err := Obstacles(ctx, w.queue, job)
	w.asked = time.Now()
	if err == nil { // the wait itself reports a queue that is away
		w.tellNew(obstacles)
	}
}

func (w *ObstacleWatch) tellNew(obstacles []api.Wait) {
	if len(obstacles) == 0 {
		w.told = nil
	}
	for _, wait := range obstacles {
		if cause := causeOf(wait); !slices.Contains(w.told, cause) {
			w.told = append(w.told, cause)
			w.tell(wait)
		}
	}
	w.told = w.told[max(len(w.told)-maxTold, 0):]
}
