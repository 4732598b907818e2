package sim

import (
	"context"

	"github.com/gaggle-sched/gaggle/sim/internal/baseline"
	"github.com/gaggle-sched/gaggle/sim/internal/report"
)

// paperSizes are those of the paper's experiments.
var paperSizes = []report.Size{{Pilots: 100, Tasks: 300}, {Pilots: 500, Tasks: 1500}, {Pilots: 1500, Tasks: 5000}, {Pilots: 1500, Tasks: 10_000}}

// Report returns a self-contained HTML page. It shows the result that Run gave
// for options, and then the paper's experiments, run now with the same seed.
func Report(ctx context.Context, options Options, result *Result) ([]byte, error) {
	return compare(ctx, options, result, paperSizes)
}

func compare(ctx context.Context, options Options, result *Result, sizes []report.Size) ([]byte, error) {
	page := report.Page{
		Command: options.Command(), Asked: result, Seed: options.Seed, Sizes: sizes,
		Schedulers: append([]string{ownScheduler}, baseline.Names...), Workflows: []string{"chain", "split", "merge"},
	}
	var before Progress
	for _, size := range sizes {
		before.Total += size.Tasks * len(page.Schedulers) * len(page.Workflows)
	}
	progress := func(p Progress) {
		if options.Progress != nil {
			options.Progress(Progress{Done: before.Done + p.Done, Total: before.Total, Time: before.Time + p.Time})
		}
	}
	for _, size := range sizes {
		for _, scheduler := range page.Schedulers {
			for _, workflow := range page.Workflows {
				one := Options{Scheduler: scheduler, Workflow: workflow, Pilots: size.Pilots, Tasks: size.Tasks, Seed: options.Seed, Progress: progress}
				r, err := Run(ctx, one)
				if err != nil {
					return nil, err
				}
				page.Runs = append(page.Runs, report.Run{Size: size, Scheduler: scheduler, Workflow: workflow, Command: one.Command(), Result: r})
				before.Done = before.Done + size.Tasks
				before.Time = before.Time + r.Timeline[len(r.Timeline)-1].At
			}
		}
	}
	return page.HTML()
}
