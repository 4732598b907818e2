package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestCancellingATaskLeavesNoProcess(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(2, "east")
	job := p.submit(fmt.Sprintf("steps:\n  first:\n    for: {i: 1..2}\n    run: %s; wait\n  then: {after: [first], run: 'true'}", p.family("pids")))
	p.untilLines("pids", 6)
	p.gaggle("cancel", text(job)+"/first")
	untilDead(t, p.lines("pids"))
	p.fails(1, "cancelled", "wait", text(job))
	if status := p.status(job); status.State != api.JobCancelled || status.Tasks.Cancelled != 3 {
		t.Errorf("the job is %s with %+v", status.State, status.Tasks)
	}
	p.finish(p.submit("for: {i: 1..4}\nrun: 'true'"))
}

func TestATaskPastItsTimeLimitKeepsWhatItPrinted(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	job := p.submit("time: 3s\nrun: echo so far; echo and here >&2; sleep 600")
	p.fails(1, "passed its time limit of 3s", "wait", text(job))
	task := text(job) + "/main/0"
	if out, err := p.gaggle("logs", task), p.gaggle("logs", task, "--stderr"); out != "so far\n" || err != "and here\n" {
		t.Errorf("the logs are %q and %q", out, err)
	}
}

func TestAFloodOfOutputKeepsItsHeadAndTailInFlatMemory(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	pilot := p.addPilots(1, "east")[0]
	const kept, head, tail = 512 << 10, "\xff\xfehead\r\n", "tail\x80"
	zeros := 2 << 30
	job := p.submit(p.stamped(1, fmt.Sprintf(`printf '\377\376head\r\n'; head -c %d /dev/zero; printf 'tail\200'; echo >> %s; %s`, zeros, p.path("printed"), p.gate("measured"))))
	eventually(t, "it has printed", func() bool { return p.exists("printed") })
	for _, pid := range append(descendants(pilot.pid()), fmt.Sprint(pilot.pid())) {
		if peak := memoryOf(pid, "VmHWM"); peak > 400<<20 {
			t.Errorf("pid %s has used %d MiB", pid, peak>>20)
		}
	}
	p.open("measured")
	p.finish(job)
	want := head + strings.Repeat("\x00", kept-len(head)) + fmt.Sprintf("\n[gaggle: %d bytes cut]\n", zeros+len(head+tail)-2*kept) + strings.Repeat("\x00", kept-len(tail)) + tail
	if got := p.gaggle("logs", text(job)+"/main/0"); got != want {
		t.Errorf("the log has %d bytes, want %d; without its zeros it is %q", len(got), len(want), strings.ReplaceAll(got, "\x00", ""))
	}
}

func TestATaskSeesNothingOfItsPilotsEnvironment(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.shell = p.with("PYTHONPATH=/leak", "LD_LIBRARY_PATH=/leak", "SLURM_SUBMIT_DIR=/leak", "PBS_O_WORKDIR=/leak", "X509_USER_PROXY=/leak", "AWS_SECRET_ACCESS_KEY=/leak")
	p.addPilots(1, "east")
	job := p.submit("run: env; echo REAL_TMPDIR=$(cd $TMPDIR; pwd -P); ls -A . $HOME $TMPDIR >&2\nenv: {MINE: kept}")
	p.finish(job)
	env := "\n" + p.gaggle("logs", text(job)+"/main/0")
	for _, unwanted := range []string{"/leak", "TOKEN", ".token", p.token("pool/pilot.token").Secret} {
		if strings.Contains(env, unwanted) {
			t.Errorf("the task sees %s in%s", unwanted, env)
		}
	}
	for _, want := range []string{"MINE=kept", "PATH=", "LANG=", "HOME=" + p.path("scratch"), "REAL_TMPDIR=" + p.path("scratch"),
		"GAGGLE_TASK=1/main/0", "GAGGLE_ATTEMPT=1", "GAGGLE_SITE=east", "GAGGLE_PILOT=", "GAGGLE_CPUS=1", "OMP_NUM_THREADS=1"} {
		if !strings.Contains(env, "\n"+want) {
			t.Errorf("the task lacks %s in%s", want, env)
		}
	}
	for _, line := range strings.Fields(p.gaggle("logs", text(job)+"/main/0", "--stderr")) {
		if !strings.HasSuffix(line, ":") {
			t.Errorf("the task finds %s in its folders", line)
		}
	}
}

func TestATaskStartsOnlyWhereItHasTime(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east", "--walltime", "10m", "--attr", "Liked=1")
	// The rank draws it to the wrong pilot, and that pilot has been offered it by the time it has run a later job.
	job := p.submit("time: 30m\nrank: Liked\nrun: 'true'")
	short := p.submit("time: 1m\nrun: 'true'")
	p.finish(short)
	p.addPilots(1, "east", "--walltime", "1h", "--attr", "Liked=0")
	p.finish(job)
	if task := p.tasks(job)[0]; task.Attempts != 1 || task.Pilot == p.tasks(short)[0].Pilot {
		t.Errorf("the long task ran as %+v", task)
	}
}

func TestSIGTERMFromTheBatchSystemSpendsNoRetryAndLeavesNoSandbox(t *testing.T) {
	t.Parallel()
	// Slurm signals every process of a job, and other systems only the first.
	for name, everyone := range map[string]bool{"to the pilot": false, "to every process": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPool(t, 1)
			pilot := p.addPilots(1, "east", "--cpus", "2", "--dir", "evicted")[0]
			job := p.submit(p.stamped(2, fmt.Sprintf("if [ $GAGGLE_ATTEMPT = 1 ]; then echo > scrap; %s; sleep 600 || exit; fi", p.family("pids"))))
			p.untilLines("pids", 6)
			p.addPilots(1, "east")
			for _, pid := range descendants(pilot.pid()) {
				var number int
				if _, err := fmt.Sscan(pid, &number); err == nil && everyone {
					_ = syscall.Kill(number, syscall.SIGTERM) // it may have ended
				}
			}
			pilot.stop()
			untilDead(t, p.lines("pids"))
			p.untilEmpty("evicted")
			for _, task := range p.checkStamps(job) {
				if len(task.Earlier) != 1 || task.Earlier[0].End == api.Failed {
					t.Errorf("the earlier attempts of %s are %+v", task.ID, task.Earlier)
				}
			}
		})
	}
}

func TestAPilotLeavesWhenIdleOrOutOfTime(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	// The task outlasts the idle time, which must not count while it runs.
	job := p.submit("run: sleep 5\nsites: [east]")
	for why, pilot := range map[string]*process{
		"idle": p.startPilot("east", "--idle-exit", "4s"), "wall time": p.startPilot("west", "--walltime", "4s"),
	} {
		if status := pilot.wait(); status != 0 || !strings.Contains(pilot.log(), why) {
			t.Errorf("exit status %d, want 0 and %q:\n%s", status, why, pilot.log())
		}
	}
	if status, pilots := p.status(job), p.livePilots(); status.State != api.JobDone || len(pilots) > 0 {
		t.Errorf("the job is %s, and the pilots are %+v", status.State, pilots)
	}
	p.untilEmpty("scratch")
}
