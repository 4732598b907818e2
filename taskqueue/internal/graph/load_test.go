package graph

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Today's rules stand for the stricter ones of a later gaggle.
func TestAStoredJobIsNotHeldAgainstTheRules(t *testing.T) {
	three := []api.Axis{{Vars: []string{"i"}, Range: &api.Range{Last: 2}}}
	for name, breakRule := range map[string]func(*api.Job, *api.Step){
		"job name":    func(j *api.Job, _ *api.Step) { j.Name = "two\nlines" },
		"step name":   func(_ *api.Job, s *api.Step) { s.Name = "a b" },
		"file":        func(j *api.Job, _ *api.Step) { j.Files = []api.File{{Name: "f", CID: "none"}} },
		"expression":  func(_ *api.Job, s *api.Step) { s.Requirements = "noSuchFunction(" },
		"number":      func(_ *api.Job, s *api.Step) { s.Retries = 2 * maxCount },
		"adapt":       func(_ *api.Job, s *api.Step) { s.Adapt.CheckpointExit = 300 },
		"script":      func(_ *api.Job, s *api.Step) { s.Shell = strings.Repeat("x", 3<<20) },
		"variable":    func(_ *api.Job, s *api.Step) { s.Env = map[string]string{"a-b": ""} },
		"same output": func(_ *api.Job, s *api.Step) { s.Outputs = []api.Output{{Name: "out"}} },
		"no input":    func(_ *api.Job, s *api.Step) { s.Inputs = []api.Input{{From: "absent"}} },
		"split":       func(_ *api.Job, s *api.Step) { s.Split = &api.Split{Target: -time.Second} },
	} {
		job := &api.Job{Steps: []api.Step{{Name: "main", Shell: "true", For: three}}}
		breakRule(job, &job.Steps[0])
		if _, err := Compile(job); err == nil {
			t.Errorf("%s: the job breaks no rule", name)
		}
		if g, err := Load(job); err != nil || g.Size() != 3 {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestALateTaskOfAStoredJobIsNotHeldAgainstTheRules(t *testing.T) {
	g, err := Load(&api.Job{Steps: []api.Step{{Name: "main", Shell: "true", Retries: 2 * maxCount, Split: &api.Split{Target: time.Second}}}})
	if err == nil {
		_, err = g.ChunkTask(0, 0, 0, 0, nil)
	}
	if err != nil {
		t.Error(err)
	}
}

func TestAShapeSparesOnlyAJobWithNoLinksTheWorkOnItsNames(t *testing.T) {
	many := []api.Axis{{Vars: []string{"i"}, Range: &api.Range{Last: 999}}}
	for input, linked := range map[string]bool{"script": false, "out$i": true} {
		job := &api.Job{Files: []api.File{{Name: "script", CID: api.CID([32]byte{})}}, Steps: []api.Step{
			{Name: "a", Shell: "true", For: many, Outputs: []api.Output{{Name: "out$i"}}},
			{Name: "b", Shell: "true", For: many, Inputs: []api.Input{{From: input}}, After: []string{"a"}},
		}}
		want, err := Load(job)
		if err != nil {
			t.Fatal(err)
		}
		var got *Graph
		allocations := testing.AllocsPerRun(1, func() { got, err = LoadShaped(job, want.Shape()) })
		if err != nil || !reflect.DeepEqual(got, want) || (allocations > 1000) != linked {
			t.Errorf("with the input %s, the graph differs or takes %v allocations (%v)", input, allocations, err)
		}
		if _, err := LoadShaped(job, want.Shape()+1); err == nil {
			t.Errorf("with the input %s, another shape is accepted", input)
		}
	}
}
