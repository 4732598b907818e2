package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// ranksProgram has each rank note its process and host, wait for a file, and add up the ranks.
const ranksProgram = `#include <mpi.h>
#include <stdio.h>
#include <unistd.h>

int main(int argc, char **argv) {
	int rank, size, sum, length;
	char host[MPI_MAX_PROCESSOR_NAME];
	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &size);
	MPI_Get_processor_name(host, &length);
	FILE *ranks = fopen(argv[1], "a");
	fprintf(ranks, "%d %s\n", getpid(), host);
	fclose(ranks);
	while (access(argv[2], F_OK) != 0) usleep(50000);
	MPI_Allreduce(&rank, &sum, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
	if (rank == 0) printf("%d ranks add up to %d\n", size, sum);
	return MPI_Finalize();
}
`

// mpiSettings let Open MPI run as root on loopback, without probing for devices.
const mpiSettings = `{OMPI_ALLOW_RUN_AS_ROOT: 1, OMPI_ALLOW_RUN_AS_ROOT_CONFIRM: 1, OMPI_MCA_pml: ob1, OMPI_MCA_btl: "self,tcp",
  OMPI_MCA_btl_tcp_if_include: lo, OMPI_MCA_oob_tcp_if_include: lo, OMPI_MCA_mpi_yield_when_idle: 1}`

func startTwoNodeSlurm(t *testing.T) batchSystem {
	return startSlurmOn(t, "NodeName=n[1-2] NodeAddr=127.0.0.1,127.0.0.1 Port=[7001-7002] CPUs=2 RealMemory=4000",
		`echo 127.0.0.1 n1 n2 >>/etc/hosts; for n in n1 n2; do unshare --uts sh -c "hostname $n && slurmd -c -N $n"; done`)
}

// killPilotOf kills the pilot that runs a job's task, or else its partner.
func (p *pool) killPilotOf(job int64, partner bool) {
	p.t.Helper()
	p.until(job, "the queue knows of the start", func(c api.Counts) bool { return c.Running == 1 })
	first := p.tasks(job)[0].Pilot
	pilots := p.livePilots()
	at := slices.IndexFunc(pilots, func(pilot api.PilotStatus) bool { return pilot.Running > 0 && (pilot.ID != first) == partner })
	if at < 0 {
		p.t.Fatalf("no such pilot is busy: %+v", pilots)
	}
	must(p.t, syscall.Kill(pilots[at].PID, syscall.SIGKILL))
}

// awaitEnd waits for the end of the processes whose ids start some lines.
func (p *pool) awaitEnd(lines []string) {
	p.t.Helper()
	eventually(p.t, "the first attempt's processes have ended", func() bool {
		return !slices.ContainsFunc(lines, func(line string) bool { return alive(strings.Fields(line)[0]) })
	})
}

func (p *pool) wantPrinted(job int64, want string) {
	p.t.Helper()
	p.finish(job)
	if got := strings.Join(strings.Fields(p.gaggle("logs", text(job)+"/main/0")), " "); got != want {
		p.t.Errorf("job %d printed %q, want %q", job, got, want)
	}
}

