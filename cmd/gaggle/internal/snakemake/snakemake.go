// Package snakemake adapts the queue to Snakemake's cluster mode, in which each job script becomes a job of one task.
package snakemake

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxJobScriptBytes leaves room for the names of very many input files.
const maxJobScriptBytes = 64 << 20

// Job returns the job that runs a job script in the current folder, at one of the sites if any are given.
// The task gets this process's PATH and HOME, and the variables that env names.
func Job(script string, sites, env []string) (api.Job, error) {
	script, err := filepath.Abs(script)
	if err != nil {
		return api.Job{}, err
	}
	p, err := readProperties(script)
	if err != nil {
		return api.Job{}, err
	}
	dir, err := os.Getwd()
	if err != nil {
		return api.Job{}, err
	}
	argv, err := shareScript(script, dir)
	if err != nil {
		return api.Job{}, err
	}
	step := api.Step{Name: "main", Args: argv, Dir: dir, Sites: sites, Needs: p.needs(), Env: map[string]string{}}
	for _, name := range slices.Concat(env, []string{"PATH", "HOME"}) {
		if value, ok := os.LookupEnv(name); ok {
			step.Env[name] = value
		}
	}
	return api.Job{Name: "snakemake " + cmp.Or(p.Rule, "group"), Steps: []api.Step{step}}, nil
}

// properties is what a job script says of itself, in a comment.
type properties struct {
	Type      string                     `json:"type"`
	Input     []string                   `json:"input"`
	Rule      string                     `json:"rule"`
	Threads   int                        `json:"threads"`
	Resources map[string]json.RawMessage `json:"resources"`
	// command is the rest of the script.
	command string
}

// amount returns a resource in some unit. One that is no number, such as "<TBD>", counts as not given.
func (p *properties) amount(name string, unit int64) int64 {
	var n float64
	_ = json.Unmarshal(p.Resources[name], &n)
	return int64(min(max(n, 0)*float64(unit), 1<<62))
}

func (p *properties) needs() api.Needs {
	return api.Needs{
		Cpus:        p.Threads,
		GPUs:        int(max(p.amount("gpu", 1), p.amount("gpus", 1), p.amount("nvidia_gpu", 1))),
		MemoryBytes: p.declared("mem_mb"),
		DiskBytes:   p.declared("disk_mb"),
		Time:        time.Duration(p.amount("runtime", int64(time.Minute))),
	}
}

func readProperties(script string) (p properties, err error) {
	file, err := os.Open(script)
	if err != nil {
		return p, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxJobScriptBytes))
	if err != nil {
		return p, err
	}
	_, line, found := strings.Cut(string(text), "\n# properties = ")
	if !found {
		return p, fmt.Errorf("%s is no job script of Snakemake's: it lacks the line `# properties = {properties}`", script)
	}
	line, p.command, _ = strings.Cut(line, "\n")
	if err := json.Unmarshal([]byte(line), &p); err != nil {
		return p, fmt.Errorf("the properties in %s cannot be read: %w", script, err)
	}
	return p, nil
}

// Status is a job's state in the words that Snakemake reads.
type Status string

// Snakemake knows no other.
const (
	Running Status = "running"
	Success Status = "success"
	Failed  Status = "failed"
)

// StatusOf also returns what the queue says of the job, which is empty if it says nothing.
// It fails only if asking again cannot help, since a failure ends the whole workflow.
func StatusOf(ctx context.Context, queue *api.Client, id int64, warn func(string)) (Status, api.JobStatus, error) {
	job, err := queue.Job(ctx, id)
	switch {
	case errors.Is(err, api.ErrUnreachable):
		warn(fmt.Sprintf("%v; taking job %d to be running", err, id))
		return Running, job, nil
	case isNotFound(err):
		warn(err.Error())
		return Failed, job, nil
	case err != nil:
		return "", job, err
	case job.State == api.JobActive:
		return Running, job, nil
	case job.State == api.JobDone:
		return Success, job, nil
	}
	return Failed, job, nil
}

// Cancel cancels the jobs whose ids parse reads. A job that is gone is no error, and a bad id keeps no other job running.
// Snakemake names every job of the workflow, ended ones too, and allows two seconds. So Cancel takes the newest first.
func Cancel(ctx context.Context, queue *api.Client, ids []string, parse func(string) (int64, error)) error {
	var failures []error
	for _, text := range slices.Backward(ids) {
		id, err := parse(text)
		if err == nil {
			_, err = queue.Control(ctx, api.Control{Action: api.Cancel, Selection: api.Selection{Job: id}})
		}
		if errors.Is(err, api.ErrUnreachable) {
			return err
		}
		if err != nil && !isNotFound(err) {
			failures = append(failures, err)
		}
	}
	return errors.Join(failures...)
}

func isNotFound(err error) bool {
	refusal, ok := errors.AsType[*api.Error](err)
	return ok && refusal.Status == http.StatusNotFound
}
