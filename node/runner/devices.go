package runner

import (
	"os"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/node/internal/host"
)

// mpiUnbound keeps MPI libraries on the cores that their task has. These bind ranks by
// themselves, from the node's first core on, whatever the affinity that they inherit.
var mpiUnbound = [...][2]string{
	{"OMPI_MCA_hwloc_base_binding_policy", "none"},    // Open MPI up to 4
	{"PRTE_MCA_hwloc_default_binding_policy", "none"}, // Open MPI 5
	{"MV2_ENABLE_AFFINITY", "0"},                      // MVAPICH2
}

// setMPIDefaults leaves what the site or the submitter has set.
func (e *environment) setMPIDefaults(spec *Spec) {
	for _, variable := range mpiUnbound {
		if spec.SharesNode && e.get(variable[0]) == "" {
			e.set(variable[0], variable[1])
		}
	}
	// An explicit --bind-to overrides the policy. Up to Open MPI 4 it does nothing without the component that binds.
	// To name the task's cores in hwloc_base_cpu_list would work too, but mpirun then refuses --map-by.
	if spec.SharesNode && len(spec.Cores) > 0 && e.get("OMPI_MCA_rtc") == "" {
		e.set("OMPI_MCA_rtc", "^hwloc")
	}
}

// noIntelGPU is an index that names no device. To Intel's runtime an empty list means all of them.
const noIntelGPU = "255"

// setGPUs shows a task its GPUs, and hides all others. An empty list hides every device of a maker.
func (e *environment) setGPUs(spec *Spec) {
	ids := strings.Join(spec.GPUs, ",")
	cuda := ""
	rocr := ""
	switch vendor := spec.gpuVendor(); {
	case ids == "" && vendor == host.Intel:
		e.set("ZE_AFFINITY_MASK", noIntelGPU)
	case ids == "":
	case vendor == host.Intel:
		e.set("ZE_AFFINITY_MASK", ids)
	case vendor == host.AMD:
		// HIP counts within ROCR's list. Frameworks read CUDA's variable for AMD's devices too.
		rocr = ids
		e.set("HIP_VISIBLE_DEVICES", countUpTo(len(spec.GPUs)))
		if !exists(nvidiaControl) {
			cuda = countUpTo(len(spec.GPUs))
		}
	case vendor == host.NVIDIA:
		cuda = ids
		// The ids are nvidia-smi's. By default CUDA numbers unlike devices by their speed.
		e.set("CUDA_DEVICE_ORDER", "PCI_BUS_ID")
	default:
		cuda = ids
		rocr = ids
	}
	e.set("CUDA_VISIBLE_DEVICES", cuda)
	e.set("ROCR_VISIBLE_DEVICES", rocr)
	if spec.Needs.GPUShare > 0 {
		e.set("GAGGLE_GPU_SHARE", spec.Needs.GPUsText())
	}
}

// countUpTo lists the numbers from 0 to n-1.
func countUpTo(n int) string {
	numbers := make([]string, n)
	for i := range numbers {
		numbers[i] = strconv.Itoa(i)
	}
	return strings.Join(numbers, ",")
}

const nvidiaControl = "/dev/nvidiactl"

// gpuVendor looks at the node if the caller has not said who made the task's GPUs.
func (spec *Spec) gpuVendor() string {
	unstated := spec.GPUVendor == "" && len(spec.GPUs) > 0
	if unstated && exists("/dev/kfd") && !exists(nvidiaControl) {
		return host.AMD
	}
	return spec.GPUVendor
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// gpuFlags returns the options with which Apptainer and Podman let a container use the task's GPUs.
func gpuFlags(spec *Spec) (apptainer, podman []string) {
	switch vendor := spec.gpuVendor(); {
	case len(spec.GPUs) == 0:
		return nil, nil
	case vendor == host.AMD:
		return []string{"--rocm"}, []string{"--device=/dev/kfd", "--device=/dev/dri", "--group-add=keep-groups"}
	case vendor == host.Intel:
		return nil, []string{"--device=/dev/dri", "--group-add=keep-groups"} // Apptainer shows all of /dev
	}
	// Podman gets all of them, so that the ids in CUDA_VISIBLE_DEVICES keep their meaning.
	return []string{"--nv"}, []string{"--device=nvidia.com/gpu=all"}
}
