package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
)

// This file shows what a job and its tasks were asked to run. The values of a step's env may be
// secrets, so only the job's owner sees them, or the variables that they are made from.

// hidden takes the place of such a value.
const hidden = "(hidden)"

// hiddenVars returns the variables of a step whose values a user may not see.
func (st *step) hiddenVars(user string) map[string]bool {
	if user == st.job.Owner {
		return nil
	}
	return st.job.graph.EnvVars(st.index)
}

func (j *job) shownCommand(task int32, hiddenVars map[string]bool) (command graph.Command) {
	switch c := j.child(task); {
	case c == nil:
		command = j.graph.Command(int(task))
	case c.File != "":
		command = j.graph.FileCommand(int(c.Parent), c.File)
	default:
		command = j.graph.ChunkCommand(int(c.Parent), c.First, c.Last)
	}
	for name := range hiddenVars {
		command.Vars[name] = hidden
	}
	return command
}

// Definition returns a job's name and steps as a user may see them. The caller must not change them.
func (s *State) Definition(user string, id int64) (api.Job, error) {
	j, refused := s.findJob(id)
	if refused != nil {
		return api.Job{}, refused
	}
	shown := api.Job{Name: j.spec.Name, OutputDir: j.spec.OutputDir}
	for _, st := range j.steps {
		shown.Steps = append(shown.Steps, st.definition(user))
	}
	return shown, nil
}

// definition names each field that it shows, so that a new one stays private until it is added here.
func (st *step) definition(user string) api.Step {
	s := st.spec
	shown := api.Step{
		Name: s.Name, Shell: s.Shell, Args: s.Args, For: s.For, Each: s.Each, Split: s.Split, Env: s.Env,
		Inputs: s.Inputs, Outputs: s.Outputs, Collect: s.Collect, Stdin: s.Stdin, Stdout: s.Stdout, Stderr: s.Stderr,
		Dir: s.Dir, Container: s.Container, Here: s.Here, Setup: s.Setup, After: s.After,
		Needs: s.Needs, Requirements: s.Requirements, Rank: s.Rank, RequireGPUs: s.RequireGPUs, Attributes: s.Attributes, Sites: s.Sites,
		Priority: s.Priority, Retries: s.Retries, MaxRunning: s.MaxRunning, Group: s.Group, NotBefore: s.NotBefore, Adapt: s.Adapt,
	}
	if user == st.job.Owner {
		return shown
	}
	shown.Env = map[string]string{}
	for name := range s.Env {
		shown.Env[name] = hidden
	}
	hiddenVars := st.hiddenVars(user)
	shown.For = slices.Clone(s.For)
	for i, axis := range shown.For {
		if slices.ContainsFunc(axis.Vars, func(name string) bool { return hiddenVars[name] }) {
			shown.For[i] = api.Axis{Vars: axis.Vars, Rows: [][]string{slices.Repeat([]string{hidden}, len(axis.Vars))}}
		}
	}
	return shown
}
