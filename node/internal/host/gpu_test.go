package host

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// No GPU has run these tests. The answers have the forms of nvidia-smi(1), under --query-gpu, --query-compute-apps
// and -L. The lines for MIG instances are those of NVIDIA's MIG User Guide, under "Getting Started with MIG".
// Later drivers pad the table's columns more widely, as its second row does.
const (
	queryGPUs = "nvidia-smi --query-gpu=index,uuid,name,memory.total,compute_cap --format=csv,noheader,nounits"
	queryOld  = "nvidia-smi --query-gpu=index,uuid,name,memory.total --format=csv,noheader,nounits"
	queryApps = "nvidia-smi --query-compute-apps=gpu_uuid --format=csv,noheader"
	a100      = "GPU-aaaa1111-784d-a422-e6df-726e913aa35d, NVIDIA A100-SXM4-40GB, 40960, 8.0\n"
	t4        = "GPU-bbbb2222-bcc7-e715-32d6-ffd646ea062f, Tesla T4, 15360, 7.5\n"
)

var twoUnlike = texts{queryGPUs: "0, " + a100 + "1, " + t4}

// amdNode has the files of the kernel's kfd_topology.c for a CPU and for some GPUs, by node number.
func amdNode(gpus ...int) texts {
	files := texts{}
	for node := range 11 {
		files[fmt.Sprintf("sys/class/kfd/kfd/topology/nodes/%d/properties", node)] = "cpu_cores_count 16\nsimd_count 0\n"
	}
	for _, node := range gpus {
		dir := fmt.Sprint("sys/class/kfd/kfd/topology/nodes/", node)
		files[dir+"/properties"] = fmt.Sprintf("simd_count 440\ngfx_target_version 90010\ndrm_render_minor %d\nunique_id %d\n", 128+node, 0xabc0+node)
		files[dir+"/mem_banks/0/properties"] = fmt.Sprintf("heap_type 1\nsize_in_bytes %d\n", node<<30)
		files[fmt.Sprint("dev/dri/renderD", 128+node)] = ""
	}
	return files
}

