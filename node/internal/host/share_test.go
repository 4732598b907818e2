package host

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"
)

type texts = map[string]string

var now = time.Unix(1_800_000_000, 0)

// describe detects the share of a made-up node with 16 cores and 64 GiB. Its files
// were written a minute ago, and @ in a variable stands for its root.
func describe(t *testing.T, env, files, answers texts) (string, Share) {
	root := t.TempDir()
	for _, set := range []texts{{
		"proc/meminfo": "MemTotal:       67108864 kB\n",
		"proc/stat":    "cpu 1\n" + strings.Repeat("cpuN 1\n", 16),
	}, files} {
		for name, text := range set {
			path, written := filepath.Join(root, name), now.Add(-time.Minute)
			if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600), os.Chtimes(path, written, written)); err != nil {
				t.Fatal(err)
			}
		}
	}
	d := detector{
		root: root, hostname: "n1.example.org", affinity: 16, now: now,
		lookup: func(name string) (string, bool) {
			value, ok := env[name]
			return strings.ReplaceAll(value, "@", root), ok
		},
		query: func(argv ...string) (string, error) {
			if answer, ok := answers[strings.Join(argv, " ")]; ok {
				return answer, nil
			}
			return "", errors.New("no server")
		},
	}
	s := d.detect("")
	left := "-"
	if !s.End.Value.IsZero() {
		left = s.End.Value.Sub(now).String()
	}
	return fmt.Sprintf("%s|%d %dM %v %s|%d", s.Batch, s.Cpus.Value, s.MemoryBytes.Value>>20, s.GPUs.Value, left, len(s.Warnings)), s
}

