// Package cgroups finds the folders of a process's control groups.
package cgroups

import (
	"path"
	"slices"
	"strings"
)

var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// Folders lists a process's cgroups and all their visible ancestors: those of version 2, and those of
// version 1 that have one of the wanted controllers. It takes the text of the process's files cgroup and mountinfo.
func Folders(membership, mountinfo string, wanted ...string) (folders []string) {
	isWanted := func(controller string) bool { return slices.Contains(wanted, controller) }
	for line := range strings.Lines(membership) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		if len(fields) != 3 {
			continue
		}
		controllers := strings.FieldsFunc(fields[1], func(r rune) bool { return r == ',' })
		if len(controllers) > 0 && !slices.ContainsFunc(controllers, isWanted) {
			continue
		}
		mount, group, ok := findMount(mountinfo, controllers, fields[2])
		if !ok {
			continue
		}
		for ; group != "/"; group = path.Dir(group) {
			folders = append(folders, path.Join(mount, group))
		}
		folders = append(folders, path.Clean(mount))
	}
	return folders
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
			matches = kind[0] == "cgroup" && slices.Contains(strings.Split(kind[2], ","), controllers[0])
		}
		branch := strings.TrimSuffix(mountEscapes.Replace(place[3]), "/")
		if below, inside := strings.CutPrefix(group+"/", branch+"/"); matches && inside {
			return mountEscapes.Replace(place[4]), path.Clean("/" + below), true
		}
	}
	return "", "", false
}
