package e2e

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// firstRelease is the commit of the build that speaks only level 1.
const firstRelease = "d1c40fc"

// buildRelease builds gaggle as it was at a commit, and returns the program's path.
func buildRelease(t *testing.T, commit string) string {
	t.Helper()
	source, err := exec.Command("git", "-C", "..", "archive", commit).Output()
	if err != nil {
		t.Skipf("it needs git, and a clone that has commit %s: %v", commit, err)
	}
	dir := t.TempDir()
	unpack := exec.Command("tar", "-x")
	unpack.Stdin = bytes.NewReader(source)
	for _, cmd := range []*exec.Cmd{unpack, exec.Command("go", "build", "-o", "gaggle", "./cmd/gaggle")} {
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %v\n%s", cmd.Args, err, out)
		}
	}
	return filepath.Join(dir, "gaggle")
}

// using returns the same pool, with another build of gaggle to run.
func (p *pool) using(program string) *pool {
	other := *p
	other.shell = p.with()
	other.program = program
	return &other
}

func (p *pool) queueStatus() api.QueueStatus {
	p.t.Helper()
	return ask[api.QueueStatus](p.shell, "queue", "status")
}

func TestAnUpgradeUnderLoad(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.program = buildRelease(t, firstRelease)
	old := initPool(s, []string{freeAddress(t), freeAddress(t), freeAddress(t)})
	p := old.using(program)
	for i := range old.addresses {
		old.serve(i)
	}
	oldPilots := old.addPilots(4, "east", "--cpus", "2")

	// The workflow has tasks running and files on their way at every stage of the upgrade.
	const stages = 9
	workflow := old.submit(fmt.Sprintf(`steps:
  make:
    for: {i: 1..%d}
    max_running: 4
    run: %s; echo made $i > $i.raw
    temp: [$i.raw]
  fit: {for: {f: {each: "*.raw"}}, run: 'sed s/made/fitted/ $f > $f.fit', outputs: [$f.fit]}
  gather: {run: 'cat *.fit > all; echo > stray', inputs: ["*.fit"], outputs: [all]}`, stages, old.gate("stage-$i")))
	old.untilRunning(workflow, 4)
	old.gaggle("hold", text(workflow)+"/gather")
	stage := 0
	advance := func(wantLevel int) {
		t.Helper()
		stage++
		old.open(fmt.Sprint("stage-", stage))
		job := old.submit(fmt.Sprintf("run: echo %d > out\noutputs: [out]", stage))
		old.finish(job)
		old.gaggle("get", text(job), "--output", "side")
		old.wantFile("side/out", fmt.Sprintln(stage))
		old.gaggle("purge", text(job))
		old.gaggle("pilots")
		old.gaggle("queue", "status")
		if level := p.queueStatus().Level; level != wantLevel {
			t.Fatalf("at stage %d the level is %d, want %d", stage, level, wantLevel)
		}
	}
	replacePilot := func(pilot *process) {
		p.addPilots(1, "east", "--cpus", "2")
		pilot.stop()
	}
	replaceReplica := func(i int) {
		p.replicas[i].stop()
		p.serve(i)
		p.untilReady(p.addresses[i])
	}

	// A new pilot works for an old master and an old queue.
	master := slices.Index(oldPilots, old.pilots[old.masters("east")[0].PID])
	oldPilots[master], oldPilots[3] = oldPilots[3], oldPilots[master]
	replacePilot(oldPilots[0])
	advance(1)
	replaceReplica(0)
	advance(1)
	replaceReplica(1)
	advance(1)
	const needsLevel2 = "here: true\nsetup: export MADE=yes\nrun: echo $MADE > made-here"
	p.write("here.yaml", needsLevel2)
	// A new leader keeps to level 1 for the old replica, which can still lead after it.
	for _, wantOld := range []bool{false, true} {
		for leader := p.leader(); (leader == 2) != wantOld; leader = p.leader() {
			if leader == 2 {
				old.replicas[2].stop()
				old.serve(2)
				old.untilReady(old.addresses[2])
			} else {
				replaceReplica(leader)
			}
		}
		advance(1)
		refusal := "this needs level 2, and the pool has level 1"
		if wantOld {
			refusal = `unknown field "here"`
		}
		if r := p.try("submit", "here.yaml"); r.status == 0 || !strings.Contains(r.stderr, refusal) {
			t.Errorf("a pool of level 1 answers a step with here with %+v, want %q", r, refusal)
		}
	}
	replaceReplica(2)
	eventually(t, "the level has risen", func() bool { return p.queueStatus().Level == version.Level })
	advance(version.Level)
	for _, replica := range p.queueStatus().Replicas {
		if replica.Level != version.Level || replica.Version == "" {
			t.Errorf("a replica is listed as %+v", replica)
		}
	}
	var levels []int
	for _, pilot := range p.livePilots() {
		levels = append(levels, pilot.Level)
	}
	if slices.Sort(levels); !slices.Equal(levels, []int{1, 1, 1, version.Level}) {
		t.Errorf("the pilots have the levels %v", levels)
	}
	p.prints(`(?m)^\S+ +east .* `+fmt.Sprint(version.Level)+` +\S+ +-$`, "pilots")
	p.prints(fmt.Sprint("The pool has level ", version.Level), "queue", "status")
	// A pilot of the release would run such a step without its folder and setup, so it never gets one.
	oldOnly := p.submit(needsLevel2 + "\nrequirements: GaggleLevel =?= undefined")
	anyPilot := p.submit(needsLevel2)
	// The old master goes second, so that an old worker also serves a new one.
	for _, i := range []int{1, 3, 2} {
		replacePilot(oldPilots[i])
		advance(version.Level)
	}

	p.finish(anyPilot)
	p.wantFile("made-here", "yes\n")
	if task := p.tasks(oldOnly)[0]; task.Attempts != 0 {
		t.Errorf("a pilot of the release got a task with here: %+v", task)
	}

	old.until(workflow, "only the held task is left", func(c api.Counts) bool { return c.Held == 1 && c.Done == 2*stages })
	old.gaggle("release", text(workflow))
	old.finish(workflow)
	old.gaggle("get", text(workflow))
	var want strings.Builder
	for i := 1; i <= stages; i++ {
		fmt.Fprintln(&want, "fitted", i)
	}
	old.wantFile("results/all", want.String())
	for _, task := range p.tasks(workflow) {
		if slices.ContainsFunc(task.Earlier, func(a api.Attempt) bool { return a.End == api.Failed || a.End == api.Lost }) {
			t.Errorf("%s had the attempts %+v", task.ID, task.Earlier)
		}
	}
	p.prints("stray", "status", text(workflow))

	// The way back is closed, in plain words.
	address := freeAddress(t)
	p.gaggle("queue", "add", address, "--from", "pool/replica-0", "--dir", "late")
	old.start("queue", "serve", "late").untilSays("serving")
	p.fails(3, "speaks levels 1 to 1", "queue", "add", address)
	p.replicas[0].stop()
	old.fails(2, "upgrade this replica", "queue", "serve", "pool/replica-0")
}
