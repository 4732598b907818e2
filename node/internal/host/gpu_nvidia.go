package host

import (
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

const nvidiaTool = "nvidia-smi"

// nvidiaInventory asks the driver's tool, or else counts device files.
func (d *detector) nvidiaInventory() inventory {
	if d.offersNoGPUs {
		return d.nvidiaFiles()
	}
	ask := func(fields string) (string, error) {
		return d.query(nvidiaTool, "--query-gpu="+fields, "--format=csv,noheader,nounits")
	}
	answer, err := ask("index,uuid,name,memory.total,compute_cap")
	if err != nil { // older drivers lack the last field
		answer, err = ask("index,uuid,name,memory.total")
	}
	found := inventory{vendor: NVIDIA, source: nvidiaTool, gpus: parseNvidiaGPUs(answer), complete: true}
	if len(found.gpus) == 0 {
		if err != nil && !errors.Is(err, exec.ErrNotFound) {
			d.Devices.Undescribed = fmt.Errorf("%s: %w", nvidiaTool, err)
		}
		return d.nvidiaFiles()
	}
	// The devices are of use without what these two add.
	summary, _ := d.query(nvidiaTool)
	listing, _ := d.query(nvidiaTool, "-L")
	if version := cudaVersion.FindStringSubmatch(summary); version != nil {
		d.Devices.CUDAVersion = int(1000*number(version[1]) + 10*number(version[2]))
	}
	found.addInstances(listing, summary)
	return found
}

func parseNvidiaGPUs(answer string) (gpus []GPU) {
	for line := range strings.Lines(answer) {
		fields := strings.Split(strings.TrimSpace(line), ", ")
		if len(fields) < 4 || !strings.HasPrefix(fields[1], "GPU-") {
			continue
		}
		gpu := GPU{ID: fields[0], Identity: fields[1], UUID: fields[1], Model: fields[2], MemoryMiB: number(fields[3])}
		if len(fields) > 4 {
			gpu.Capability, _ = strconv.ParseFloat(fields[4], 64) // it may be [N/A]
		}
		gpus = append(gpus, gpu)
	}
	return gpus
}

var (
	cudaVersion    = regexp.MustCompile(`CUDA (?:UMD )?Version *: *(\d+)\.(\d+)`)
	listedGPU      = regexp.MustCompile(`^GPU (\d+):`)
	listedInstance = regexp.MustCompile(`^\s+(MIG \S+)\s+Device\s+(\d+): \(UUID: (MIG-[^)]+)\)`)
	// instanceRow is a row of the summary's table of MIG devices: the GPU, two ids, the instance and its memory.
	instanceRow = regexp.MustCompile(`(?m)^\|\s+(\d+)\s+\d+\s+\d+\s+(\d+)\s+\|\s+\d+MiB\s*/\s*(\d+)MiB`)
)

// addInstances adds the MIG instances that nvidia-smi -L lists under their GPUs.
func (v *inventory) addInstances(listing, summary string) {
	memory := map[[2]string]int64{}
	for _, row := range instanceRow.FindAllStringSubmatch(summary, -1) {
		memory[[2]string{row[1], row[2]}] = number(row[3])
	}
	parentID := ""
	for line := range strings.Lines(listing) {
		if match := listedGPU.FindStringSubmatch(line); match != nil {
			parentID = match[1]
		}
		match := listedInstance.FindStringSubmatch(line)
		if match == nil {
			continue
		}
		for i, parent := range v.gpus {
			if parent.ID != parentID {
				continue
			}
			v.gpus[i].divided = true
			v.gpus = append(v.gpus, GPU{
				ID: match[3], Identity: match[3], UUID: match[3], Model: parent.Model + " " + match[1],
				MemoryMiB: memory[[2]string{parentID, match[2]}], Capability: parent.Capability,
			})
		}
	}
}

// nvidiaFiles counts the devices that can be opened. Libraries number them from 0, whatever their files are called.
func (d *detector) nvidiaFiles() inventory {
	found := inventory{vendor: NVIDIA, source: "/dev/nvidia*"}
	files, _ := filepath.Glob(d.root + "/dev/nvidia[0-9]*")
	for _, file := range files {
		if mayOpen(file) {
			found.gpus = append(found.gpus, GPU{ID: strconv.Itoa(len(found.gpus)), Identity: filepath.Base(file)})
		}
	}
	return found
}

func (d *detector) markBusy(gpus []GPU) {
	answer, _ := d.query(nvidiaTool, "--query-compute-apps=gpu_uuid", "--format=csv,noheader") // without it, none is known to be busy
	for i := range gpus {
		gpus[i].Busy = strings.Contains(answer, gpus[i].UUID)
	}
}
