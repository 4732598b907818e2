package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// untilSays waits until a command's output matches a pattern.
func (p *pool) untilSays(pattern string, args ...string) {
	p.t.Helper()
	last := ""
	eventually(p.t, strings.Join(args, " ")+" says "+pattern, func() bool {
		if output := p.gaggle(args...); output != last {
			p.t.Log(output)
			last = output
		}
		return regexp.MustCompile(pattern).MatchString(last)
	})
}

// One job waits through each mistake in a factory file, and runs when the last is mended.
func TestUsersSeeWhySlurmGivesNoPilots(t *testing.T) {
	if !confined(t, "slurmctld", "slurmd", "munged", "sbatch") {
		return
	}
	slurm := startSlurm(t)
	p := newPool(t, 1)
	p.shell = p.with(slurm.env...)
	p.sh("scontrol update PartitionName=short MaxTime=30")
	start := func(keys string) *process {
		p.write("factory.yaml", "sites: [{name: campus, backend: slurm, max_pilots: 1, poll: 300ms, "+keys+"}]")
		return p.start("factory", "factory.yaml")
	}
	p.write("job.yaml", "run: "+p.gate("end"))
	waiter := p.start("submit", "--wait", "job.yaml")
	untilTold := func(text string) {
		t.Helper()
		eventually(t, "submit --wait says "+text, func() bool { return strings.Contains(waiter.log(), text) })
	}
	untilTold("no factory has reported")

	factory := start("args: [--partition=none]")
	p.untilSays("at campus, the last submission was refused: sbatch: .*Invalid partition", "why", "1")
	untilTold("Invalid partition")
	factory.stop()
	p.untilSays("the factory was stopped", "status", "1")

	factory = start("setup: source /no/venv/bin/activate")
	p.untilSays("its setup ended with exit status 1: .*/no/venv/bin/activate: No such file", "status", "1")
	factory.stop()

	factory = start("pilot: {walltime: 2h}")
	p.untilSays(`(?s)problem: batch job \d+ cannot start: PENDING \(PartitionTimeLimit\).*max_pilots is 1`, "sites")
	site := ask[[]api.SiteStatus](p.shell, "sites")[0]
	if site.QueuedPilots != 1 || site.Queued[0].BatchJob != p.sh(slurm.jobs) {
		t.Errorf("the site is %+v, and Slurm has the jobs %s", site, p.sh(slurm.jobs))
	}
	untilTold("PartitionTimeLimit")
	factory.stop()

	start("pilot: {walltime: 20m}")
	p.until(1, "the task runs", func(c api.Counts) bool { return c.Running == 1 })
	if got := p.livePilots()[0].BatchJob; got != p.sh(slurm.jobs) {
		t.Errorf("the pilot has the batch job %q, and Slurm has %q", got, p.sh(slurm.jobs))
	}
	p.untilSays(`(?s)"queued_pilots": 0,.*"problem": ""`, "sites", "--json")
	p.open("end")
	waiter.wait()
	t.Log(waiter.log())
	if strings.Count(waiter.log(), "no factory has reported") != 1 {
		t.Error("submit --wait has repeated itself")
	}
}
