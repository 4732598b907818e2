// Package proclimit finds the limits on the number of processes that this one may start, and measures their use.
// Linux counts every thread as a process, and so does this package.
package proclimit

import (
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/cgroups"
)

// countLife is how long a count of other users' threads is relied on.
const countLife = 2 * time.Second

// Usage is a limit, and how much of it is taken by anybody.
type Usage struct {
	Source    string
	Max, Used int
}

func (u Usage) String() string { return fmt.Sprintf("%d processes and threads (%s)", u.Max, u.Source) }

// Margin is the part of the limit that tasks must leave free. In it a fork loop is noticed before anybody else's fork fails.
func (u Usage) Margin() int { return max(8, u.Max/8) }

// Spare is how many more processes tasks may have. It is negative once they have entered the margin.
func (u Usage) Spare() int { return u.Max - u.Margin() - u.Used }

// Limits are those of this process, as Find found them. Measure is not safe for concurrent use.
type Limits struct {
	user, system int // zero where there is none
	groups       []string
	// inUserNamespace says that the kernel counts only the processes of this namespace against the user's limit.
	inUserNamespace bool
	// others is how many threads other users had when the user's own were last counted.
	others  int
	counted time.Time
}

// Find reads the user's limit, those of the cgroups and the kernel's own.
func Find() *Limits {
	l := &Limits{system: min(number("/proc/sys/kernel/pid_max"), number("/proc/sys/kernel/threads-max"))}
	mapping := strings.Join(strings.Fields(read("/proc/self/uid_map")), " ")
	l.inUserNamespace = mapping != "" && mapping != "0 0 4294967295"
	isExempt := os.Getuid() == 0 && (mapping == "" || strings.HasPrefix(mapping, "0 0 "))
	var user unix.Rlimit
	if !isExempt && unix.Getrlimit(unix.RLIMIT_NPROC, &user) == nil && user.Cur < math.MaxInt32 {
		l.user = int(user.Cur)
	}
	for _, folder := range cgroups.Folders(read("/proc/self/cgroup"), read("/proc/self/mountinfo"), "pids") {
		if number(folder+"/pids.max") > 0 {
			l.groups = append(l.groups, folder)
		}
	}
	return l
}

// ForTasks returns the RLIMIT_NPROC to give to tasks, or zero to leave it alone. The kernel compares the
// user's count with the limit of whoever forks, so a pilot can still make a thread when its tasks cannot.
func (l *Limits) ForTasks() int { return max(0, l.user-Usage{Max: l.user}.Margin()/2) }

// Measure returns the limit of which the least is spare.
func (l *Limits) Measure() Usage {
	tightest := Usage{Source: "no limit", Max: math.MaxInt32}
	consider := func(u Usage) {
		if u.Max > 0 && u.Spare() < tightest.Spare() {
			tightest = u
		}
	}
	all := nodeThreads()
	consider(Usage{"the kernel's limit", l.system, all})
	if l.user > 0 {
		consider(Usage{"ulimit -u", l.user, l.estimateUserThreads(all)})
	}
	for _, folder := range l.groups {
		consider(Usage{folder + "/pids.max", number(folder + "/pids.max"), number(folder + "/pids.current")})
	}
	return tightest
}

// estimateUserThreads counts them only if the limit may be near, since that takes a look at every process of the node.
func (l *Limits) estimateUserThreads(all int) int {
	if all > 0 && all < l.user/4 {
		return all
	}
	if estimate := all - l.others; all > 0 && estimate < l.user/2 && time.Since(l.counted) < countLife {
		return max(estimate, 0)
	}
	own := l.userThreads()
	l.others = all - own
	l.counted = time.Now()
	return own
}

// nodeThreads reads the total from a line such as "0.20 0.18 0.12 1/80 11206".
func nodeThreads() int {
	_, rest, _ := strings.Cut(read("/proc/loadavg"), "/")
	total, _, _ := strings.Cut(rest, " ")
	n, _ := strconv.Atoi(total) // zero stands for unknown
	return n
}

func (l *Limits) userThreads() (total int) {
	proc, err := os.Open("/proc")
	if err != nil {
		return 0
	}
	defer proc.Close()
	names, _ := proc.Readdirnames(0) // it counts as many as it can list
	user := uint32(os.Getuid())
	for _, name := range names {
		if name[0] > '9' {
			continue
		}
		threads, owner := inspect(name)
		if owner != user {
			continue
		}
		if l.inUserNamespace {
			// A process outside may seem to have the same owner, but its namespace cannot be read.
			if _, err := os.Readlink("/proc/" + name + "/ns/user"); err != nil {
				continue
			}
		}
		total += threads
	}
	return total
}

// OwnThreads counts the threads of this process.
func OwnThreads() int {
	threads, _ := inspect("self")
	return threads
}

// inspect uses the fact that a folder has two links, and one more for each folder in it.
func inspect(process string) (threads int, owner uint32) {
	var stat syscall.Stat_t
	if syscall.Stat("/proc/"+process+"/task", &stat) != nil {
		return 0, 0
	}
	return max(1, int(stat.Nlink)-2), stat.Uid
}

func read(path string) string {
	text, _ := os.ReadFile(path) // a file that is missing states no limit
	return string(text)
}

// number returns zero for "max".
func number(path string) int {
	n, _ := strconv.Atoi(strings.TrimSpace(read(path)))
	return n
}
