package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestLimitsResourcesAndQuotas(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a", "--cpus", "3", "--resource", "FPGA=1")
	p.addPilots(1, "b", "--cpus", "2")
	// A task fails if another has the same folder.
	alone := func(name string) string {
		return fmt.Sprintf("for: {i: 1..2}\nrun: mkdir %[1]s && sleep 0.2 && rmdir %[1]s\nuses: {%s: 1}\n", p.path(name), name)
	}
	jobs := []int64{p.submit(alone("solver")), p.submit(alone("solver")), p.submit(alone("fpga")), p.submit(alone("fpga"))}
	if why := p.gaggle("why", text(jobs[0])); !strings.Contains(why, "gaggle limit solver N") {
		t.Errorf("with no such limit: %s", why)
	}
	p.gaggle("limit", "solver", "1")
	for _, job := range jobs {
		p.finish(job)
	}
	p.write("licensed.sub", "executable = /bin/true\ntransfer_executable = false\nconcurrency_limits = SOLVER, db:3\nqueue\n")
	if converted := p.gaggle("convert", "licensed.sub"); !strings.Contains(converted, "uses: {db: 3, solver: 1}") {
		t.Errorf("the submit file becomes:\n%s", converted)
	}

	// The first file fits the quota, and goes again when the second does not.
	p.gaggle("quota", "default", "--bytes", "1M")
	p.write("first", strings.Repeat("1", 600_000))
	p.write("second", strings.Repeat("2", 600_000))
	p.fails(3, "gaggle quota admin --bytes", "submit", "--input", "first", "--input", "second", "--", "true")
	eventually(t, "the refused job's files are gone", func() bool { return ask[[]api.Quota](p.shell, "quota", "admin")[0].StoredBytes == 0 })
}
