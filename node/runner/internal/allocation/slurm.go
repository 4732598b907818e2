package allocation

import (
	"cmp"
	_ "embed"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/node/site"
)

// NameVariable holds Slurm's name for a node, which need not be its host name.
const NameVariable = "SLURMD_NODENAME"

// ofSlurmJob are the starts of the entries that describe a job or its cluster, and not a step.
var ofSlurmJob = []string{
	"SLURM_JOB_", "SLURM_JOBID=", "SLURM_CLUSTER_NAME=", "SLURM_SUBMIT_", "SLURM_CONF", "SLURM_WORKING_CLUSTER=", "SLURM_GPUS_ON_NODE=", NameVariable + "=",
}

var (
	//go:embed srun.sh
	srunScript string
	//go:embed prolog.sh
	prologScript string
)

func (j *Job) inSlurm() bool { return j.has("SLURM_JOB_ID") }

// writeSrun puts a wrapper around the srun on the pilot's PATH, if there is one.
func (j *Job) writeSrun(path, dir string) error {
	var srun string
	for _, folder := range filepath.SplitList(path) {
		if info, err := os.Stat(folder + "/srun"); err == nil && info.Mode().IsRegular() && filepath.IsAbs(folder) {
			srun = folder + "/srun"
			break
		}
	}
	if srun == "" {
		return nil
	}
	j.Bin = dir + "/bin"
	prolog := j.Bin + "/gaggle-srun-prolog"
	script := "#!/bin/sh\n"
	for _, pair := range [][2]string{
		{"srun", srun}, {"prolog", prolog}, {"job", j.get("SLURM_JOB_ID")}, {"all", j.get("SLURM_JOB_NODELIST")}, {"own", j.get(NameVariable)},
		{"conf", j.get("SLURM_CONF")},
	} {
		script += "gaggle_" + pair[0] + "='" + strings.ReplaceAll(pair[1], "'", `'\''`) + "'\n"
	}
	if err := os.Mkdir(j.Bin, 0o700); err != nil {
		return err
	}
	return cmp.Or(os.WriteFile(j.Bin+"/srun", []byte(script+srunScript), 0o700), os.WriteFile(prolog, []byte(prologScript), 0o700))
}

// slurmVariables describe a job of just these nodes, with a task for each core.
func (j *Job) slurmVariables(nodes []site.Node) []string {
	var names, cores []string
	for _, node := range nodes {
		names = append(names, cmp.Or(node.BatchName, node.Host))
		cores = append(cores, strconv.Itoa(node.Cpus))
	}
	list := strings.Join(names, ",")
	count := strconv.Itoa(len(nodes))
	perNode := strings.Join(cores, ",")
	variables := []string{
		"SLURM_JOB_NODELIST=" + list, "SLURM_NODELIST=" + list, "SLURM_JOB_NUM_NODES=" + count, "SLURM_NNODES=" + count,
		"SLURM_JOB_CPUS_PER_NODE=" + perNode, "SLURM_TASKS_PER_NODE=" + perNode, "SLURM_CPUS_ON_NODE=" + cores[0],
		"SLURM_NODEID=0", "SLURM_PROCID=0", "SLURM_LOCALID=0",
		// The pilots' own step has all of the job's cores.
		"SLURM_OVERLAP=1",
	}
	if j.Bin != "" {
		variables = append(variables, "GAGGLE_SLURM_NODES="+list, "GAGGLE_SLURM_SRUN="+j.Bin+"/srun")
	}
	return variables
}
