package jobfile

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/sbatch"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// loadFile loads an sbatch script with the command line's settings, or a job file without them.
func (c Command) loadFile(opts Options) (*Loaded, error) {
	s, err := newSession(".", opts)
	if err != nil {
		return nil, err
	}
	// Load reports a file that cannot be read. Only it may read a pipe, which can be read once.
	var text string
	if isFile(c.File) && c.File != "/dev/stdin" {
		if data, err := source.ReadBytes(c.File); err == nil {
			text, _ = s.Decode(c.File, data)
		}
	}
	if sbatch.IsScript(text) {
		return c.loadScript(s, source.File{Name: c.File, Text: text})
	}
	loaded, err := Load(c.File, opts)
	switch {
	case err != nil && sbatch.HasDirectives(text):
		return nil, fmt.Errorf("%s:1: a script for sbatch must start with a line such as #!/bin/bash", c.File)
	case err != nil && strings.HasPrefix(text, "#!"):
		return nil, fmt.Errorf("%w\nif it is a script, give it an #SBATCH line, or run it as a command after --", err)
	}
	if misplaced := c.misplacedSetting(); misplaced != nil {
		return nil, misplaced
	}
	if err != nil {
		return nil, err
	}
	loaded.Job.Name = cmp.Or(c.Name, loaded.Job.Name)
	return loaded, nil
}

// misplacedSetting refuses what a job file must say for itself.
func (c Command) misplacedSetting() error {
	if len(c.Argv) > 0 {
		return fmt.Errorf("%s is not a script with #SBATCH lines, so it takes no arguments: put -- before a command", c.File)
	}
	for _, setting := range []struct {
		given     bool
		flag, key string
	}{
		{len(c.For) > 0, "for", "for"},
		{c.Array != "", "array", "for"},
		{c.Needs.Cpus != 0, "task-cpus", "cpus"},
		{c.Needs.MemoryBytes != 0, "memory", "memory"},
		{c.Needs.DiskBytes != 0, "disk", "disk"},
		{c.Needs.GPUs != 0, "gpus", "gpus"},
		{c.Needs.Nodes != 0, "nodes", "nodes"},
		{c.Needs.Time != 0, "time", "time"},
		{c.Retries != 0, "retries", "retries"},
		{c.Priority != 0, "priority", "priority"},
		{len(c.Sites) > 0, "site", "sites"},
		{c.Container != "", "container", "container"},
		{len(c.Env) > 0, "env", "env"},
		{len(c.Inputs) > 0, "input", "inputs"},
		{len(c.Outputs) > 0, "keep", "outputs"},
		{c.Here, "here", "here"},
		{c.Sandbox, "sandbox", "here"},
	} {
		if setting.given {
			return fmt.Errorf("--%s goes with a command after --; in a job file, use the key `%s`", setting.flag, setting.key)
		}
	}
	return nil
}

func (c Command) loadScript(s *source.Session, file source.File) (*Loaded, error) {
	switch {
	case len(c.For) > 0:
		return nil, errors.New("--for goes with a command after --; for an sbatch script, use --array")
	case c.Sandbox || len(c.Inputs) > 0:
		return nil, errors.New("an sbatch script runs in this folder, as it does under Slurm: remove --sandbox and --input")
	}
	array, err := c.array()
	if err != nil {
		return nil, err
	}
	// The script's --export may take variables from the session, so these are looked up first.
	env, err := c.environment(s)
	if err != nil {
		return nil, err
	}
	d, err := sbatch.Overrides{Name: c.Name, Array: array, Needs: c.Needs, Args: c.Argv}.Parse(s, file)
	if err != nil {
		return nil, err
	}
	d.Job.Steps[0].Env = env
	c.applySettings(s, d)
	return finish(s, d)
}
