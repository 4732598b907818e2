package host

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// The makers of GPUs.
const (
	NVIDIA = "nvidia"
	AMD    = "amd"
	Intel  = "intel"
)

// GPU is one device, or one MIG instance. All but ID are zero where they are unknown.
type GPU struct {
	// ID is what its maker's libraries take in their variable.
	ID string
	// Identity is the same for every process on the node, even where a cgroup renumbers the devices.
	Identity   string
	UUID       string
	Model      string
	MemoryMiB  int64
	Capability float64
	// Busy says that some process computes on it. It is found out only for devices that nothing names.
	Busy bool

	divided bool // it has MIG instances, which stand in its place
}

// Allotment says how a pilot has come by its GPUs.
type Allotment int

const (
	// Named devices were listed by the batch system, or in a variable.
	Named Allotment = iota
	// Unnamed devices are all of a node's, outside a batch job.
	Unnamed
	// Counted devices are all of a node's, in a job of a batch system that counts GPUs without naming them.
	// The pilot may take only as many as it is told that the job has.
	Counted
)

// Devices are the GPUs among which a pilot may choose. Other pilots may have the same choice.
type Devices struct {
	Vendor    string
	List      []GPU
	Allotment Allotment
	// CUDAVersion is the latest that the driver supports, with 12010 for 12.1; zero if unknown.
	CUDAVersion int
	// Undescribed, if set, says how the driver's tool failed to describe them.
	Undescribed error
}

// gpuVariables are read by GPU libraries, and list the devices that a process may see.
var gpuVariables = []struct{ name, vendor string }{
	{"CUDA_VISIBLE_DEVICES", NVIDIA}, {"ROCR_VISIBLE_DEVICES", AMD}, {"HIP_VISIBLE_DEVICES", AMD}, {"ZE_AFFINITY_MASK", Intel},
}

// gpus settles the devices. The batch system's own list, if it has one, is in d.GPUs already.
func (d *detector) gpus() {
	fromBatch := d.GPUs
	if fromBatch.Source != "" && len(fromBatch.Value) == 0 {
		return
	}
	lists, hiddenBy := d.gpuLists()
	if len(lists) == 0 && hiddenBy != "" {
		d.GPUs = Figure[[]string]{Source: hiddenBy}
		return
	}
	isNamed := len(lists) > 0 || fromBatch.Source != ""
	seldomNames := d.Batch == "pbs" || d.Batch == "sge"
	if !isNamed && d.Batch != "" && !seldomNames {
		return // the others name every device that they give
	}
	found := d.inventory(lists)
	d.Devices.Vendor = found.vendor
	if !isNamed {
		d.offerAll(found)
		return
	}
	// A batch system that hides devices renumbers them in the libraries' variables, so those come first.
	// But a variable may be the submitter's: if it lists more than the job has, or under PBS and Grid Engine, which seldom set it.
	d.GPUs = listFor(found.vendor, lists)
	allotted := visibleDevices(strings.Join(fromBatch.Value, ","))
	mayBeInherited := len(d.GPUs.Value) > len(allotted) || (seldomNames && len(found.gpus) > 0)
	if len(allotted) > 0 && (d.GPUs.Source == "" || mayBeInherited) {
		d.GPUs = Figure[[]string]{found.renumber(allotted), fromBatch.Source}
	}
	d.offerNamed(found)
}

// gpuLists returns the lists of those gpuVariables that name devices, and the first one that is set and names none.
func (d *detector) gpuLists() (lists map[string][]string, hiddenBy string) {
	lists = map[string][]string{}
	for _, variable := range gpuVariables {
		value, isSet := d.lookup(variable.name)
		if ids := visibleDevices(value); len(ids) > 0 {
			lists[variable.name] = ids
		} else if isSet && hiddenBy == "" && variable.vendor != Intel { // an empty ZE_AFFINITY_MASK hides nothing
			hiddenBy = variable.name
		}
	}
	return lists, hiddenBy
}

// listFor returns the ids that a maker's libraries would see.
func listFor(vendor string, lists map[string][]string) Figure[[]string] {
	first := func(names ...string) Figure[[]string] {
		for _, name := range names {
			if ids := lists[name]; ids != nil {
				return Figure[[]string]{ids, name}
			}
		}
		return Figure[[]string]{}
	}
	switch vendor {
	case NVIDIA:
		return first("CUDA_VISIBLE_DEVICES")
	case Intel:
		return first("ZE_AFFINITY_MASK")
	}
	// HIP counts within ROCR's list. Slurm by default puts the same ids in both, and means them only once.
	outer := first("ROCR_VISIBLE_DEVICES")
	inner := first("HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES")
	if outer.Source == "" {
		return inner
	}
	if inner.Source == "" || slices.Equal(inner.Value, outer.Value) {
		return outer
	}
	both := Figure[[]string]{Source: outer.Source + " and " + inner.Source}
	for _, id := range inner.Value {
		if index, err := strconv.Atoi(id); err == nil && index < len(outer.Value) {
			both.Value = append(both.Value, outer.Value[index])
		}
	}
	return both
}

