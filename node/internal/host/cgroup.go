package host

import (
	"cmp"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/cgroups"
)

// cgroups applies the limits of this process's cgroups and of all their visible
// ancestors, in versions 1 and 2. A cpuset needs no reading: it shows in the affinity.
func (d *detector) cgroups() {
	mounts := readFile(d.root + "/proc/self/mountinfo")
	for _, folder := range cgroups.Folders(readFile(d.root+"/proc/self/cgroup"), mounts, "cpu", "memory") {
		d.cgroup(folder)
	}
}

func (d *detector) cgroup(dir string) {
	read := func(name string) string { return readFile(d.root + dir + "/" + name) }
	for _, name := range []string{"memory.max", "memory.high", "memory.limit_in_bytes"} {
		lower(&d.MemoryBytes, number(read(name)), dir+"/"+name)
	}
	cores := func(quota, period, name string) {
		if number(quota) > 0 && number(period) > 0 {
			allowed := int(max(number(quota)/number(period), 1))
			lower(&d.Cpus, allowed, dir+"/"+name)
			d.CPUQuota = min(allowed, cmp.Or(d.CPUQuota, allowed))
		}
	}
	quota, period, _ := strings.Cut(read("cpu.max"), " ")
	cores(quota, period, "cpu.max")
	cores(read("cpu.cfs_quota_us"), read("cpu.cfs_period_us"), "cpu.cfs_quota_us")
}
