package keeper

import "golang.org/x/sys/unix"

// pinThread confines the keeper's thread, and so the process that it forks next, to some CPUs.
// It returns a function that undoes that. If the kernel refuses, as when the
// batch job has lost those CPUs, the process runs on any that it may.
func pinThread(cpus []int) (undo func()) {
	var before, pinned unix.CPUSet
	for _, cpu := range cpus {
		pinned.Set(cpu)
	}
	if len(cpus) == 0 || unix.SchedGetaffinity(0, &before) != nil || unix.SchedSetaffinity(0, &pinned) != nil {
		return func() {}
	}
	return func() { _ = unix.SchedSetaffinity(0, &before) }
}
