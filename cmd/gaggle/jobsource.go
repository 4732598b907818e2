package main

import (
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
)

const (
	jobUsage = "FILE | [--for VAR=1..100]... -- COMMAND... | --lines FILE"
	jobHelp  = "FILE is a job file of any format, or a script with #SBATCH lines, which its arguments may follow."

	maxTaskCpus = 1 << 16
)

// jobSource reads a job from a command line: a file, a command after --, or --lines.
type jobSource struct{ jobfile.Command }

func (s *jobSource) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&s.For, "for", nil, "one task for each value: `VAR=1..100`, VAR=a,b,c or a table's file")
	textFlag(cmd, &s.Array, "array", "one task for each of these `INDEXES`, such as 1-200:5%20, with $GAGGLE_ARRAY_INDEX set")
	textFlag(cmd, &s.Lines, "lines", "one task for each line of `FILE`, run as a shell command; - is standard input")
	flags.StringVar(&s.Name, "name", "", "the job's `NAME`")
	countFlag(cmd, &s.Needs.Cpus, maxTaskCpus, "task-cpus", "cores of each task (default: 1)")
	sizeFlag(cmd, &s.Needs.MemoryBytes, "memory", "memory of each task, such as 2G")
	sizeFlag(cmd, &s.Needs.DiskBytes, "disk", "disk space of each task")
	flags.Func("gpus", "GPUs of each task: a whole number `N`, or a share of one such as 0.25", s.Needs.SetGPUs)
	countFlag(cmd, &s.Needs.Nodes, 10_000, "nodes", "whole pilots for each task, such as an MPI program")
	durationFlag(cmd, &s.Needs.Time, "time", "time limit of each task, such as 30m")
	numberFlag(cmd, &s.Retries, 0, 1_000_000, "retries", "how often a task that fails runs again")
	numberFlag(cmd, &s.Priority, math.MinInt32, math.MaxInt32, "priority", "among your own tasks, higher runs first")
	flags.StringArrayVar(&s.Sites, "site", nil, "run only at this `SITE`; repeat it for more")
	flags.StringVar(&s.Container, "container", "", "run in this Apptainer or Podman `IMAGE`")
	flags.StringArrayVar(&s.Env, "env", nil, "set `NAME[=VALUE]` for the tasks; without a value, to your own")
	flags.StringArrayVar(&s.Inputs, "input", nil, "send this file, folder or glob to the sandbox: a `PATH` or URL")
	flags.StringArrayVar(&s.Outputs, "keep", nil, "return this file, folder or glob: a `PATH` that each task makes")
	flags.BoolVar(&s.Here, "here", false, "run in this folder, with your environment (the default on a personal pool)")
	flags.BoolVar(&s.Sandbox, "sandbox", false, "run in a private folder that holds only the inputs (the default elsewhere)")
	cmd.DisableFlagsInUseLine = true
}

func (s *jobSource) load(cmd *cobra.Command, args []string, options jobfile.Options) (*jobfile.Loaded, error) {
	command := s.Command
	switch {
	case len(args) == 0 && s.Lines == "":
		return nil, fmt.Errorf("usage: %s", cmd.UseLine())
	case len(args) == 0 || cmd.ArgsLenAtDash() == 0:
		command.Argv = args
	default:
		command.File = args[0]
		command.Argv = args[1:]
	}
	loaded, err := command.Load(options)
	if err != nil {
		return nil, err
	}
	for _, warning := range loaded.Warnings {
		warn("%s", warning)
	}
	return loaded, nil
}
