package graph

import (
	"fmt"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Command is what tells a task from the others of its step. It costs far less than the whole task.
type Command struct {
	Vars map[string]string
	Argv []string
}

// Command returns the variables and arguments of a task of the graph.
func (g *Graph) Command(task int) Command {
	s := &g.steps[g.StepOf(task)]
	index := task - s.first
	return Command{Vars: s.values(index), Argv: s.expandArgs(s.args, index)}
}

// FileCommand is Command for the task that FileTask expands.
func (g *Graph) FileCommand(parent int, file string) Command {
	s := &g.steps[g.StepOf(parent)]
	values := s.values(parent - s.first)
	values[s.Each.Var] = file
	return s.lateCommand(values)
}

// ChunkCommand is Command for the task that ChunkTask expands.
func (g *Graph) ChunkCommand(parent int, first, last int64) Command {
	s := &g.steps[g.StepOf(parent)]
	values := s.values(parent - s.first)
	values[firstItem] = fmt.Sprintf("%0*d", s.Split.Over.Width, first)
	values[lastItem] = fmt.Sprintf("%0*d", s.Split.Over.Width, last)
	return s.lateCommand(values)
}

// Size counts the command's bytes, and a few more for each string.
func (c Command) Size() (size int) {
	const perString = 4
	for name, value := range c.Vars {
		size += len(name) + len(value) + 2*perString
	}
	for _, arg := range c.Argv {
		size += len(arg) + perString
	}
	return size
}

func (s *step) values(index int) map[string]string {
	values := make(map[string]string, len(s.vars))
	for _, v := range s.vars {
		values[v.name] = string(v.appendValue(nil, index))
	}
	return values
}

func (s *step) expandArgs(args []template, index int) []string {
	if s.Shell != "" {
		return []string{"/bin/sh", "-c", s.Shell}
	}
	argv := make([]string, len(args))
	for i := range args {
		argv[i] = args[i].expand(index)
	}
	return argv
}

// lateCommand leaves out arguments that are too long to run, for which the task fails.
func (s *step) lateCommand(values map[string]string) Command {
	vars := make(map[string]*variable, len(values))
	for name, value := range values {
		axis := &api.Axis{Rows: [][]string{{value}}}
		vars[name] = &variable{name: name, axis: axis, stride: 1, count: 1, longest: len(value)}
	}
	args := make([]template, len(s.Args))
	size := 0
	for i, arg := range s.Args {
		args[i] = parseTemplate(arg, vars)
		size += args[i].longest
	}
	if size > maxTaskText {
		return Command{Vars: values}
	}
	return Command{Vars: values, Argv: s.expandArgs(args, 0)}
}

// EnvVars returns the variables of a step's axes from which it makes values of its env.
// The readers of HTCondor and JDL files keep the values that differ between tasks in such variables.
func (g *Graph) EnvVars(step int) map[string]bool {
	names := map[string]bool{}
	for _, setting := range g.steps[step].env {
		for _, p := range setting.value.parts {
			names[p.then.name] = true
		}
	}
	return names
}
