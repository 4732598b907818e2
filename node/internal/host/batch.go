package host

import (
	"cmp"
	"os"
	"strconv"
	"strings"
	"time"
)

// inJob says whether a variable shows a job of the batch system, and records the job.
func (d *detector) inJob(batch, variable string) bool {
	id := d.env(variable)
	if id == "" || strings.HasPrefix(id, "-") {
		return false
	}
	d.Batch = batch
	d.JobID = id
	return true
}

func (d *detector) cpusFrom(variable string) {
	lower(&d.Cpus, int(number(d.env(variable))), variable)
}

// startedAt takes a job's start from a file that the batch system wrote for it.
func (d *detector) startedAt(path string) time.Time {
	if info, err := os.Stat(path); err == nil && info.ModTime().Before(d.now) {
		return info.ModTime()
	}
	return d.now
}

func (d *detector) slurm() {
	if !d.inJob("slurm", "SLURM_JOB_ID") {
		return
	}
	// srun may start several pilots on a node, and tells each what all of them have.
	pilots := int64(max(len(items(d.env("SLURM_GTIDS"))), 1))
	cpus := number(d.env("SLURM_CPUS_ON_NODE"))
	if cpus > 0 {
		cpus = max(cpus/pilots, 1)
	}
	lower(&d.Cpus, int(cpus), "SLURM_CPUS_ON_NODE")
	mebibytes := func(variable string, count int64) {
		lower(&d.MemoryBytes, times(times(number(d.env(variable)), 1<<20), count), variable)
	}
	lower(&d.MemoryBytes, times(number(d.env("SLURM_MEM_PER_NODE")), 1<<20)/pilots, "SLURM_MEM_PER_NODE")
	mebibytes("SLURM_MEM_PER_CPU", cpus)
	mebibytes("SLURM_MEM_PER_GPU", number(d.env("SLURM_GPUS_ON_NODE"))/pilots)
	for _, variable := range []string{"SLURM_JOB_GPUS", "SLURM_STEP_GPUS"} {
		if ids := items(d.env(variable)); len(ids) > 0 {
			d.GPUs = Figure[[]string]{ids, variable}
		}
	}

	if end := number(d.env("SLURM_JOB_END_TIME")); end > 0 { // since Slurm 23.02
		d.endBy(time.Unix(end, 0), "SLURM_JOB_END_TIME")
		return
	}
	// One job of an array has the array's id, and so gets a line for each of the others too.
	left := table(d.ask("squeue", "--noheader", "--jobs="+d.JobID, "--format=%A %L"), " ")[d.JobID]
	if left, ok := clock(left); ok {
		d.endBy(d.now.Add(left), "squeue")
	}
}

// pbs covers PBS Professional, OpenPBS and Torque.
func (d *detector) pbs() {
	// Slurm can imitate PBS_JOBID, but makes no node file.
	nodeFile := d.env("PBS_NODEFILE")
	if nodeFile == "" || !d.inJob("pbs", "PBS_JOBID") {
		return
	}
	// The node file has a line for each core in Torque, but for each MPI rank in PBS Professional.
	var lines int64
	for name := range strings.FieldsSeq(readFile(nodeFile)) {
		if d.isThisHost(name) {
			lines++
		}
	}
	cpus := lines
	source := "PBS_NODEFILE"
	for _, variable := range []string{"NCPUS", "PBS_NUM_PPN"} {
		if n := number(d.env(variable)); n >= cpus {
			cpus = n
			source = variable
		}
	}
	lower(&d.Cpus, int(cpus), source)
	for line := range strings.FieldsSeq(readFile(d.env("PBS_GPUFILE"))) {
		if i := strings.LastIndex(line, "-gpu"); i > 0 && d.isThisHost(line[:i]) {
			d.GPUs = Figure[[]string]{append(d.GPUs.Value, line[i+len("-gpu"):]), "PBS_GPUFILE"}
		}
	}

	started := d.startedAt(nodeFile)
	if limit, ok := clock(d.env("PBS_WALLTIME")); ok && limit > 0 {
		d.endBy(started.Add(limit), "PBS_WALLTIME")
	}
	job := table(d.ask("qstat", "-f", d.JobID), " = ")
	if limit, ok := clock(job["Resource_List.walltime"]); ok && limit > 0 {
		// The server's account of the time used lags behind.
		used, _ := clock(job["resources_used.walltime"])
		d.endBy(d.now.Add(limit-max(used, d.now.Sub(started))), "qstat")
	}
	lower(&d.MemoryBytes, size(job["Resource_List.mem"])/max(number(job["Resource_List.nodect"]), 1), "qstat")
	lower(&d.MemoryBytes, times(size(job["Resource_List.pmem"]), cpus), "qstat")
}

