package factory

import (
	"slices"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

func TestAJobWithManyUnservedStepsLeavesRoomInTheReport(t *testing.T) {
	later := policy.Unserved{Job: 2}
	steps := append(slices.Repeat([]policy.Unserved{{Job: 1}}, 5*api.MaxUnserved), later)
	if reported := jobsInTurn(steps); len(reported) != api.MaxUnserved || !slices.Contains(reported, later) {
		t.Errorf("the report holds %v", reported)
	}
}