func TestShares(t *testing.T) {
	const (
		squeue = "squeue --noheader --jobs=7 --format=%A %L"
		v2     = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
	)
	twoGPUs := texts{"dev/nvidia2": "", "dev/nvidia5": "", "dev/nvidiactl": ""}
	for _, c := range []struct {
		name                string
		env, files, answers texts
		want                string // batch|cores memory GPUs time|warnings
	}{
		{name: "workstation", files: twoGPUs, env: texts{"JOB_ID": "7", "NCPUS": "1"}, want: "|16 65536M [0 1] -|0"},
		{name: "hidden GPUs", files: twoGPUs, env: texts{"CUDA_VISIBLE_DEVICES": ""}, want: "|16 65536M [] -|0"},
		{name: "chosen GPUs", env: texts{"CUDA_VISIBLE_DEVICES": "GPU-ab,1,1,-1,0"}, want: "|16 65536M [GPU-ab 1] -|0"},
		{name: "AMD", want: "|16 65536M [0] -|0", files: texts{
			"sys/class/kfd/kfd/topology/nodes/0/properties": "simd_count 0\n", "sys/class/kfd/kfd/topology/nodes/1/properties": "simd_count 440\n"}},
		{name: "cgroup v2", want: "|2 2048M [] -|0", files: texts{
			"proc/self/cgroup": "0::/job/step\n", "proc/self/mountinfo": v2,
			"sys/fs/cgroup/job/memory.max": "2147483648\n", "sys/fs/cgroup/job/cpu.max": "max 100000\n",
			"sys/fs/cgroup/job/step/memory.max": "max\n", "sys/fs/cgroup/job/step/cpu.max": "250000 100000\n"}},
		{name: "cgroup v1 in a container", want: "|1 1024M [] -|0", files: texts{
			"proc/self/cgroup": "4:memory:/box/1\n3:cpu,cpuacct:/box/1\n0::/\n",
			"proc/self/mountinfo": "1 1 0:1 /box/10 /wrong rw - cgroup cgroup rw,memory\n" +
				"1 1 0:1 /box/1 /c/mem\\040ory rw - cgroup cgroup rw,memory\n2 1 0:2 /box/1 /c/cpu rw - cgroup cgroup rw,cpu,cpuacct\n",
			"c/mem ory/memory.limit_in_bytes": "1073741824\n", "c/cpu/cpu.cfs_quota_us": "50000\n", "c/cpu/cpu.cfs_period_us": "100000\n"}},

		{name: "Slurm", want: "slurm|4 8000M [0] 1h0m0s|0", env: texts{
			"SLURM_JOB_ID": "7", "SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_CPU": "2000", "SLURM_JOB_GPUS": "3",
			"CUDA_VISIBLE_DEVICES": "0", "SLURM_JOB_END_TIME": "1800003600", "PBS_JOBID": "7"}},
		{name: "Slurm array without GPUs", want: "slurm|4 1000M [] 26h3m4s|0", files: twoGPUs,
			env:     texts{"SLURM_JOB_ID": "7", "SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_NODE": "1000"},
			answers: texts{squeue: "8 0:10\n7 1-02:03:04\n9 0:10\n"}},
		{name: "srun with two pilots", want: "slurm|4 500M [] -|0", answers: texts{squeue: "7 UNLIMITED\n"},
			env: texts{"SLURM_JOB_ID": "7", "SLURM_CPUS_ON_NODE": "8", "SLURM_MEM_PER_NODE": "1000", "SLURM_GTIDS": "0,1"}},
		{name: "Slurm with nonsense", want: "slurm|16 65536M [] -|1", env: texts{
			"SLURM_JOB_ID": "7", "SLURM_CPUS_ON_NODE": "-3", "SLURM_MEM_PER_NODE": "9223372036854775807", "CUDA_VISIBLE_DEVICES": "NoDevFiles"}},

		{name: "OpenPBS", want: "pbs|8 4096M [] 1h59m0s|0", files: texts{"nodes": "n1\nn2\n"},
			env: texts{"PBS_JOBID": "7.s", "PBS_NODEFILE": "@/nodes", "NCPUS": "8"},
			answers: texts{"qstat -f 7.s": "Job Id: 7.s\n    resources_used.walltime = 00:00:10\n    Resource_List.mem = 8gb\n" +
				"    Resource_List.nodect = 2\n    Resource_List.walltime = 02:00:00\n"}},
		{name: "Torque", want: "pbs|2 8192M [1] 9m0s|1", files: texts{"nodes": "n1\nn1\nn2\n", "gpus": "n1-gpu1\nn2-gpu0\n"},
			env: texts{"PBS_JOBID": "7.s", "PBS_NODEFILE": "@/nodes", "PBS_GPUFILE": "@/gpus", "PBS_WALLTIME": "600"}},

		{name: "Grid Engine", want: "sge|3 6144M [] 59m0s|0",
			env:     texts{"JOB_ID": "7", "SGE_JOB_SPOOL_DIR": "@/spool", "NSLOTS": "8", "PE_HOSTFILE": "@/hosts"},
			files:   texts{"hosts": "n2 5 q@n2 UNDEFINED\nn1 3 q@n1 UNDEFINED\n", "spool/config": "h_vmem=2G\ns_vmem=INFINITY\n"},
			answers: texts{"qstat -j 7": "job_number:  7\nhard resource_list:         h_rt=3600,h_vmem=2G\n"}},
		{name: "Grid Engine's queue limit", want: "sge|1 4096M [] 11h59m0s|0", files: texts{"spool/config": ""},
			env:     texts{"JOB_ID": "7", "SGE_JOB_SPOOL_DIR": "@/spool", "NSLOTS": "1", "QUEUE": "q"},
			answers: texts{"qstat -j 7": "", "qconf -sq q@n1.example.org": "s_rt     INFINITY\nh_rt     12:00:00\n"}},

		{name: "LSF", want: "lsf|2 8192M [] 1h5m0s|0", env: texts{"LSB_JOBID": "7", "LSB_JOBINDEX": "3", "LSB_MCPU_HOSTS": "n2 4 n1 2 ", "LSB_DJOB_NUMPROC": "6"},
			answers: texts{"bjobs -noheader -o time_left 7[3]": "1:5 L\n"}},
		// The letters are those of `bjobs -WL`, and the seconds those of LSB_HMS_TIME_FORMAT, in the references of LSF 10.1.
		{name: "LSF with seconds", want: "lsf|6 24576M [] 1h5m0s|0", env: texts{"LSB_JOBID": "7", "LSB_DJOB_NUMPROC": "6"},
			answers: texts{"bjobs -noheader -o time_left 7": "01:05:00 L\n"}},
		{name: "LSF past an estimate", want: "lsf|6 24576M [] -|0", env: texts{"LSB_JOBID": "7", "LSB_DJOB_NUMPROC": "6"},
			answers: texts{"bjobs -noheader -o time_left 7": "0:5 X\n"}},
		{name: "LSF with an estimate", want: "lsf|6 24576M [] -|0", env: texts{"LSB_JOBID": "7", "LSB_JOBINDEX": "0", "LSB_DJOB_NUMPROC": "6"},
			answers: texts{"bjobs -noheader -o time_left 7": "1:5 E\n"}},

		{name: "HTCondor", want: "condor|2 3000M [1 GPU-ab] 50m0s|0", env: texts{"_CONDOR_MACHINE_AD": "@/m", "_CONDOR_JOB_AD": "@/j"},
			files: texts{"m": "CPUs = 2\nTotalCpus = 16\nMemory = 3000\nAssignedGPUs = \"CUDA1,GPU-ab\"\n", "j": "JobCurrentStartDate = 1799999400\nMaxRuntime = 3600\n"}},
		{name: "HTCondor inside Slurm", want: "condor|1 2000M [] 1m40s|0", files: texts{"m": "Cpus = 1\nMemory = 2000\n"}, env: texts{
			"_CONDOR_MACHINE_AD": "@/m", "SLURM_JOB_ID": "7", "SLURM_CPUS_ON_NODE": "8", "SLURM_JOB_END_TIME": "1800000100", "CUDA_VISIBLE_DEVICES": "0"}},
	} {
		if got, share := describe(t, c.env, c.files, c.answers); got != c.want {
			t.Errorf("%s: got %s, want %s\n%v %q", c.name, got, c.want, share.LogValue(), share.Warnings)
		}
	}
}

