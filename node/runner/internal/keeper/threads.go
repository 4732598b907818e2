package keeper

import (
	"runtime"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// Threads is about how many threads a keeper has, if it was started with its spare ones.
	Threads = 8
	// spareThreads are enough for a keeper, which does one thing at a time.
	spareThreads = 1
)

// ReserveThreads leaves Go's runtime with at least n idle threads, which it keeps for good.
// The runtime ends the program if it needs a thread and the kernel refuses it one.
func ReserveThreads(n int) {
	var locked, ended sync.WaitGroup
	locked.Add(n)
	for range n {
		ended.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			locked.Done()
			locked.Wait()
		})
	}
	ended.Wait()
}

// forkLimited starts a program with a lower RLIMIT_NPROC than the keeper's own, unless limit is zero.
// To set it afterwards would be too late for what the program has forked by then.
func forkLimited(path string, argv []string, attributes *syscall.ProcAttr, limit int) (int, error) {
	var own unix.Rlimit
	if limit > 0 && unix.Getrlimit(unix.RLIMIT_NPROC, &own) == nil {
		lower := unix.Rlimit{Cur: min(uint64(limit), own.Cur), Max: own.Max}
		if unix.Setrlimit(unix.RLIMIT_NPROC, &lower) == nil {
			defer unix.Setrlimit(unix.RLIMIT_NPROC, &own) //nolint:errcheck // a process may always go back to its soft limit
		}
	}
	return syscall.ForkExec(path, argv, attributes)
}

// CountThreads returns how many processes and threads the command of each keeper has.
func CountThreads(keepers []*Keeper) []int {
	all := processes(nil)
	counts := make([]int, len(keepers))
	for i, k := range keepers {
		counts[i] = threadsOf(family(all, func(p process) bool { return p.parent == k.process.Pid }))
	}
	return counts
}

func threadsOf(processes []process) (total int) {
	for _, p := range processes {
		total += max(p.threads, 1)
	}
	return total
}
