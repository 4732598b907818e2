package keeper

import (
	"bytes"
	"strconv"
	"time"
)

const (
	// pauseFactor is how many times longer a meter pauses than it measures.
	pauseFactor = 25
	// A meter forgets which processes are unrelated to its command this often, because ids are reused.
	unrelatedCacheLife = time.Minute
)

// meter samples a command's memory and disk, often while the command is young
// and limited, and never if it is short.
type meter struct {
	command   *Command
	started   time.Time
	memoryDue time.Time
	diskDue   time.Time // zero without a limit
	peakBytes int64
	initPID   int  // an init's memory is not the command's
	wasOver   bool // at the last sample of memory

	unrelated map[int]bool
	forgetAt  time.Time
}

func newMeter(command *Command, now time.Time) meter {
	m := meter{command: command, started: now}
	m.memoryDue = now.Add(m.memoryInterval(now))
	if command.DiskBytes > 0 {
		m.diskDue = now.Add(m.diskInterval(now))
	}
	return m
}

func (m *meter) memoryInterval(now time.Time) time.Duration {
	age := now.Sub(m.started)
	if m.command.MemoryBytes == 0 {
		return min(2*time.Second+age/4, 15*time.Second)
	}
	return min(50*time.Millisecond+age/8, 500*time.Millisecond)
}

func (m *meter) diskInterval(now time.Time) time.Duration {
	return min(100*time.Millisecond+now.Sub(m.started)/8, 2*time.Second)
}

func (m *meter) due() time.Time {
	if !m.diskDue.IsZero() && m.diskDue.Before(m.memoryDue) {
		return m.diskDue
	}
	return m.memoryDue
}

// check takes the samples that are due. It returns the limit that was passed, or Exited.
func (m *meter) check(now time.Time) (cause Cause, usedBytes int64) {
	if !now.Before(m.memoryDue) {
		cost := stopwatch()
		used := m.memory(now)
		over := m.command.MemoryBytes > 0 && used > m.command.MemoryBytes
		// It takes two samples in a row, because between vfork and exec a child
		// shows all of its parent's memory as its own.
		if over && m.wasOver {
			m.peakBytes = max(m.peakBytes, used)
			return OverMemory, used
		}
		m.wasOver = over
		if over {
			m.memoryDue = time.Now().Add(20 * time.Millisecond)
		} else {
			m.peakBytes = max(m.peakBytes, used)
			m.memoryDue = time.Now().Add(max(m.memoryInterval(now), pauseFactor*cost()))
		}
	}
	if !m.diskDue.IsZero() && !now.Before(m.diskDue) {
		cost := stopwatch()
		if used := diskUsage(m.command.DiskDir); used > m.command.DiskBytes {
			return OverDisk, used
		}
		m.diskDue = time.Now().Add(max(m.diskInterval(now), pauseFactor*cost()))
	}
	return Exited, 0
}

// memory returns what the command's processes hold, or a cheap upper bound of it
// when that can change neither the peak nor the verdict.
func (m *meter) memory(now time.Time) int64 {
	processes, ok := listedDescendants()
	if !ok {
		if now.After(m.forgetAt) {
			m.unrelated = map[int]bool{}
			m.forgetAt = now.Add(unrelatedCacheLife)
		}
		processes = descendants(m.unrelated)
	}
	processes = without(processes, m.initPID)
	var resident int64
	for _, p := range processes {
		resident += p.residentBytes
	}
	over := m.command.MemoryBytes > 0 && resident > m.command.MemoryBytes
	if !over && (len(processes) == 1 || resident <= m.peakBytes) {
		return resident
	}
	var total int64
	for _, p := range processes {
		total += ownBytes(p)
	}
	return total
}

// ownBytes divides the pages that forked workers share among them, and leaves
// out mapped files, which the kernel can drop at will.
func ownBytes(p process) int64 {
	var buffer [2048]byte
	rollup := readHead("/proc/"+strconv.Itoa(p.pid)+"/smaps_rollup", buffer[:])
	total, ok := kibibytes(rollup, "\nPss:")
	if !ok {
		return p.residentBytes
	}
	files, _ := kibibytes(rollup, "\nPss_File:")
	return (total - files) << 10
}

func kibibytes(text []byte, label string) (int64, bool) {
	_, rest, _ := bytes.Cut(text, []byte(label))
	value, _, _ := bytes.Cut(rest, []byte("kB"))
	n, err := strconv.ParseInt(string(bytes.TrimSpace(value)), 10, 64)
	return n, err == nil
}