func TestDevices(t *testing.T) {
	slurm := func(more texts) texts {
		env := texts{"SLURM_JOB_ID": "7", "SLURM_JOB_END_TIME": "1800003600"}
		maps.Copy(env, more)
		return env
	}
	pbs := texts{"PBS_JOBID": "7.s", "PBS_NODEFILE": "@/nodes"}
	named := amdNode(2)
	named["sys/class/drm/renderD130/device/product_name"] = "AMD Instinct MI210\n"
	for _, c := range []struct {
		name                string
		env, files, answers texts
		want                string // vendor and allotment, and then each device
		warning             string
	}{
		{name: "a workstation", answers: texts{queryGPUs: twoUnlike[queryGPUs], queryApps: t4[:40] + "\n"},
			want: "nvidia 1|0 NVIDIA A100-SXM4-40GB 40960 8 false|1 Tesla T4 15360 7.5 true"},
		{name: "an old driver", answers: texts{queryOld: "0, GPU-cc, Tesla K80, 11441\n"}, want: "nvidia 1|0 Tesla K80 11441 0 false"},
		{name: "an id that names nothing", env: texts{"CUDA_VISIBLE_DEVICES": "1,2"}, answers: twoUnlike,
			want: "nvidia 0|1 Tesla T4 15360 7.5 false", warning: "names the GPU 2"},
		{name: "a short UUID", env: texts{"CUDA_VISIBLE_DEVICES": "GPU-bbbb2222"}, answers: twoUnlike, want: "nvidia 0|GPU-bbbb2222 Tesla T4 15360 7.5 false"},
		{name: "an empty variable", env: texts{"CUDA_VISIBLE_DEVICES": ""}, answers: twoUnlike, want: " 0"},
		{name: "MIG", want: "nvidia 1|1 Tesla T4 15360 7.5 false|MIG-c7384736 NVIDIA A100-SXM4-40GB MIG 3g.20gb 20096 8 false|" +
			"MIG-a28ad590 NVIDIA A100-SXM4-40GB MIG 2g.10gb 9984 8 false", answers: texts{
			queryGPUs: twoUnlike[queryGPUs],
			"nvidia-smi -L": "GPU 0: NVIDIA A100-SXM4-40GB (UUID: GPU-aaaa1111-784d-a422-e6df-726e913aa35d)\n" +
				"  MIG 3g.20gb     Device  0: (UUID: MIG-c7384736)\n  MIG 2g.10gb Device 1: (UUID: MIG-a28ad590)\n" +
				"GPU 1: Tesla T4 (UUID: GPU-bbbb2222-bcc7-e715-32d6-ffd646ea062f)\n",
			"nvidia-smi": "|  0    2   0   0  |     11MiB / 20096MiB | 42      0 |  3   0    2    0    0 |\n" +
				"|                  |      0MiB / 32767MiB |           |                       |\n" +
				"|  0    3   0   1  |              71MiB /  9984MiB    | 28      0 |  2   0    1    0    0 |\n"}},

		{name: "Slurm gave none", env: slurm(nil), answers: twoUnlike, want: " 0"},
		{name: "NoDevFiles", env: slurm(texts{"CUDA_VISIBLE_DEVICES": "NoDevFiles"}), answers: twoUnlike, want: " 0"},
		{name: "Slurm renumbers", env: slurm(texts{"SLURM_JOB_GPUS": "3", "CUDA_VISIBLE_DEVICES": "0", "ROCR_VISIBLE_DEVICES": "0", "ZE_AFFINITY_MASK": "0"}),
			answers: texts{queryGPUs: "0, " + t4}, want: "nvidia 0|0 Tesla T4 15360 7.5 false"},
		{name: "Slurm hides devices and sets no variable", env: slurm(texts{"SLURM_JOB_GPUS": "3"}),
			answers: texts{queryGPUs: "0, " + t4}, want: "nvidia 0|0 Tesla T4 15360 7.5 false"},
		{name: "a profile lists more than the job has", env: slurm(texts{"SLURM_JOB_GPUS": "1", "CUDA_VISIBLE_DEVICES": "0,1"}),
			answers: twoUnlike, want: "nvidia 0|1 Tesla T4 15360 7.5 false"},
		{name: "PBS only counts", env: pbs, files: texts{"dev/nvidia0": ""}, answers: texts{"qstat -f 7.s": ""}, want: "nvidia 2|0  0 0 false"},
		{name: "Grid Engine names one, and qsub -V another", files: texts{"spool/config": ""}, want: "nvidia 0|1 Tesla T4 15360 7.5 false",
			env:     texts{"JOB_ID": "7", "SGE_JOB_SPOOL_DIR": "@/spool", "SGE_HGR_gpu": "GPU1", "CUDA_VISIBLE_DEVICES": "0"},
			answers: texts{"qstat -j 7": "", queryGPUs: twoUnlike[queryGPUs]}},
		{name: "PBS on a node without GPUs", env: pbs, answers: texts{"qstat -f 7.s": ""}, want: "nvidia 2"},

		{name: "AMD", files: amdNode(2, 10), want: "amd 1|0 gfx90a 2048 0 false|1 gfx90a 10240 0 false"},
		{name: "AMD by UUID", env: texts{"ROCR_VISIBLE_DEVICES": "GPU-000000000000abc2"}, files: named,
			want: "amd 0|GPU-000000000000abc2 AMD Instinct MI210 2048 0 false"},
		{name: "AMD in Slurm", env: slurm(texts{"SLURM_JOB_GPUS": "1", "CUDA_VISIBLE_DEVICES": "1", "ROCR_VISIBLE_DEVICES": "1"}),
			files: amdNode(2, 3), want: "amd 0|1 gfx90a 3072 0 false"},
		{name: "HIP counts within ROCR", env: texts{"ROCR_VISIBLE_DEVICES": "4,5", "HIP_VISIBLE_DEVICES": "1"}, want: "amd 0|5  0 0 false"},
		{name: "Intel's tiles", env: texts{"ZE_AFFINITY_MASK": "0.0,0.1"}, want: "intel 0|0.0  0 0 false|0.1  0 0 false"},
	} {
		_, share := describe(t, c.env, c.files, c.answers)
		got := fmt.Sprint(share.Devices.Vendor, " ", share.Devices.Allotment)
		for _, gpu := range share.Devices.List {
			got += fmt.Sprintf("|%s %s %d %v %v", gpu.ID, gpu.Model, gpu.MemoryMiB, gpu.Capability, gpu.Busy)
		}
		warnings := strings.Join(share.Warnings, "\n")
		if got != c.want || !strings.Contains(warnings, c.warning) || (c.warning == "" && warnings != "") {
			t.Errorf("%s: got %q, want %q\n%s", c.name, got, c.want, warnings)
		}
	}
}

// The files are those of the kernel's Documentation/ABI/stable/sysfs-devices-system-cpu.
func TestTopology(t *testing.T) {
	root := t.TempDir()
	for id, siblings := range []string{"0,2\n", "1,3\n", "0,2\n"} {
		dir := filepath.Join(root, fmt.Sprint("sys/devices/system/cpu/cpu", id))
		for _, folder := range []string{"topology", fmt.Sprint("node", id%2)} {
			if err := os.MkdirAll(filepath.Join(dir, folder), 0o700); err != nil {
				t.Fatal(err)
			}
		}
		if err := os.WriteFile(dir+"/topology/thread_siblings_list", []byte(siblings), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	want := []CPU{{0, "0,2", "node0"}, {1, "1,3", "node1"}, {2, "0,2", "node0"}, {7, "7", ""}}
	if got := readTopology(root, []int{0, 1, 2, 7}); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
