package e2e

import (
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// signalGap is how far a batch system's later signals lag behind the end of the task.
const signalGap = 50 * time.Millisecond

// preemptedJob writes half a result in its first attempt and a whole one in any other. The first
// attempt runs long enough for the longest delay of its report, and then lists its processes.
const preemptedJob = `outputs: [result]
run: |
  [ $GAGGLE_ATTEMPT = 1 ] || { echo whole > result; exit; }
  echo half > result
  sleep 0.2
  SETUP
  sh -c 'echo $$ $1 $2 > @family; exec sleep 600' child $$ $PPID BACKGROUND
  exit 0
`

func TestATaskSignalledAroundItsPilotRunsAgain(t *testing.T) {
	const trap = "TERM INT HUP USR1 USR2 XCPU"
	for _, c := range []struct {
		name, setup string
		signal      syscall.Signal
		// order lists who is signalled. A bar stands for the end of the task's shell and signalGap.
		order string
	}{
		{"handler exits with 0", "trap 'exit 0' " + trap, syscall.SIGTERM, "shell child | keeper pilot"},
		{"handler exits with 1", "trap 'exit 1' " + trap, syscall.SIGTERM, "shell child | pilot"},
		{"shell outlives its child", "", syscall.SIGTERM, "child | keeper pilot"},
		{"keeper first", "trap 'exit 0' " + trap, syscall.SIGTERM, "keeper shell child | pilot"},
		{"pilot first", "trap 'exit 0' " + trap, syscall.SIGTERM, "pilot shell child"},
		{"SIGINT", "trap 'exit 0' " + trap, syscall.SIGINT, "shell | pilot"},
		{"SIGHUP", "trap 'exit 0' " + trap, syscall.SIGHUP, "shell | pilot"},
		{"SIGXCPU", "trap 'exit 0' " + trap, syscall.SIGXCPU, "shell | pilot"},
		{"SIGUSR2", "", syscall.SIGUSR2, "shell | pilot"},
		{"SIGUSR1", "trap 'exit 0' " + trap, syscall.SIGUSR1, "shell | keeper pilot"},
		{"SIGUSR1 to the pilot first", "trap 'exit 1' " + trap, syscall.SIGUSR1, "pilot shell"},
		{"SIGKILL", "", syscall.SIGKILL, "shell | pilot"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			p := newPool(t, 1)
			// The master outlives the pilot under test, so that even a killed one is missed at once.
			p.addPilots(1, "east", "--attr", "Doomed=false")
			doomed := p.addPilots(1, "east", "--attr", "Doomed=true")[0]
			background := ""
			if c.setup != "" {
				background = "& wait" // a shell runs no trap while it waits for a command in the foreground
			}
			file := strings.NewReplacer("SETUP", c.setup, "BACKGROUND", background).Replace(preemptedJob)
			job := p.submit(p.expand(file + "requirements: Doomed\n"))
			p.untilLines("family", 1)
			family := strings.Fields(p.read("family"))
			pids := map[string]string{"child": family[0], "shell": family[1], "keeper": family[2], "pilot": strconv.Itoa(doomed.pid())}
			for who := range strings.FieldsSeq(c.order) {
				if who == "|" {
					untilDead(t, []string{pids["shell"]})
					time.Sleep(signalGap)
					continue
				}
				pid, err := strconv.Atoi(pids[who])
				must(t, err)
				_ = syscall.Kill(pid, c.signal) // it may have ended
			}
			if c.signal != syscall.SIGUSR1 {
				doomed.wait()
				p.addPilots(1, "east", "--attr", "Doomed=true")
			}
			p.finish(job)
			p.gaggle("get", text(job))
			p.wantFile("results/result", "whole\n")
		})
	}
}

func TestATaskThatSignalsItselfIsJudgedByItsStatus(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east", "--cpus", "4")
	job := p.submit(`steps:
  handled: {run: "trap 'exit 0' TERM; kill 0; sleep 600"}
  child: {run: "sleep 600 & kill $!; wait; exit 0"}
  tolerant: {run: "timeout 0.1 sleep 600 || true"}
  late: {run: "timeout 0.1 sleep 600"}
  group: {run: "kill 0"}
  warned: {run: "kill -USR1 0"}
`)
	p.untilEnded(job)
	p.wantStates(job, "dddfff")
	for _, task := range p.tasks(job) {
		if task.Attempts != 1 {
			t.Errorf("%s ran %d times: %+v", task.ID, task.Attempts, task.Earlier)
		}
	}
}

func TestADelayedReportHoldsNoSlot(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	pilot := p.addPilots(1, "east")[0]
	job := p.submit(p.expand("for: {i: 0..1}\nrun: trap exit TERM; echo $$ >> @began; sleep 0.2; [ $(wc -l < @began) = 1 ] || sleep 600"))
	// The second task starts in the only slot while the first can still be taken back.
	p.untilLines("began", 2)
	pilot.stop()
	for _, task := range p.tasks(job) {
		if task.End != api.Evicted {
			t.Errorf("%s ended as %+v", task.ID, task.Attempt)
		}
	}
}
