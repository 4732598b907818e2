package keeper

import (
	"bytes"
	"math/rand/v2"
	"os"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const maxSweeps = 100

// process is one entry of /proc.
type process struct {
	pid, parent, group, threads int
	residentBytes               int64
	dead                        bool
}

// processes lists the node's processes, except those in skip.
func processes(skip map[int]bool) []process {
	var all []process
	for _, name := range names("/proc") {
		if name[0] > '9' {
			continue
		}
		pid, err := strconv.Atoi(name)
		if err != nil || skip[pid] {
			continue
		}
		if p, ok := readProcess(pid); ok {
			all = append(all, p)
		}
	}
	return all
}

func readProcess(pid int) (process, bool) {
	var buffer [1024]byte
	stat := readHead("/proc/"+strconv.Itoa(pid)+"/stat", buffer[:])
	// The fields follow the program's name, which may hold any character.
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) < 22 {
		return process{}, false
	}
	field := func(i int) int {
		n, _ := strconv.Atoi(string(fields[i]))
		return n
	}
	return process{
		pid: pid, dead: fields[0][0] == 'Z', parent: field(1), group: field(2), threads: field(17),
		residentBytes: int64(field(21)) * int64(os.Getpagesize()),
	}, true
}

// listedDescendants lists the live processes below this one at a cost that does not grow
// with the node's others, if the kernel lists children. It may miss one that is
// just then orphaned, which will do for measuring but not for killing.
func listedDescendants() (found []process, ok bool) {
	for parents := []int{os.Getpid()}; len(parents) > 0; parents = parents[1:] {
		threads := "/proc/" + strconv.Itoa(parents[0]) + "/task/"
		for _, thread := range names(threads) {
			children, err := os.ReadFile(threads + thread + "/children")
			ok = ok || err == nil
			for child := range bytes.FieldsSeq(children) {
				pid, _ := strconv.Atoi(string(child)) // the kernel writes numbers
				if p, there := readProcess(pid); there && !p.dead {
					found = append(found, p)
					parents = append(parents, pid)
				}
			}
		}
	}
	return found, ok
}

// family returns those of all that are roots or descend from one, parents first.
func family(all []process, isRoot func(process) bool) []process {
	var found []process
	children := map[int][]process{}
	for _, p := range all {
		if isRoot(p) {
			found = append(found, p)
		} else {
			children[p.parent] = append(children[p.parent], p)
		}
	}
	for i := 0; i < len(found); i++ {
		pid := found[i].pid
		found = append(found, children[pid]...)
		delete(children, pid)
	}
	return found
}

// descendants lists the processes below this one. If unrelated is not nil, it
// remembers there which processes are not, and does not read those again.
func descendants(unrelated map[int]bool) []process {
	self := os.Getpid()
	all := processes(unrelated)
	own := family(all, func(p process) bool { return p.parent == self })
	if unrelated != nil {
		// A process whose parent ended during the scan is in neither family, and is read again.
		for _, p := range family(all, func(p process) bool { return p.parent <= 1 || unrelated[p.parent] }) {
			unrelated[p.pid] = true
		}
		for _, p := range own {
			delete(unrelated, p.pid)
		}
		delete(unrelated, self)
	}
	return own
}

// signalAll signals each process once. It does so by groups, which also reaches
// what was forked since the list was made. It spares the rest of the keeper's
// group and of the pilot's, in case a process has joined one of those.
func signalAll(processes []process, signal syscall.Signal) {
	own := syscall.Getpgrp()
	pilots, _ := syscall.Getpgid(os.Getppid())
	done := map[int]bool{}
	for _, p := range processes {
		if p.group == own || p.group == pilots || p.group <= 1 {
			_ = syscall.Kill(p.pid, signal)
		} else if !done[p.group] {
			done[p.group] = true
			_ = syscall.Kill(-p.group, signal)
		}
	}
}

// freeze stops every descendant, looking again until it finds no new one.
func freeze() {
	seen := map[int]bool{}
	for range maxSweeps {
		before := len(seen)
		processes := descendants(nil)
		signalAll(processes, syscall.SIGSTOP)
		for _, p := range processes {
			seen[p.pid] = true
		}
		if len(seen) == before {
			return
		}
	}
}

// setMark gives a process a number that its descendants inherit, whatever group, session and environment
// they choose, and returns it or zero. The number is kept as RLIMIT_LOCKS, which Linux has ignored since 2.4.25.
func setMark(pid int) uint64 {
	mark := unix.Rlimit{Cur: 1<<30 + rand.Uint64N(1<<62), Max: unix.RLIM_INFINITY}
	if unix.Prlimit(pid, unix.RLIMIT_LOCKS, &mark, nil) != nil {
		return 0
	}
	return mark.Cur
}

func hasMark(pid int, mark uint64) bool {
	var limit unix.Rlimit
	return mark != 0 && unix.Prlimit(pid, unix.RLIMIT_LOCKS, nil, &limit) == nil && limit.Cur == mark
}

// killStrays kills a failed keeper and what it left: the processes that have
// its mark, those whose environment holds an entry, and their descendants.
func killStrays(keeper int, mark uint64, entry string) {
	wanted := []byte("\x00" + entry + "\x00")
	isStray := func(p process) bool {
		if p.dead || p.pid == keeper || hasMark(p.pid, mark) {
			return !p.dead
		}
		environment, _ := os.ReadFile("/proc/" + strconv.Itoa(p.pid) + "/environ")
		return entry != "" && bytes.Contains(append([]byte{0}, environment...), wanted)
	}
	for range maxSweeps {
		strays := family(processes(nil), isStray)
		if len(strays) == 0 {
			return
		}
		for _, p := range strays {
			_ = syscall.Kill(p.pid, syscall.SIGKILL)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// stopwatch measures CPU time, which a crowded node does not stretch.
func stopwatch() func() time.Duration {
	read := func() time.Duration {
		var t unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t)
		return time.Duration(t.Nano())
	}
	start := read()
	return func() time.Duration { return read() - start }
}

// catchesTerm says whether a process has a handler for SIGTERM.
func catchesTerm(p process) bool {
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(p.pid) + "/status") // one that has gone catches nothing
	_, rest, _ := bytes.Cut(status, []byte("SigCgt:\t"))
	line, _, _ := bytes.Cut(rest, []byte("\n"))
	mask, _ := strconv.ParseUint(string(line), 16, 64)
	return mask&(1<<(syscall.SIGTERM-1)) != 0
}
