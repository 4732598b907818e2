package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// wantOwnFailure demands that a job's first task fails in its first attempt, and that no pilot is held to account.
func (p *pool) wantOwnFailure(job int64, reason string) {
	p.t.Helper()
	p.untilEnded(job)
	if task := p.tasks(job)[0]; task.State != api.TaskFailed || len(task.Earlier) > 0 || !strings.Contains(task.Reason, reason) {
		p.t.Errorf("the task is %+v, want one failure with %q", task, reason)
	}
	for _, pilot := range p.livePilots() {
		if pilot.Suspicion != nil || !pilot.AsideUntil.IsZero() {
			p.t.Errorf("the pilots are:\n%s", p.gaggle("pilots"))
		}
	}
}

func TestATasksNamesAndFilesAreNotItsNodesFault(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	p := newPool(t, 1)
	p.smallDisk("scratch")
	must(t, syscall.Mount("", p.path("scratch"), "", syscall.MS_REMOUNT, "nr_inodes=500"))
	pilot := p.addPilots(1, "east", "--cpus", "2", "--dir", p.path("scratch"))[0]
	defer pilot.stop()
	p.write("small", "x")
	p.write("large", strings.Repeat("x", 40<<20))
	for _, c := range []struct{ file, reason string }{
		{"run: 'true'\ninputs: [{from: small, as: " + strings.Repeat("n", 300) + "}]", "name too long"},
		{"run: 'true'\ninputs: [{from: small, as: " + strings.Repeat("n", 300) + "/in}]", "name too long"},
		{"run: 'true'\ninputs: [large]", "do not fit"},
		{"run: head -c 50000000 /dev/zero > out", "do not fit"},
		{"run: seq 600 | xargs touch", "do not fit"},
	} {
		p.wantOwnFailure(p.submit(c.file), c.reason)
	}

	// A task that fills the disk and stays makes way for one that needs next to nothing.
	hog := p.submit(fmt.Sprintf("run: 'head -c 50000000 /dev/zero > out; echo full > %s; sleep 600'", p.path("full")))
	p.untilLines("full", 1)
	p.finish(p.submit("run: head -c 100000 /dev/zero > $TMPDIR/out"))
	p.wantOwnFailure(hog, "do not fit")
}

func TestASuspensionIsNotTheTasksTime(t *testing.T) {
	t.Parallel()
	const suspension = 7 * time.Second
	p := newPool(t, 1)
	pilot := p.addPilots(1, "east")[0]
	job := p.submit(fmt.Sprintf("time: 6s\nrun: |\n  echo $PPID > %s\n  %s", p.path("keeper"), p.gate("resumed")))
	p.untilLines("keeper", 1)
	keeper, err := strconv.Atoi(p.lines("keeper")[0])
	must(t, err)
	must(t, syscall.Kill(keeper, syscall.SIGSTOP))
	pilot.signal(syscall.SIGSTOP)
	time.Sleep(suspension)
	pilot.signal(syscall.SIGCONT)
	must(t, syscall.Kill(keeper, syscall.SIGCONT))
	p.open("resumed")
	p.finish(job)
	if task := p.tasks(job)[0]; len(task.Earlier) > 0 {
		t.Errorf("the task is %+v", task)
	}
}
