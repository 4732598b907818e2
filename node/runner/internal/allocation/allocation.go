// Package allocation shows a task its own nodes as a batch job, so that mpirun and srun start its processes there.
package allocation

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/environ"
	"github.com/gaggle-sched/gaggle/node/site"
)

// Job is the batch job that a pilot runs in, if any.
type Job struct {
	// Bin, if set, is a folder of programs that goes first in every task's PATH.
	Bin string
	// variables are those of the pilot's that a task with nodes gets too.
	variables []string
}

// Find reads a pilot's environment. It keeps any files that it needs in dir.
func Find(pilots []string, dir string) (*Job, error) {
	j := &Job{variables: slices.DeleteFunc(environ.OfBatchJob(pilots), isOfPilotsStep)}
	if j.has("LSB_JOBID") {
		// blaunch finds its configuration by these.
		for _, entry := range pilots {
			if strings.HasPrefix(entry, "LSF_") {
				j.variables = append(j.variables, entry)
			}
		}
	}
	if !j.inSlurm() {
		return j, nil
	}
	return j, j.writeSrun(environ.Get(pilots, "PATH"), dir)
}

func (j *Job) get(name string) string { return environ.Get(j.variables, name) }

func (j *Job) has(name string) bool { return j.get(name) != "" }

// Describe writes the lists of a task's nodes in dir, and returns the task's variables as NAME=VALUE. A later one replaces an earlier one.
func (j *Job) Describe(nodes []site.Node, dir string) ([]string, error) {
	var hosts, slots, queues strings.Builder
	var counts []string
	cores := 0
	for _, node := range nodes {
		// mpirun refuses a host that the batch job has under another name.
		hosts.WriteString(cmp.Or(node.BatchName, node.Host) + "\n")
		slots.WriteString(strings.Repeat(node.Host+"\n", node.Cpus))
		fmt.Fprintf(&queues, "%s %d %s@%[1]s UNDEFINED\n", node.Host, node.Cpus, j.get("QUEUE"))
		counts = append(counts, node.Host, strconv.Itoa(node.Cpus))
		cores += node.Cpus
	}
	hostFile := dir + "/nodes"
	slotFile := dir + "/slots"
	queueFile := dir + "/queues"
	for path, text := range map[string]string{hostFile: hosts.String(), slotFile: slots.String(), queueFile: queues.String()} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			return nil, err
		}
	}

	count := strconv.Itoa(len(nodes))
	own := []string{"GAGGLE_NODE_FILE=" + hostFile, "GAGGLE_NODES=" + count}
	switch {
	case j.inSlurm():
		return slices.Concat(j.variables, own, j.slurmVariables(nodes)), nil
	case j.has("PBS_NODEFILE"):
		own = append(own, "PBS_NODEFILE="+slotFile, "PBS_NUM_NODES="+count, "PBS_NP="+strconv.Itoa(cores))
	case j.has("LSB_JOBID"):
		own = append(own, "LSB_DJOB_HOSTFILE="+slotFile, "LSB_MCPU_HOSTS="+strings.Join(counts, " "), "LSB_DJOB_NUMPROC="+strconv.Itoa(cores))
	case j.has("PE_HOSTFILE"):
		own = append(own, "PE_HOSTFILE="+queueFile, "NHOSTS="+count, "NSLOTS="+strconv.Itoa(cores))
	}
	// These are read by Open MPI 4, by Open MPI 5, by MPICH and by Intel MPI.
	for _, name := range []string{"OMPI_MCA_orte_default_hostfile", "PRTE_MCA_prte_default_hostfile", "HYDRA_HOST_FILE", "I_MPI_HYDRA_HOST_FILE"} {
		own = append(own, name+"="+slotFile)
	}
	return slices.Concat(j.variables, own), nil
}

// isOfPilotsStep says whether a variable tells how the pilot itself was launched. A launcher in the task would take it for an option.
func isOfPilotsStep(entry string) bool {
	hasPrefix := func(prefix string) bool { return strings.HasPrefix(entry, prefix) }
	if hasPrefix("SLURM") {
		return !slices.ContainsFunc(ofSlurmJob, hasPrefix)
	}
	// LSB_HOSTS would list the whole job. LSF itself leaves it out when it is long.
	return slices.ContainsFunc([]string{"PMI_", "PMIX_", "OMPI_", "SRUN_", "LSB_HOSTS="}, hasPrefix)
}
