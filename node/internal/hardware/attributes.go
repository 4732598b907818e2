package hardware

import (
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/node/internal/host"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

type property struct {
	name  string
	value classad.Value
}

// properties describes a device as HTCondor's condor_gpu_discovery does. It leaves out what is unknown.
func (g *GPUs) properties(gpu host.GPU) (known []property) {
	add := func(isKnown bool, name string, value classad.Value) {
		if isKnown {
			known = append(known, property{name, value})
		}
	}
	major := g.cudaVersion / 1000
	minor := g.cudaVersion % 1000 / 10
	add(gpu.Model != "", "DeviceName", classad.String(gpu.Model))
	add(gpu.MemoryMiB > 0, "GlobalMemoryMb", classad.Int(gpu.MemoryMiB))
	add(gpu.Capability > 0, "Capability", classad.Real(gpu.Capability))
	add(g.cudaVersion > 0, "DriverVersion", classad.Real(float64(10*major+minor)/10))
	add(g.cudaVersion > 0, "MaxSupportedVersion", classad.Int(int64(g.cudaVersion)))
	return known
}

// Attributes returns a list with a record for each device. A property that all devices have in common is
// also an attribute, under HTCondor's present name and, for NVIDIA, its older one. So a task's
// requirements on those hold for whichever device it gets.
func (g *GPUs) Attributes() map[string]classad.Value {
	attributes := map[string]classad.Value{}
	if len(g.List) == 0 {
		return attributes
	}
	common := g.properties(g.List[0])
	var records []string
	for _, gpu := range g.List {
		own := g.properties(gpu)
		common = slices.DeleteFunc(common, func(p property) bool { return !slices.Contains(own, p) })
		fields := []string{"Id = " + classad.String(gpu.ID).String()}
		if gpu.UUID != "" {
			fields = append(fields, "DeviceUuid = "+classad.String(strings.TrimPrefix(gpu.UUID, "GPU-")).String())
		}
		for _, p := range own {
			fields = append(fields, p.name+" = "+p.value.String())
		}
		records = append(records, "["+strings.Join(fields, "; ")+"]")
	}
	if list, err := classad.Parse("{" + strings.Join(records, ", ") + "}"); err == nil { // it fails only for hundreds of devices
		attributes[api.GPUsAttribute] = list.Eval(nil, nil)
	}
	for _, p := range common {
		attributes["GPUs_"+p.name] = p.value
		if g.Vendor == host.NVIDIA {
			attributes["CUDA"+p.name] = p.value
		}
	}
	return attributes
}
