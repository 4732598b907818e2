package allocation

import (
	"os"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/node/site"
)

func TestATaskSeesAJobOfItsOwnNodes(t *testing.T) {
	nodes := []site.Node{{Host: "a.example", BatchName: "n1", Cpus: 2}, {Host: "b.example", BatchName: "n3", Cpus: 1}}
	const slots = "a.example\na.example\nb.example\n"
	// A value that names a file stands for the file's content.
	for pilots, want := range map[string]map[string]string{
		"SECRET=1": {"SECRET": "", "GAGGLE_NODE_FILE": "n1\nn3\n", "OMPI_MCA_orte_default_hostfile": slots},
		"SLURM_JOB_ID=7 SLURM_JOB_NODELIST=n[1-4] SLURM_NTASKS=4 SLURM_STEP_ID=0 SLURM_CPU_BIND=none PMI_RANK=0": {
			"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "n1,n3", "SLURM_TASKS_PER_NODE": "2,1",
			"SLURM_NTASKS": "", "SLURM_STEP_ID": "", "SLURM_CPU_BIND": "", "PMI_RANK": "", "HYDRA_HOST_FILE": "",
		},
		"PBS_JOBID=7.head PBS_NODEFILE=/all":                {"PBS_JOBID": "7.head", "PBS_NODEFILE": slots},
		"LSB_JOBID=7 LSB_HOSTS=all LSF_ENVDIR=conf":         {"LSB_MCPU_HOSTS": "a.example 2 b.example 1", "LSB_HOSTS": "", "LSF_ENVDIR": "conf"},
		"SGE_O_WORKDIR=x JOB_ID=7 PE_HOSTFILE=/all QUEUE=q": {"JOB_ID": "7", "NSLOTS": "3", "PE_HOSTFILE": "a.example 2 q@a.example UNDEFINED\nb.example 1 q@b.example UNDEFINED\n"},
	} {
		dir := t.TempDir()
		job, err := Find(strings.Fields(pilots), dir)
		if err != nil {
			t.Fatal(err)
		}
		variables, err := job.Describe(nodes, dir)
		if err != nil {
			t.Fatal(err)
		}
		got := map[string]string{}
		for _, entry := range variables {
			name, value, _ := strings.Cut(entry, "=")
			if content, err := os.ReadFile(value); err == nil {
				value = string(content)
			}
			got[name] = value
		}
		for name, value := range want {
			if got[name] != value {
				t.Errorf("with %s, %s is %q, want %q", pilots, name, got[name], value)
			}
		}
	}
}