func (d *detector) gridEngine() {
	spool := d.env("SGE_JOB_SPOOL_DIR")
	if spool == "" || !d.inJob("sge", "JOB_ID") {
		return
	}
	var here int64
	for line := range strings.Lines(readFile(d.env("PE_HOSTFILE"))) {
		if fields := strings.Fields(line); len(fields) > 1 && d.isThisHost(fields[0]) {
			here += number(fields[1])
		}
	}
	lower(&d.Cpus, int(here), "PE_HOSTFILE")
	d.cpusFrom("NSLOTS")
	slots := cmp.Or(here, number(d.env("NSLOTS")), 1)
	for id := range strings.FieldsSeq(d.env("SGE_HGR_gpu")) {
		d.GPUs = Figure[[]string]{append(d.GPUs.Value, deviceID(id)), "SGE_HGR_gpu"}
	}

	// The shepherd's file has the memory limits in force, but not those of time.
	config := table(readFile(spool+"/config"), "=")
	for _, name := range []string{"h_vmem", "s_vmem", "h_rss"} {
		count := slots
		if config[name+"_is_consumable_job"] == "1" {
			count = 1
		}
		lower(&d.MemoryBytes, times(size(config[name]), count), name)
	}
	limits := func(values map[string]string, source string) {
		for _, name := range []string{"h_rt", "s_rt"} {
			if limit, ok := clock(values[name]); ok && limit > 0 {
				d.endBy(d.startedAt(spool+"/config").Add(limit), name+" from "+source)
			}
		}
	}
	requests := table(d.ask("qstat", "-j", d.JobID), ":")
	requested := table(strings.ReplaceAll(cmp.Or(requests["hard resource_list"], requests["hard_resource_list"]), ",", "\n"), "=")
	limits(requested, "qstat")
	for _, name := range []string{"m_mem_free", "mem_free"} {
		lower(&d.MemoryBytes, times(size(requested[name]), slots), name)
	}
	if queue := d.env("QUEUE"); d.End.Source == "" && queue != "" && !strings.HasPrefix(queue, "-") {
		limits(table(d.ask("qconf", "-sq", queue+"@"+d.hostname), " "), "qconf")
	}
}

// lsf leaves memory to the cgroup: the unit and scope of a request are settings of each site.
func (d *detector) lsf() {
	if !d.inJob("lsf", "LSB_JOBID") {
		return
	}
	var here int64
	for hosts := strings.Fields(d.env("LSB_MCPU_HOSTS")); len(hosts) >= 2; hosts = hosts[2:] {
		if d.isThisHost(hosts[0]) {
			here += number(hosts[1])
		}
	}
	lower(&d.Cpus, int(here), "LSB_MCPU_HOSTS")
	d.cpusFrom("LSB_DJOB_NUMPROC")
	if index := number(d.env("LSB_JOBINDEX")); index > 0 {
		d.JobID += "[" + strconv.FormatInt(index, 10) + "]"
	}
	// The answer is HOURS:MINUTES and a letter. That is L for a limit, and E or X for the user's estimate.
	if answer := strings.Fields(d.ask("bjobs", "-noheader", "-o", "time_left", d.JobID)); len(answer) == 2 && answer[1] == "L" {
		// A site with LSB_HMS_TIME_FORMAT=Y shows the seconds too.
		if strings.Count(answer[0], ":") == 1 {
			answer[0] += ":00"
		}
		if left, ok := clock(answer[0]); ok {
			d.endBy(d.now.Add(left), "bjobs")
		}
	}
}

func (d *detector) condor() {
	if d.env("_CONDOR_MACHINE_AD") == "" && d.env("_CONDOR_SCRATCH_DIR") == "" {
		return
	}
	read := func(variable string) map[string]string {
		ad := map[string]string{}
		for name, value := range table(readFile(d.env(variable)), "=") {
			ad[strings.ToLower(name)] = strings.Trim(value, `"`)
		}
		return ad
	}
	slot := read("_CONDOR_MACHINE_AD")
	job := read("_CONDOR_JOB_AD")
	d.Batch = "condor"
	d.JobID = strings.Trim(job["clusterid"]+"."+job["procid"], ".")
	const source = "_CONDOR_MACHINE_AD"
	lower(&d.Cpus, int(number(slot["cpus"])), source)
	lower(&d.MemoryBytes, times(number(slot["memory"]), 1<<20), source)
	lower(&d.DiskBytes, times(number(slot["disk"]), 1<<10), source)
	if len(slot) > 0 {
		d.GPUs = Figure[[]string]{Source: source}
		for _, id := range items(slot["assignedgpus"]) {
			d.GPUs.Value = append(d.GPUs.Value, deviceID(id))
		}
	}

	started := d.startedAt(d.env("_CONDOR_JOB_AD"))
	if date := number(job["jobcurrentstartdate"]); date > 0 {
		started = time.Unix(date, 0)
	}
	// HTCondor enforces the first two itself. Sites' policies commonly read the others.
	for _, name := range []string{"AllowedExecuteDuration", "AllowedJobDuration", "MaxRuntime", "RequestRuntime"} {
		if limit, ok := clock(job[strings.ToLower(name)]); ok && limit > 0 {
			d.endBy(started.Add(limit), name)
		}
	}
	if end := number(slot["glidein_todie"]); end > 0 {
		d.endBy(time.Unix(end, 0), "GLIDEIN_ToDie")
	}
}
