package batch

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

func TestArgumentsThatAskForNodes(t *testing.T) {
	for _, c := range []struct {
		backend, args string
		given, nodes  int
		says          string // in the command, or in the refusal if nodes is negative
	}{
		{"slurm", "", 3, 3, "--nodes=3 --no-kill"},
		{"slurm", "-N2", 0, 2, "--nodes=2 --no-kill"},
		{"slurm", "--nodes 2-4", 0, 2, "--nodes=2 --no-kill"},
		{"slurm", "--nodes=1-4", 0, 0, "--nodes=1 --no-kill"},
		{"slurm", "-N 1", 0, 0, "--ntasks=1"},
		{"slurm", "-N 2", 3, -1, "in one place"},
		{"pbs", "", 3, 3, "select=3:ncpus=4 -l place=scatter"},
		{"pbs", "-l walltime=60,select=2:ncpus=4+ncpus=4", 0, 3, "select=3"},
		{"pbs", "-lnodes=2:ppn=4", 0, 2, "-m n -lnodes"},
		{"lsf", "", 3, 3, "-n 12 -R 'span[ptile=4]'"},
		{"lsf", "-n 10 -R span[ptile=4]", 0, 3, "-rn -n 10"},
		{"lsf", "-nnodes 2", 0, 2, "-rn -nnodes"},
		{"sge", "-pe mpi4 8", 2, 2, "-pe mpi4 8"},
		{"sge", "", 2, -1, "parallel_environment"},
		{"condor", "-append machine_count=2", 0, -1, "cannot start a pilot on several nodes"},
		{"ssh", "", 2, -1, "cannot start a pilot on several nodes"},
	} {
		site := Site{Site: policy.Site{Pilot: policy.Shape{Cpus: 4, Nodes: c.given}}, Backend: c.backend, Args: strings.Fields(c.args)}
		if err := site.SettleNodes(); err != nil {
			if c.nodes >= 0 || !strings.Contains(err.Error(), c.says) {
				t.Errorf("%+v: %v", c, err)
			}
			continue
		}
		if command, _ := target(t, site, "").Describe(); site.Pilot.Nodes != c.nodes || !strings.Contains(command, c.says) {
			t.Errorf("%+v: got %d nodes, and %s", c, site.Pilot.Nodes, command)
		}
	}
}

// The stand-ins take their arguments as the manual pages pbsdsh(1B), blaunch(1) and qrsh(1) say. Only qrsh -V passes
// variables on, and it gives its command to a shell. The first pilot on each host is killed.
func TestAJobStartsAPilotOnEachNode(t *testing.T) {
	const hosts = "here\nhere\nfar\nfar\nnear\n"
	for backend, launcher := range map[string][2]string{
		"pbs": {"pbsdsh", `host=$(sed -n "$(($2 + 1))p" "$PBS_NODEFILE"); shift 3; exec env -i PATH="$PATH" NODE=$host "$@"`},
		"lsf": {"blaunch", `host=$1; shift; exec env -i PATH="$PATH" NODE=$host "$@"`},
		"sge": {"qrsh", `export NODE=$4; shift 4; exec sh -c "$*"`},
	} {
		commands := newStandIns(t)
		commands.add(launcher[0], launcher[1])
		commands.add(dialects[backend].submit, "")
		pilot := commands.add("gaggle", fmt.Sprintf(`mkdir %s/$NODE 2>/dev/null && kill -KILL $$; echo "pilot:$NODE"; [ $NODE != far ]`, quote(commands.dir)))
		site := target(t, Site{Site: policy.Site{Pilot: policy.Shape{Nodes: 3}}, Backend: backend, Gaggle: pilot}, "")
		tag := site.NewTag()
		_, err := site.Submit(t.Context(), tag)
		must(t, err)
		hostFile := commands.dir + "/hosts"
		must(t, os.WriteFile(hostFile, []byte(hosts), 0o600))
		cmd := exec.Command("/bin/sh", site.dir+"/"+tag+".sh")
		cmd.Env = append(os.Environ(), "NODE=here", "PBS_NODEFILE="+hostFile, "PE_HOSTFILE="+hostFile, "LSB_MCPU_HOSTS=here 2 far 2 near 1")
		out, _ := cmd.Output() // its status is in its log
		pilots := slices.DeleteFunc(strings.Fields(string(out)), func(word string) bool { return !strings.HasPrefix(word, "pilot:") })
		slices.Sort(pilots)
		if status, _, _ := Log(out).Exit(); status != 1 || strings.Join(pilots, " ") != "pilot:far pilot:here pilot:near" {
			t.Errorf("%s: the job printed\n%s", backend, out)
		}
	}
}
