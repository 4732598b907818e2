package main

import (
	"bufio"
	"context"
	"fmt"
	"math"
	"os"
	"runtime/debug"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/sim"
)

func simCommand() *cobra.Command {
	var options sim.Options
	cmd := &cobra.Command{
		Use: "sim", Args: argCount(0, 0),
		Short: "Simulate a pool, with gaggle's own scheduling code and a virtual clock",
		Long: `Sim needs no queue and runs no task. The same flags always give the same run.
If an invariant is broken, it exits with status 1 and prints the command that replays the run.`,
		Example: `  gaggle sim --workflow merge --pilots 1500 --tasks 10000
  gaggle sim --workflow random --faults all --seed 7 --log
  gaggle sim --scenario campus.yaml --report campus.html`,
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Scheduler, "scheduler", "", "`NAME`: gaggle (default), or one of the baselines paper, centralized and pre-dht")
	flags.StringVar(&options.Workflow, "workflow", "", "`NAME`: chain (default), split, merge, independent, or random for a pool and jobs drawn from the seed")
	countFlag(cmd, &options.Pilots, math.MaxInt32, "pilots", "pilots at all sites together (default 100)")
	countFlag(cmd, &options.Tasks, math.MaxInt32, "tasks", "tasks (default 300)")
	countFlag(cmd, &options.Sites, math.MaxInt32, "sites", "sites (default 2)")
	flags.StringVar(&options.Scenario, "scenario", "", "take the sites and jobs from a YAML `FILE`")
	flags.Uint64Var(&options.Seed, "seed", 1, "the number `N` from which all chance is drawn")
	flags.StringVar(&options.Faults, "faults", "", "`KIND`: none (default), churn or all")
	report := flags.String("report", "", "also compare all schedulers at the paper's four sizes, in the page `FILE.html`")
	logged := flags.Bool("log", false, "print what the pilots and the faults do, to stderr")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if os.Getenv("GOGC") == "" {
			debug.SetGCPercent(200) // most of a large run's heap lives to its end
		}
		result, err := simulate(cmd.Context(), options, *logged)
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(result)
		} else {
			err = printSim(result)
		}
		if len(result.Violations) > 0 {
			return exitError{exitJobFailed, strings.Join(result.Violations, "\n") + "\nThis is a fault in gaggle. To replay it:\n  " + options.Command() + " --log"}
		}
		if err != nil || *report == "" {
			return err
		}
		return writeSimReport(cmd.Context(), *report, options, result)
	}
	return cmd
}

func simulate(ctx context.Context, options sim.Options, logged bool) (*sim.Result, error) {
	options.Warn = func(note string) { warn("%s", note) }
	if logged {
		log := bufio.NewWriter(os.Stderr)
		defer log.Flush()
		options.Log = func(line string) { fmt.Fprintln(log, printable(line)) }
	} else {
		meter := newSimMeter("")
		defer meter.end()
		options.Progress = meter.show
	}
	return sim.Run(ctx, options)
}

func writeSimReport(ctx context.Context, path string, options sim.Options, result *sim.Result) error {
	// A path that cannot be written is told before the long wait, and an interrupt leaves an earlier page as it is.
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	if err := file.Close(); err != nil {
		return err
	}
	meter := newSimMeter("report: ")
	options.Progress = meter.show
	page, err := sim.Report(ctx, options, result)
	meter.end()
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, page, 0o666); err != nil {
		return err
	}
	say("wrote %s", path)
	return nil
}

// simMeter shows progress once a run has proved long.
type simMeter struct {
	prefix string
	bar    *bar
	next   time.Time
}

func newSimMeter(prefix string) *simMeter {
	return &simMeter{prefix: prefix, next: time.Now().Add(2 * time.Second)}
}

func (m *simMeter) show(p sim.Progress) {
	if time.Now().Before(m.next) {
		return
	}
	description := m.prefix + p.Time.Round(time.Second).String() + " simulated"
	if !onTerminal() {
		say("%s, %d of %s done", description, p.Done, plural(p.Total, "task"))
		m.next = time.Now().Add(plainProgressEvery)
		return
	}
	if m.bar == nil {
		m.bar = newBar(count64, nil)
	}
	m.bar.show(description, int64(p.Done), int64(p.Total))
	m.next = time.Now().Add(100 * time.Millisecond)
}

func (m *simMeter) end() {
	if m.bar != nil {
		statusLine.Clear()
	}
}

func printSim(r *sim.Result) error {
	seconds := func(s float64) string { return brief(time.Duration(s * float64(time.Second))) }
	t := newTable("tasks", fmt.Sprintf("%d done, %d failed, in %s", r.TasksDone, r.TasksFailed, plural(r.Starts, "attempt")))
	t.row("makespan", seconds(r.Makespan))
	t.row("delay between tasks", fmt.Sprintf("mean %.3f s, median %.3f s, p99 %.3f s", r.Delay.Mean, r.Delay.P50, r.Delay.P99))
	t.row("requests to the queue", fmt.Sprintf("%d, or %.2f a task", r.QueueRequests, float64(r.QueueRequests)/float64(max(1, r.TasksDone+r.TasksFailed))))
	if reads := r.Reads.Local + r.Reads.Peer + r.Reads.Storage; reads > 0 {
		t.row("inputs", fmt.Sprintf("%d read: %.2f%% from a cache, %.2f%% from the local disk", reads, 100*r.CacheHit, 100*r.LocalHit))
	}
	t.row("idle core time", fmt.Sprintf("%.1f%%", 100*r.Idle))
	t.row("most children", count(r.MaxChildren))
	const mostSites = 12
	for _, s := range r.Sites[:min(len(r.Sites), mostSites)] {
		t.row("at "+s.Name, plural(s.Submissions, "pilot")+" submitted, "+plural(s.TasksDone, "task")+" done")
	}
	if more := len(r.Sites) - mostSites; more > 0 {
		t.row("at "+plural(more, "more site"), "see --json")
	}
	t.row("violations", count(len(r.Violations)))
	t.row("trace hash", r.TraceHash)
	return t.flush()
}
