package graph

import (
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
