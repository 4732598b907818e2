// Package diagnose finds out why tasks do not run. The queue never evaluates a task
// against a pilot, so that part of the answer is worked out here, in the client.
package diagnose

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Why says what keeps the selected tasks from being done.
func Why(ctx context.Context, queue *api.Client, selection api.Selection) ([]api.Wait, error) {
	waits, err := queue.Why(ctx, selection)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(waits, func(w api.Wait) bool { return w.Cause == api.CausePilot }) {
		return waits, nil
	}
	pilots, err := queue.Pilots(ctx)
	if err != nil {
		return nil, err
	}
	sites, err := queue.Sites(ctx)
	if err != nil {
		return nil, err
	}
	for i := range waits {
		waits[i] = matcher.Explain(waits[i], pilots, sites, time.Now())
	}
	return waits, nil
}

// NeedsOtherPilots says whether a wait would last for as long as the pool's pilots stay the same.
func NeedsOtherPilots(wait api.Wait) bool {
	return wait.Cause == api.CauseResources || wait.Cause == api.CauseRequirements || wait.Cause == api.CauseNoPilots
}

// UnmatchedStep is a step that no live pilot can run.
type UnmatchedStep struct{ Name, Reason string }

// UnmatchedSteps stops after finding maxUnmatched, or after trying maxKinds kinds of step.
const (
	maxUnmatched = 5
	maxKinds     = 200
)

// UnmatchedSteps returns the first steps of a job that none of the pilots can run.
// Of steps with the same class and sites, it tries only the first.
func UnmatchedSteps(job *api.Job, owner string, pilots []api.PilotStatus, limits []api.Limit) (unmatched []UnmatchedStep) {
	tried := map[string]bool{}
	for i := range job.Steps {
		if len(unmatched) == maxUnmatched || len(tried) == maxKinds {
			break
		}
		step := &job.Steps[i]
		class := step.Class(owner)
		kind := fmt.Sprint(class, step.Sites)
		if tried[kind] {
			continue
		}
		tried[kind] = true
		if reason := applyLimits(&class, limits); reason != "" {
			unmatched = append(unmatched, UnmatchedStep{Name: step.Name, Reason: reason})
			continue
		}
		wait := matcher.Explain(api.Wait{Cause: api.CausePilot, Class: &class, Sites: step.Sites}, pilots, nil, time.Now())
		if NeedsOtherPilots(wait) {
			unmatched = append(unmatched, UnmatchedStep{Name: step.Name, Reason: wait.Detail})
		}
	}
	return unmatched
}

// applyLimits notes in a class which names the pool counts, as the queue does. It says which limit is too low for a task, if one is.
func applyLimits(class *api.Class, limits []api.Limit) (reason string) {
	for _, limit := range limits {
		amount, uses := class.Needs.Uses.Of(limit.Name)
		if uses {
			class.Limits = append(class.Limits, limit.Name)
		}
		if amount > limit.Limit {
			reason = fmt.Sprintf("it uses %s: %d, and the pool's limit is %d", limit.Name, amount, limit.Limit)
		}
	}
	return reason
}

// LimitsFor returns the pool's limits if a job uses anything, and they can be had.
func LimitsFor(ctx context.Context, queue *api.Client, job *api.Job) []api.Limit {
	if !slices.ContainsFunc(job.Steps, func(step api.Step) bool { return step.Needs.Uses != "" }) {
		return nil
	}
	limits, _ := queue.Limits(ctx) // they only serve a warning
	return limits
}
