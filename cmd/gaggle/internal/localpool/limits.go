package localpool

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// SetLimits gives the pool as many of each thing that a job uses as one task needs. It has no admin who could know better.
func (p *Pool) SetLimits(ctx context.Context, job *api.Job, warn func(string)) error {
	most := map[string]int{}
	for i := range job.Steps {
		for name, amount := range job.Steps[i].Needs.Uses.All() {
			most[name] = max(most[name], amount)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(most)) {
		warn(fmt.Sprintf("the job uses %s, and this run takes its limit to be %d: for another, use `gaggle up` and `gaggle limit`", name, most[name]))
		if err := p.Queue.SetLimit(ctx, api.LimitChange{Name: name, Limit: most[name]}); err != nil {
			return err
		}
	}
	return nil
}
