package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// getsQuietly runs a `get` that must succeed with no warning.
func (s *shell) getsQuietly(args ...string) {
	s.t.Helper()
	if r := s.try(append([]string{"get"}, args...)...); r.status != 0 || r.stderr != "" {
		s.t.Errorf("get %q: %+v", args, r)
	}
}

// wantWords checks that a command's output holds each of some texts.
func wantWords(t *testing.T, r result, texts ...string) {
	t.Helper()
	for _, want := range texts {
		if !strings.Contains(r.stdout+r.stderr, want) {
			t.Errorf("%q is not in\n%s%s", want, r.stdout, r.stderr)
		}
	}
}

func TestGetDeliversTheGoodFilesAndNamesTheBad(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	job := p.submit("run: for i in $(seq 100 199); do echo $i > f$i; done\noutputs: [f*]")
	p.finish(job)
	stored := func(i int) string {
		paths, err := filepath.Glob(p.path("pool/replica-0/files/v1/*/*/" + p.tasks(job)[0].Outputs[i].CID))
		must(t, err)
		return paths[0]
	}
	must(t, os.Remove(stored(0)))
	must(t, os.Chmod(stored(1), 0o600))
	must(t, os.Truncate(stored(1), 1))
	p.write("results/f102/mine", "")

	r := p.fails(2, "could not write 3 files", "get", text(job))
	wantWords(t, r, "97 files", "f100: ", "f101: ", "f102: a folder has that name")
	for i := 103; i <= 199; i++ {
		p.wantFile(fmt.Sprint("results/f", i), fmt.Sprintln(i))
	}
	if files, _ := folderSize(p.path("results")); files != 98 {
		t.Errorf("the folder holds %d files, want the 97 good ones and the user's", files)
	}
	p.fails(2, `"failed": [`, "get", text(job), "--json")
}

func TestGetSaysWhatItReplacesAndMixes(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	first := p.submit("for: {n: 1..3}\nrun: echo first > o$n; echo said\noutputs: [o$n]")
	second := p.submit("for: {n: 1..2}\nrun: echo second > o$n\noutputs: [o$n]")
	p.finish(first)
	p.finish(second)
	p.getsQuietly(text(first), "--logs")
	p.getsQuietly(text(first))
	must(t, os.RemoveAll(p.path("results/logs")))
	if entries, _ := os.ReadDir(p.path("results")); len(entries) != 3 {
		t.Errorf("the folder holds %v", entries)
	}

	p.write("results/o2", "edited by hand")
	r := p.fails(0, "replaced 1 file of another job in results: o1", "get", text(second))
	wantWords(t, r, "perhaps yours: o2", "mixed with these results: o3")
	p.wantFile("results/o1", "second\n")
	p.wantFile("results/o3", "first\n")
	p.fails(0, "mixed with these results: o3", "get", text(second))

	must(t, os.Rename(p.path("results"), p.path("moved")))
	p.fails(0, "not among this job's results: o3", "get", text(second), "--output", "moved")
	p.getsQuietly(text(second))
	p.getsQuietly(text(second), "--output", ".")
}

func TestGetNamesTheFilesOfAnEarlierAttempt(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	job := p.submit("run: echo $GAGGLE_ATTEMPT | tee same.dat > try-$GAGGLE_ATTEMPT.dat\noutputs: ['*.dat']", "--review")
	p.finish(job)
	p.gaggle("get", text(job))
	p.gaggle("reject", text(job)+"/main/0")
	p.fails(1, "no longer among this job's results: same.dat try-1.dat", "get", text(job))
	p.gaggle("retry", text(job))
	p.finish(job)
	p.fails(0, "no longer among this job's results: try-1.dat\n", "get", text(job))
	p.wantFile("results/same.dat", "2\n")
}

func TestRunningAgainIntoTheSameFolder(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	run := func(word string) []string {
		return []string{"run", "--pilots", "1", "--", "sh", "-c", "echo " + word + " > o; echo same"}
	}
	s.gaggle(run("one")...)
	if r := s.try(run("one")...); r.status != 0 || strings.Contains(r.stderr, "warning") {
		t.Errorf("the same results again gave %+v", r)
	}
	s.fails(0, "replaced 1 file of another job in results: main/0/o", run("two")...)
	s.wantFile("results/main/0/o", "two\n")

	must(t, os.RemoveAll(s.path("results")))
	s.write("results/logs", "in the way")
	wantWords(t, s.fails(2, "logs/main/0.out: ", run("three")...), "is done")
	s.wantFile("results/main/0/o", "three\n")
}

func TestTwoTasksThatReturnOneNameAreNamed(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("job.yaml", `steps:
  early: {run: "echo early > x.dat; echo same > y.dat; echo log", collect: .}
  late: {after: [early], run: "echo late > x.dat; echo same > y.dat; echo mine > z", collect: ., outputs: [{from: z, as: logs/early/0.out}]}
`)
	r := s.fails(0, "tasks 1/late/0 and 1/early/0 returned different files with the same name, x.dat", "run", "--pilots", "1", "job.yaml")
	wantWords(t, r, "`gaggle logs 1/early/0`")
	if strings.Contains(r.stderr, "y.dat") {
		t.Errorf("equal files count as a clash:\n%s", r.stderr)
	}
	s.wantFile("results/x.dat", "late\n")
}

func TestAJobThatEndsUndoneExitsWithOne(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	job := p.submit(`steps:
  make: {run: touch a.raw, outputs: [a.raw]}
  use: {for: {f: {each: "*.raw"}}, run: "true"}
`, "--key", "once")
	p.fails(0, "is active", "get", text(job))
	p.gaggle("cancel", text(job)+"/use")
	p.addPilots(1, "east")
	for _, args := range [][]string{{"wait", text(job)}, {"get", text(job)}, {"submit", "job.yaml", "--key", "once", "--wait"}} {
		p.fails(1, "step use never got its tasks", args...)
	}
	if status := p.status(job); status.State != api.JobCancelled {
		t.Errorf("the job is %s", status.State)
	}
}
