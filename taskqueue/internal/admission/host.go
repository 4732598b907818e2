package admission

import (
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/cgroups"
)

// reservedAddresses is the address space that a Go program maps without using it.
const reservedAddresses = 2 << 30

// MemoryBytes returns the most memory that this process may use: the least of the machine's, its cgroups' and its limits.
func MemoryBytes() int64 {
	least := uint64(math.MaxInt64)
	var system unix.Sysinfo_t
	if unix.Sysinfo(&system) == nil {
		least = system.Totalram * uint64(system.Unit)
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_DATA, &limit) == nil {
		least = min(least, limit.Cur)
	}
	if unix.Getrlimit(unix.RLIMIT_AS, &limit) == nil {
		least = min(least, limit.Cur-min(reservedAddresses, limit.Cur/4*3))
	}
	for _, dir := range cgroups.Folders(readFile("/proc/self/cgroup"), readFile("/proc/self/mountinfo"), "memory") {
		for _, name := range []string{"memory.max", "memory.high", "memory.limit_in_bytes"} {
			if bytes, err := strconv.ParseUint(strings.TrimSpace(readFile(filepath.Join(dir, name))), 10, 64); err == nil && bytes > 0 {
				least = min(least, bytes)
			}
		}
	}
	return int64(least)
}

// readFile returns "" for a file that cannot be read, which then sets no limit.
func readFile(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}
