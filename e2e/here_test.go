package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestRunningHere(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	const secret = "only-for-my-tasks"
	p.write("project/bin/solve", "#!/bin/sh\necho $MY_KEY $SLURM_JOB_ID $GAGGLE_TOKEN_FILE | wc -w; cat data boxed")
	p.write("project/data", "data\n")
	p.write("project/job.yaml", `steps:
  box: {run: echo boxed > boxed, outputs: [boxed]}
  solve: {here: true, run: solve > out/answer, inputs: [data, boxed], outputs: [out/answer]}
  check: {for: {f: {each: out/*}}, here: true, setup: export WORD=checked, run: 'test -n "$MY_KEY" && echo $WORD $f', stdout: $f.log}`)
	user := p.with("HOME="+t.TempDir(), "MY_KEY="+secret, "SLURM_JOB_ID=7", "PATH="+p.path("project/bin")+":"+os.Getenv("PATH"))
	job := ask[api.Submitted](user, "submit", "project/job.yaml").ID

	// A pilot that cannot see the folder costs the task nothing, and takes other work meanwhile.
	must(t, os.Rename(p.path("project"), p.path("unmounted")))
	p.addPilots(1, "east")
	eventually(t, "why names the folder", func() bool { return strings.Contains(p.gaggle("why", text(job)), "cannot see the folder") })
	p.write("input.txt", "")
	failing := p.submit("run: cat input.txt")
	user.fails(1, `"input.txt" exists here, but the task ran in a sandbox`, "wait", text(failing))
	must(t, os.Rename(p.path("unmounted"), p.path("project")))

	p.finish(job)
	p.wantFile("project/out/answer", "1\ndata\nboxed\n")
	p.wantFile("project/out/answer.log", "checked out/answer\n")
	solve := p.tasks(job)[1]
	if len(solve.Earlier) == 0 || slices.ContainsFunc(solve.Earlier, func(a api.Attempt) bool { return a.End != api.Evicted }) {
		t.Errorf("the earlier attempts are %+v", solve.Earlier)
	}

	// The environment is in no answer of the queue, and in no file that others can reach.
	if shown := p.gaggle("tasks", text(job), "--json") + p.gaggle("status", text(job), "--json"); strings.Contains(shown, secret) {
		t.Errorf("the environment shows in %s", shown)
	}
	must(t, filepath.WalkDir(p.dir, func(path string, entry fs.DirEntry, _ error) error {
		info, err := entry.Info()
		if err == nil && info.IsDir() && path != p.dir && info.Mode()&0o077 == 0 && path != p.path("scratch") {
			return fs.SkipDir
		}
		if data, _ := os.ReadFile(path); strings.Contains(string(data), secret) {
			t.Errorf("%s holds the environment", path)
		}
		return nil
	}))
}
