package host

import (
	"cmp"
	"path"
	"slices"
	"strings"
)

var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// cgroups applies the limits of this process's cgroups and of all their visible
// ancestors, in versions 1 and 2. A cpuset needs no reading: it shows in the affinity.
func (d *detector) cgroups() {
	mounts := readFile(d.root + "/proc/self/mountinfo")
	for line := range strings.Lines(readFile(d.root + "/proc/self/cgroup")) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		if len(fields) != 3 {
			continue
		}
		controllers := items(fields[1])
		if len(controllers) > 0 && !slices.Contains(controllers, "cpu") && !slices.Contains(controllers, "memory") {
			continue
		}
		mount, group, ok := findMount(mounts, controllers, fields[2])
		if !ok {
			continue
		}
		for ; group != "/"; group = path.Dir(group) {
			d.cgroup(path.Join(mount, group))
		}
		d.cgroup(path.Clean(mount))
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

// findMount returns where a hierarchy is mounted, and a group's path from there.
// Version 2 is the hierarchy with no controllers. A container may mount only a branch.
func findMount(mountinfo string, controllers []string, group string) (mount, below string, ok bool) {
	for line := range strings.Lines(mountinfo) {
		left, right, _ := strings.Cut(line, " - ")
		place := strings.Fields(left)
		kind := strings.Fields(right)
		if len(place) < 5 || len(kind) < 3 {
			continue
		}
		matches := kind[0] == "cgroup2"
		if len(controllers) > 0 {
			matches = kind[0] == "cgroup" && slices.Contains(items(kind[2]), controllers[0])
		}
		branch := strings.TrimSuffix(mountEscapes.Replace(place[3]), "/")
		if below, inside := strings.CutPrefix(group+"/", branch+"/"); matches && inside {
			return mountEscapes.Replace(place[4]), path.Clean("/" + below), true
		}
	}
	return "", "", false
}
