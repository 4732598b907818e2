package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestNoOutputComesFromARejectedFile(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east", "--cpus", "4")
	for _, stop := range [][2]string{{"cancel", "retry"}, {"hold", "release"}} {
		p.write("version", "bad\n")
		job := p.submit(fmt.Sprintf(`steps:
  make: {run: 'cp %s 0.raw; cp 0.raw 1.raw', outputs: [0.raw, 1.raw]}
  use:
    for: {f: {each: "*.raw"}}
    run: '[ $f = 0.raw ] || %s; cp $f $f.out'
    outputs: [$f.out]`, p.path("version"), p.gate(stop[0])), "--review")
		p.until(job, "one file has been used", func(c api.Counts) bool { return c.Done == 2 })
		p.gaggle(stop[0], text(job))
		p.gaggle("reject", text(job)+"/make")
		p.write("version", "good\n")
		p.open(stop[0])
		p.gaggle("retry", text(job))
		p.gaggle(stop[1], text(job))
		p.finish(job)
		p.gaggle("get", text(job), "--output", stop[0])
		p.wantFile(stop[0]+"/0.raw.out", "good\n")
		p.wantFile(stop[0]+"/1.raw.out", "good\n")
	}
}

// withGatedDeletes gives a pool outside storage, whose deletes note that they have begun and then wait for the gate "delete".
func (p *pool) withGatedDeletes() (stored func() int) {
	remove := p.write("remove", fmt.Sprintf("#!/bin/sh\necho begun >> %s\n%s\nrm -f \"$1\"\n", p.path("deletes"), p.gate("delete")))
	p.gaggle("queue", "storage", p.storageFile(api.Storage{
		Name: "outside", URL: "test://host" + p.path("store"), Outputs: true,
		Commands: &api.StorageCommands{
			Read: []string{"cat", "{path}"}, Write: []string{"install", "-D", "/dev/stdin", "{path}"},
			Rename: []string{"mv", "{path}", "{to_path}"}, Delete: []string{remove, "{path}"}, NotFound: []string{"No such file"},
		},
	}))
	return func() int {
		files, _ := os.ReadDir(filepath.Join(p.path("store"), api.OutputsFolder, "admin"))
		return len(files)
	}
}

const sameFilesEachTime = "for: {i: 1..20}\nrun: echo $i > out-$i\noutputs: [out-$i]"

func TestAPurgeSparesTheFilesOfTheSameJobSubmittedAgain(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	stored := p.withGatedDeletes()
	p.addPilots(1, "east")
	first := p.submit(sameFilesEachTime)
	p.finish(first)
	p.gaggle("purge", text(first))
	p.untilLines("deletes", 1)

	second := p.submit(sameFilesEachTime)
	p.untilCause(text(second)+"/main/0", api.CausePaused, "being deleted")
	p.open("delete")
	p.finish(second)
	// A third job's file shows when the sweep has come round again.
	third := p.submit("run: echo other > out\noutputs: [out]")
	p.finish(third)
	p.gaggle("purge", text(third))
	eventually(t, "the third job's file is gone", func() bool { return stored() <= 20 })
	p.gaggle("get", text(second))
	for i := 1; i <= 20; i++ {
		p.wantFile(fmt.Sprint("results/out-", i), fmt.Sprintln(i))
	}
}

func TestDeletionOutlivesItsLeader(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3)
	stored := p.withGatedDeletes()
	p.addPilots(1, "east")
	first := p.submit(sameFilesEachTime)
	p.finish(first)
	p.gaggle("purge", text(first))
	p.untilLines("deletes", 1)
	p.replicas[p.leader()].kill()

	// The dead leader's deletes are still on their way when the next job comes.
	second := p.submit("for: {i: 1..5}\nrun: echo $i > out-$i\noutputs: [out-$i]")
	p.untilCause(text(second)+"/main/0", api.CausePaused, "being deleted")
	p.open("delete")
	p.finish(second)
	eventually(t, "only the second job's files are left", func() bool { return stored() == 5 })
	p.gaggle("get", text(second))
	p.wantFile("results/out-5", "5\n")
}
