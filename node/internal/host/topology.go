package host

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// CPU is one hardware thread.
type CPU struct {
	ID int
	// Core is equal for the threads of one core, and Node for those of one NUMA node.
	Core, Node string
}

// AllowedCPUs lists those that this process may run on, by id.
func AllowedCPUs() ([]CPU, error) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return nil, os.NewSyscallError("sched_getaffinity", err)
	}
	var ids []int
	count := set.Count()
	for id := 0; len(ids) < count; id++ {
		if set.IsSet(id) {
			ids = append(ids, id)
		}
	}
	return readTopology("", ids), nil
}

// readTopology takes a CPU of which the kernel says nothing for a core of its own.
func readTopology(root string, ids []int) (cpus []CPU) {
	for _, id := range ids {
		dir := fmt.Sprintf("%s/sys/devices/system/cpu/cpu%d", root, id)
		cpu := CPU{ID: id, Core: strings.TrimSpace(readFile(dir + "/topology/thread_siblings_list"))}
		if cpu.Core == "" {
			cpu.Core = fmt.Sprint(id)
		}
		entries, _ := os.ReadDir(dir)
		for _, entry := range entries {
			if strings.HasPrefix(entry.Name(), "node") {
				cpu.Node = entry.Name()
			}
		}
		cpus = append(cpus, cpu)
	}
	return cpus
}
