package e2e

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// withUnlikeGPUs puts a stand-in for nvidia-smi on the PATH. It prints the rows of nvidia-smi(1)'s
// --query-gpu with --format=csv,noheader,nounits, with UUIDs that no other test has.
func (s *shell) withUnlikeGPUs() *shell {
	rows := fmt.Sprintf("0, GPU-%s, NVIDIA A100-SXM4-40GB, 40960, 8.0\n1, GPU-%s, Tesla T4, 15360, 7.5", rand.Text(), rand.Text())
	s.write("bin/nvidia-smi", "#!/bin/sh\ncase $1 in --query-gpu=*) echo '"+rows+"';; esac\n")
	return s.with("PATH=" + s.path("bin") + ":" + os.Getenv("PATH"))
}

func TestTasksGetTheGPUsThatTheyAskFor(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.shell = p.withUnlikeGPUs()
	first := p.addPilots(1, "east", "--cpus", "6")[0]
	report := func(name string) string {
		return fmt.Sprintf("\nrun: echo \"$CUDA_VISIBLE_DEVICES $GAGGLE_GPU_SHARE\" >> %s; %s", p.path(name), p.gate(name))
	}
	shares := p.submit("for: {i: 1..3}\ngpus: 0.3" + report("shares"))
	p.untilLines("shares", 3)
	large := p.submit("for: {i: 1..2}\ngpus: 1\nrequire_gpus: regexp(\"A100\", DeviceName) && GlobalMemoryMb > 20000" + report("large"))
	p.untilLines("large", 1)
	p.wantFile("shares", "1 0.3\n1 0.3\n1 0.3\n")
	p.open("shares")
	p.finish(shares)
	p.open("large")
	p.finish(large)
	p.wantFile("large", "0 \n0 \n")

	p.write("job.yaml", "{run: 'true', gpus: 1, require_gpus: Capability >= 9}")
	p.fails(0, "Tesla T4", "submit", "job.yaml")

	// A second pilot gets none of the first one's devices, until that is killed.
	second := p.addPilots(1, "east")[0]
	if gpus := p.statusOf(second).GPUs; gpus != 0 {
		t.Errorf("a second pilot offers %d GPUs", gpus)
	}
	first.kill()
	if gpus := p.statusOf(p.addPilots(1, "west", "--gpus", "3")[0]).GPUs; gpus != 2 {
		t.Errorf("the next pilot offers %d of the node's 2 GPUs", gpus)
	}
}

func TestTasksThatUseMPIKeepToTheirOwnCores(t *testing.T) {
	t.Parallel()
	var allowed unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &allowed))
	if _, err := exec.LookPath("mpirun"); err != nil || allowed.Count() < 2 {
		t.Skip("needs Open MPI and two cores")
	}
	// In a network namespace of its own, no other test's pilot has a claim on a core.
	s := newShell(t)
	s.prefix = []string{"unshare", "--map-root-user", "--net", "sh", "-c", `ip link set lo up && exec "$@"`, "sh"}
	if out, err := exec.Command(s.prefix[0], append(s.prefix[1:], "true")...).CombinedOutput(); err != nil {
		t.Skipf("it cannot make a network namespace: %s", out)
	}
	const show = `sh -c 'grep Cpus_allowed_list /proc/self/status | cut -f2'`
	s.write("job.yaml", fmt.Sprintf(`steps:
  ranks:
    for: {i: 1..2}
    run: |
      mpirun --allow-run-as-root -np 1 --map-by core --bind-to core %[1]s >> %[2]s
      until [ $(wc -l < %[2]s) = 2 ]; do sleep 0.05; done
  free:
    after: ranks
    env: {GAGGLE_PIN: "off"}
    run: |
      %[1]s > %[3]s
`, show, s.path("ranks"), s.path("free")))
	s.gaggle("run", "--pilots", "2", "--cpus", "1", "job.yaml")
	ranks := slices.Compact(s.lines("ranks"))
	if len(ranks) != 2 || strings.ContainsAny(s.read("ranks"), ",-") || !strings.ContainsAny(s.read("free"), ",-") {
		t.Errorf("the ranks may use the cores %q, and a task that is not pinned %q", s.lines("ranks"), s.read("free"))
	}
}