func TestScratchAndSources(t *testing.T) {
	_, s := describe(t, texts{"_CONDOR_SCRATCH_DIR": "@/job", "_CONDOR_MACHINE_AD": "@/job/m", "TMPDIR": "@"}, texts{"job/m": "Disk = 64\n"}, nil)
	for _, want := range []string{"/job (_CONDOR_SCRATCH_DIR)", "disk=64 KiB (_CONDOR_MACHINE_AD)", "cpus=16 (CPU affinity)", "memory=64 GiB (/proc/meminfo)"} {
		if got := s.LogValue().String(); !strings.Contains(got, want) {
			t.Errorf("want %q in %s", want, got)
		}
	}
	if _, s = describe(t, texts{"SLURM_TMPDIR": "@/absent", "TMPDIR": "@"}, nil, nil); s.Scratch.Source != "TMPDIR" || len(s.Warnings) != 1 {
		t.Errorf("chose %v, warning %q", s.Scratch, s.Warnings)
	}
}

func TestThisNode(t *testing.T) {
	dir := t.TempDir() + "/not/yet"
	s := Detect(t.Context(), dir, false)
	t.Log(s.LogValue(), s.Warnings)
	if s.Cpus.Value < 1 || s.Cpus.Value > runtime.NumCPU() || s.MemoryBytes.Value < 1<<20 || s.Scratch.Value != dir || s.DiskBytes.Value <= 0 {
		t.Errorf("got %+v", s)
	}
	if load, err := CurrentLoad(); err != nil || load.FreeMemoryBytes <= 0 {
		t.Errorf("got %+v, %v", load, err)
	}
	if speed := Speed(); speed < 0.01 || speed > 100 {
		t.Errorf("got a speed of %v", speed)
	}
}

func TestUnits(t *testing.T) {
	for text, want := range map[string]int64{
		"512": 512, "512b": 512, "2kb": 2048, "1.5G": 3 << 29, "2g": 2e9, "1TB": 1 << 40, "INFINITY": 0, "NaN": 0, "-1G": 0, "": 0, "gb": 0, "1e30": 0,
	} {
		if got := size(text); got != want {
			t.Errorf("size(%q) = %d, want %d", text, got, want)
		}
	}
	for _, text := range []string{"", "INFINITY", "NaN", "NOT_SET", "-5", "1:2:3:4:5", "1e30"} {
		if got, ok := clock(text); ok {
			t.Errorf("clock(%q) = %v", text, got)
		}
	}
}

func BenchmarkSpeed(b *testing.B) {
	for b.Loop() {
		b.ReportMetric(Speed(), "speed")
	}
}
