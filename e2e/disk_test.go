package e2e

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// smallDisk mounts 32 MiB at a folder. It needs inOwnNamespaces.
func (s *shell) smallDisk(dir string) {
	s.t.Helper()
	must(s.t, os.MkdirAll(s.path(dir), 0o700))
	must(s.t, syscall.Mount("tmpfs", s.path(dir), "tmpfs", 0, "size=32m"))
	s.t.Cleanup(func() { must(s.t, syscall.Unmount(s.path(dir), syscall.MNT_DETACH)) })
}

// fill leaves no room on a small disk, and returns what frees it again.
func (s *shell) fill(dir string) (free func()) {
	s.t.Helper()
	filler := s.path(dir + "/filler")
	if err := os.WriteFile(filler, make([]byte, 33<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		s.t.Fatalf("filling %s gave %v", dir, err)
	}
	return func() { must(s.t, os.Remove(filler)) }
}

func TestAReplicasFullDiskIsNamedAndCorruptsNothing(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	s := newShell(t)
	s.smallDisk("pool")
	p := initPool(s, []string{freeAddress(t)})
	p.serve(0)
	p.addPilots(1, "east")
	before := p.submit(p.stamped(3, "true"))
	p.finish(before)
	during := p.submit(p.stamped(1, p.gate("full")+"; echo a log that needs room"))
	p.untilRunning(during, 1)

	free := p.fill("pool")
	p.write("input", strings.Repeat("x", 1<<20))
	p.write("upload.yaml", "run: 'true'\ninputs: [input]")
	p.fails(3, "disk is full", "submit", "upload.yaml")
	p.write("long.yaml", "run: 'true #"+strings.Repeat("x", 100_000)+"'")
	p.fails(3, "disk is full", "submit", "long.yaml")
	p.open("full")
	p.untilLines("ended", 4)
	// Reads need a leader, and a new term needs room in the log, which the file's free pages may or may not have.
	if r := p.try("wait", text(before)); r.status != 0 && !strings.Contains(r.stderr, "disk is full") {
		t.Errorf("a read failed without saying why:\n%s", r.stderr)
	}

	free()
	p.checkStamps(before)
	if r := p.try("wait", text(during)); r.status != 0 {
		if !strings.Contains(r.stderr, "disk is full") {
			t.Errorf("the task failed without saying why:\n%s", r.stderr)
		}
		p.gaggle("retry", text(during))
	}
	p.checkStamps(during)
	eventually(t, "it takes jobs again", func() bool { return p.try("submit", "upload.yaml").status == 0 })
	p.replicas[0].kill()
	p.serve(0)
	p.finish(during + 1)
	p.checkStamps(before)
	if jobs := ask[[]api.JobStatus](p.shell, "status"); len(jobs) != 3 {
		t.Errorf("there are %d jobs, want the 3 that were acknowledged", len(jobs))
	}
}

func TestOneFullDiskOfThreeStopsNothing(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	p := initPool(newShell(t), []string{freeAddress(t), freeAddress(t), freeAddress(t)})
	for i := range p.addresses {
		folder := fmt.Sprint("pool/replica-", i)
		must(t, os.Rename(p.path(folder), p.path("moved")))
		p.smallDisk(folder)
		must(t, os.CopyFS(p.path(folder), os.DirFS(p.path("moved"))))
		must(t, os.RemoveAll(p.path("moved")))
		p.serve(i)
	}
	p.addPilots(1, "east")
	full := p.leader()
	free := p.fill(fmt.Sprint("pool/replica-", full))
	p.write("input", "it needs room")
	p.checkStamps(p.submit(p.stamped(5, "# "+strings.Repeat("x", 100_000)) + "inputs: [input]"))
	p.replicas[full].untilSays("disk")
	free()
	p.untilReady(p.addresses[full])
}

func TestAPilotsFullDiskIsNamedAndSpendsNoRetry(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	p := newPool(t, 1)
	p.smallDisk("small")
	pilot := p.addPilots(1, "east", "--dir", "small")[0]
	job := p.submit(p.stamped(1, p.gate("full")+"; head -c 1000000 /dev/zero > scrap || exit"))
	p.untilRunning(job, 1)
	p.untilLines("started", 1)
	p.fill("small")
	p.fails(2, "unfit for work", "pilot", "--token", "pool/pilot.token", "--site", "east", "--dir", "small")
	p.addPilots(1, "east")
	p.open("full")
	pilot.untilSays("disk is full")
	if task := p.checkStamps(job)[0]; len(task.Earlier) == 0 || !strings.Contains(task.Earlier[0].Reason, "disk is full") {
		t.Errorf("the earlier attempts are %+v", task.Earlier)
	}
}