// deviceID turns a batch system's name for a device, such as gpu0, CUDA1 or OCL2, into its index. It leaves a UUID as it is.
func deviceID(name string) string {
	if strings.Contains(name, "-") {
		return name
	}
	return strings.TrimLeftFunc(name, func(r rune) bool { return !unicode.IsDigit(r) })
}

// visibleDevices reads a list as CUDA does: up to the first entry that names no device.
// It also takes Intel's DEVICE.TILE.
func visibleDevices(list string) (ids []string) {
	for _, id := range items(list) {
		device, _, _ := strings.Cut(id, ".")
		_, err := strconv.ParseUint(device, 10, 8)
		if err != nil && !strings.HasPrefix(id, "GPU-") && !strings.HasPrefix(id, "MIG-") {
			break
		}
		if !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// inventory is the devices of one maker that this process can use.
type inventory struct {
	vendor string
	source string
	gpus   []GPU
	// complete says that a driver has listed them, so that any other id names nothing.
	complete bool
}

// inventory finds the node's devices. It tries only the makers whose libraries read a variable that is set.
func (d *detector) inventory(lists map[string][]string) inventory {
	hasCUDA := lists["CUDA_VISIBLE_DEVICES"] != nil
	hasROCm := lists["ROCR_VISIBLE_DEVICES"] != nil || lists["HIP_VISIBLE_DEVICES"] != nil
	if hasCUDA || len(lists) == 0 {
		if found := d.nvidiaInventory(); len(found.gpus) > 0 {
			return found
		}
	}
	if hasCUDA || hasROCm || len(lists) == 0 {
		if found := d.amdInventory(); len(found.gpus) > 0 {
			d.Devices.Undescribed = nil
			return found
		}
	}
	// Slurm by default sets every maker's variable.
	hasLevelZero := lists["ZE_AFFINITY_MASK"] != nil
	switch {
	case hasROCm && mayOpen(d.root+"/dev/kfd"):
		return inventory{vendor: AMD}
	case hasLevelZero && mayOpen(d.root+"/dev/dri/renderD128"):
		return inventory{vendor: Intel}
	case hasROCm && !hasCUDA:
		return inventory{vendor: AMD}
	case hasLevelZero && !hasCUDA:
		return inventory{vendor: Intel}
	}
	return inventory{vendor: NVIDIA}
}

// renumber turns the node's numbers for a job's devices into those that its processes see.
// They differ if the job sees no devices but its own.
func (v inventory) renumber(ids []string) []string {
	isUUID := func(id string) bool { return strings.Contains(id, "-") }
	if len(ids) != len(v.gpus) || slices.ContainsFunc(ids, isUUID) {
		return ids
	}
	var seen []string
	for _, gpu := range v.gpus {
		seen = append(seen, gpu.ID)
	}
	return seen
}

// find returns the device with an index, a UUID or the start of one.
func (v inventory) find(id string) (GPU, bool) {
	for _, gpu := range v.gpus {
		if gpu.ID == id || strings.HasPrefix(strings.ToLower(gpu.UUID), strings.ToLower(id)) {
			gpu.ID = id
			return gpu, true
		}
	}
	return GPU{ID: id}, false
}

func (d *detector) offerNamed(found inventory) {
	ids := d.GPUs.Value
	d.GPUs.Value = nil
	for _, id := range ids {
		gpu, known := found.find(id)
		// Drivers before 470 had other names for MIG instances, which later ones still take.
		if !known && found.complete && !strings.HasPrefix(id, "MIG-GPU-") {
			d.Warnings = append(d.Warnings, d.GPUs.Source+" names the GPU "+id+", which "+found.source+" does not list, so the pilot does not offer it")
			continue
		}
		d.GPUs.Value = append(d.GPUs.Value, id)
		d.Devices.List = append(d.Devices.List, gpu)
	}
}

func (d *detector) offerAll(found inventory) {
	d.Devices.List = slices.DeleteFunc(found.gpus, func(gpu GPU) bool { return gpu.divided })
	if found.vendor == NVIDIA && found.complete {
		d.markBusy(d.Devices.List)
	}
	if d.Batch != "" {
		d.Devices.Allotment = Counted
		return
	}
	d.Devices.Allotment = Unnamed
	for _, gpu := range d.Devices.List {
		d.GPUs = Figure[[]string]{append(d.GPUs.Value, gpu.ID), found.source}
	}
}

// mayOpen says whether neither its mode nor a cgroup keeps this process from a device.
func mayOpen(device string) bool {
	file, err := os.OpenFile(device, os.O_RDWR, 0)
	if err == nil {
		_ = file.Close()
	}
	return !errors.Is(err, fs.ErrPermission) && !errors.Is(err, fs.ErrNotExist)
}
