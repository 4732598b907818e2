package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func init() { commands = append(commands, snakemakeCommand) }

// maxJobScriptBytes leaves room for the names of very many input files.
const maxJobScriptBytes = 64 << 20

func snakemakeCommand() *cobra.Command {
	cmd := parent("snakemake", "Be the submit, status and cancel commands of Snakemake's cluster mode", snakemakeSubmit(),
		&cobra.Command{Use: "status JOB", Short: "Print running, success or failed", Args: argCount(1, 1), RunE: withQueue(snakemakeStatus)},
		&cobra.Command{Use: "cancel JOB...", Short: "Cancel jobs", Args: argCount(1, math.MaxInt), RunE: withQueue(snakemakeCancel)})
	cmd.GroupID = groupJobs
	return cmd
}

func snakemakeSubmit() *cobra.Command {
	cmd := &cobra.Command{
		Use: "submit SCRIPT", Args: argCount(1, 1),
		Short: "Queue a job script to run in this folder, which the pilots must share, and print the job's id",
	}
	sites := cmd.Flags().StringSlice("site", nil, "the `SITES` that share the folder (default: any)")
	env := cmd.Flags().StringSlice("env", nil, "pass on these `VARIABLES` too, besides PATH and HOME")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		job, err := snakemakeJob(args[0])
		if err != nil {
			return err
		}
		step := &job.Steps[0]
		step.Sites = *sites
		step.Env = map[string]string{}
		for _, name := range append(*env, "PATH", "HOME") {
			if value, ok := os.LookupEnv(name); ok {
				step.Env[name] = value
			}
		}
		submitted, err := queue.Submit(ctx, api.Submission{Job: job})
		if err != nil {
			return err
		}
		fmt.Println(submitted.ID)
		// A factory may be about to start pilots, and Snakemake would repeat that warning for each job.
		if pilots, err := queue.Pilots(ctx); err == nil && len(pilots) > 0 {
			me, _ := queue.Whoami(ctx)
			warnOfUnmatched(&job, me.User, pilots)
		}
		return nil
	})
	return cmd
}

// snakemakeProperties is what a job script says of itself, in a comment.
type snakemakeProperties struct {
	Rule      string                     `json:"rule"`
	Threads   int                        `json:"threads"`
	Resources map[string]json.RawMessage `json:"resources"`
}

// amount returns a resource in some unit. One that is no number, such as "<TBD>", counts as not given.
func (p *snakemakeProperties) amount(name string, unit int64) int64 {
	var n float64
	_ = json.Unmarshal(p.Resources[name], &n)
	return int64(min(max(n, 0)*float64(unit), 1<<62))
}

func snakemakeJob(script string) (job api.Job, err error) {
	if script, err = filepath.Abs(script); err != nil {
		return job, err
	}
	file, err := os.Open(script)
	if err != nil {
		return job, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxJobScriptBytes))
	if err != nil {
		return job, err
	}
	_, line, found := strings.Cut(string(text), "\n# properties = ")
	if !found {
		return job, fmt.Errorf("%s is no job script of Snakemake's: it lacks the line `# properties = {properties}`", script)
	}
	line, _, _ = strings.Cut(line, "\n")
	var p snakemakeProperties
	if err := json.Unmarshal([]byte(line), &p); err != nil {
		return job, fmt.Errorf("the properties in %s cannot be read: %w", script, err)
	}
	dir, err := os.Getwd()
	return api.Job{Name: "snakemake " + cmp.Or(p.Rule, "group"), Steps: []api.Step{{
		Name: "main", Args: []string{script}, Dir: dir,
		Needs: api.Needs{
			Cpus: p.Threads, GPUs: int(max(p.amount("gpu", 1), p.amount("gpus", 1), p.amount("nvidia_gpu", 1))),
			MemoryBytes: p.amount("mem_mb", 1<<20), DiskBytes: p.amount("disk_mb", 1<<20), Time: time.Duration(p.amount("runtime", int64(time.Minute))),
		},
	}}}, err
}

func isNotFound(err error) bool {
	refusal, ok := errors.AsType[*api.Error](err)
	return ok && refusal.Status == http.StatusNotFound
}

// snakemakeStatus fails only if asking again cannot help, since a failure ends the whole workflow.
func snakemakeStatus(ctx context.Context, queue *api.Client, args []string) error {
	id, err := parseJob(args[0])
	if err != nil {
		return err
	}
	job, err := queue.Job(ctx, id)
	switch {
	case errors.Is(err, api.ErrUnreachable):
		warn("%v; taking job %d to be running", err, id)
		fmt.Println("running")
	case isNotFound(err):
		warn("%v", err)
		fmt.Println("failed")
	case err != nil:
		return err
	case job.State == api.JobActive:
		fmt.Println("running")
	case job.State == api.JobDone:
		fmt.Println("success")
	default:
		describeFailures(ctx, os.Stderr, queue, job)
		fmt.Println("failed")
	}
	return nil
}

// snakemakeCancel is given every job of the workflow, ended ones too, and two seconds. So it takes the newest first.
func snakemakeCancel(ctx context.Context, queue *api.Client, args []string) error {
	var failures []error
	for i := len(args) - 1; i >= 0; i-- {
		id, err := parseJob(args[i])
		if err == nil {
			_, err = queue.Control(ctx, api.Control{Action: api.Cancel, Selection: api.Selection{Job: id}})
		}
		if errors.Is(err, api.ErrUnreachable) {
			return err
		} else if !isNotFound(err) {
			failures = append(failures, err)
		}
	}
	return errors.Join(failures...)
}