func TestMPIOnTwoNodesOfSlurm(t *testing.T) {
	if !confined(t, "slurmctld", "slurmd", "munged", "sbatch", "srun", "mpicc", "mpirun") {
		return
	}
	slurm := startTwoNodeSlurm(t)
	p := newPool(t, 1)
	p.shell = p.with(slurm.env...)
	p.write("ranks.c", ranksProgram)
	p.sh("mpicc -o ranks ranks.c")
	p.write("factory.yaml", "sites: [{name: campus, backend: slurm, max_pilots: 2, poll: 500ms, pilot: {nodes: 2, cpus: 2, idle_exit: 1h}}]")
	factory := p.start("factory", "--token", "pool/pilot.token", "factory.yaml")

	// The program gets both nodes although single-core tasks keep coming, and they go on after it.
	small := p.submit("for: {n: 1..2000}\nrun: sleep 0.5")
	p.until(small, "both nodes are full", func(c api.Counts) bool { return c.Running >= 4 })
	mpi := p.submit(fmt.Sprintf("nodes: 2\nhere: true\nenv: %s\nrun: mpirun --bind-to none ./ranks attempt-$GAGGLE_ATTEMPT end.open", mpiSettings))
	eventually(t, "four ranks run", func() bool { return len(p.lines("attempt-1")) == 4 })
	if ranks := p.read("attempt-1"); strings.Count(ranks, "n1") != 2 || strings.Count(ranks, "n2") != 2 {
		t.Errorf("want two ranks on each node, got\n%s", ranks)
	}
	p.until(small, "no other task runs", func(c api.Counts) bool { return c.Running == 0 })
	done := p.status(small).Tasks.Done

	p.killPilotOf(mpi, true)
	p.awaitEnd(p.lines("attempt-1"))
	p.open("end")
	p.wantPrinted(mpi, "4 ranks add up to 6")
	if attempts := p.tasks(mpi)[0].Attempts; attempts != 2 {
		t.Errorf("the program took %d attempts, want 2", attempts)
	}
	p.until(small, "the single-core tasks go on", func(c api.Counts) bool { return c.Done > done+4 })
	p.gaggle("cancel", text(small))

	// srun stays on a task's own nodes, whichever those are.
	p.wantPrinted(p.submit("nodes: 2\nrun: srun --chdir=/ -n 4 hostname | sort; sort $GAGGLE_NODE_FILE"), "n1 n1 n2 n2 n1 n2")
	for _, host := range []string{"n1", "n2"} {
		p.wantPrinted(p.submit(fmt.Sprintf("nodes: 1\nrequirements: Machine == %q\nrun: srun -n 2 hostname", host)), host+" "+host)
		p.wantPrinted(p.submit(fmt.Sprintf("requirements: Machine == %q\nrun: srun hostname", host)), host)
	}
	p.write("script.sh", "#!/bin/bash\n#SBATCH -N 2 --ntasks-per-node=2 -o script.out\nsrun hostname | sort | xargs\n")
	p.gaggle("submit", "--wait", "script.sh")
	p.wantFile("script.out", "n1 n1 n2 n2\n")

	// What srun has started ends with the first pilot too.
	steps := p.submit(`nodes: 2
here: true
run: srun sh -c 'echo $$ >>step-$GAGGLE_ATTEMPT; [ $GAGGLE_ATTEMPT = 2 ] || exec sleep 1000'`)
	eventually(t, "the step runs", func() bool { return len(p.lines("step-1")) == 2 })
	p.killPilotOf(steps, false)
	p.awaitEnd(p.lines("step-1"))
	p.finish(steps)

	tooWide := text(p.submit("nodes: 3\nrun: 'true'"))
	eventually(t, "why tells of the batch job's size", func() bool {
		return strings.Contains(p.gaggle("why", tooWide), "a task needs 3 nodes of one batch job, and a job has 2")
	})

	// A job that Slurm cancels gives its pilots the time to hand back their tasks.
	last := p.submit("nodes: 2\nrun: sleep 1000")
	p.until(last, "it runs", func(c api.Counts) bool { return c.Running == 1 })
	factory.stop()
	p.sh("scancel $(" + slurm.jobs + ")")
	eventually(t, "the pilots have left", func() bool { return len(p.livePilots()) == 0 })
	if task := p.tasks(last)[0]; task.End != api.Evicted {
		t.Errorf("the attempt ended as %+v", task.Attempt)
	}
	if submitted := strings.Count(factory.log(), "submitted a pilot"); submitted != 1 {
		t.Errorf("want one batch job, got:\n%s", factory.log())
	}
}

func TestATaskWithNodesOnPlainPilots(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a", "--cpus", "2")
	job := p.submit("nodes: 2\nrun: wc -l <$GAGGLE_NODE_FILE; echo $GAGGLE_NODES $GAGGLE_CPUS $OMP_NUM_THREADS; wc -l <$HYDRA_HOST_FILE")
	if why := p.gaggle("why", text(job)); !strings.Contains(why, "it needs 2 nodes") {
		t.Errorf("why says %q", why)
	}
	p.addPilots(1, "a", "--cpus", "2")
	p.wantPrinted(job, "2 2 2 1 4")
	p.fails(2, "nodes", "up", "local", "--nodes", "2", "--dir", p.path("up"))
}
