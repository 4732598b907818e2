package host

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

const kfdTopology = "/sys/class/kfd/kfd/topology"

// amdInventory reads the kernel driver's list, as the ROCm runtime does. Both
// pass over the devices that a cgroup or a container hides, and number the rest from 0.
func (d *detector) amdInventory() inventory {
	found := inventory{vendor: AMD, source: kfdTopology, complete: true}
	nodes, _ := os.ReadDir(d.root + kfdTopology + "/nodes")
	for node := range len(nodes) { // in the order of their numbers, which is not that of their names
		dir := d.root + kfdTopology + "/nodes/" + strconv.Itoa(node)
		properties := table(readFile(dir+"/properties"), " ")
		if number(properties["simd_count"]) == 0 { // CPUs are listed too
			continue
		}
		render := "renderD" + properties["drm_render_minor"]
		if number(properties["drm_render_minor"]) > 0 && !mayOpen(d.root+"/dev/dri/"+render) {
			continue
		}
		product := strings.TrimSpace(readFile(d.root + "/sys/class/drm/" + render + "/device/product_name"))
		gpu := GPU{
			ID: strconv.Itoa(len(found.gpus)), Identity: "kfd" + strconv.Itoa(node),
			Model: cmp.Or(product, amdTarget(number(properties["gfx_target_version"]))), MemoryMiB: amdMemory(dir) >> 20,
		}
		if id, _ := strconv.ParseUint(properties["unique_id"], 10, 64); id != 0 {
			gpu.UUID = fmt.Sprintf("GPU-%016x", id)
		}
		found.gpus = append(found.gpus, gpu)
	}
	return found
}

// amdTarget spells an architecture as compilers do: 90010 is gfx90a.
func amdTarget(version int64) string {
	if version == 0 {
		return ""
	}
	return fmt.Sprintf("gfx%d%x%x", version/10000, version/100%100, version%100)
}

// amdMemory sums the bytes of a device's own memory.
func amdMemory(dir string) (bytes int64) {
	const publicFrameBuffer, privateFrameBuffer = "1", "2"
	banks, _ := filepath.Glob(dir + "/mem_banks/*/properties")
	for _, path := range banks {
		bank := table(readFile(path), " ")
		if heap := bank["heap_type"]; heap == publicFrameBuffer || heap == privateFrameBuffer {
			bytes += number(bank["size_in_bytes"])
		}
	}
	return bytes
}
