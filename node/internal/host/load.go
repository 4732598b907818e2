package host

import (
	"errors"
	"math"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Load is how busy the whole node is, with its owner's work and the pilot's.
type Load struct {
	Average         float64 // over the last minute
	FreeMemoryBytes int64   // what can be had without swapping
}

// CurrentLoad reads the node's load.
func CurrentLoad() (Load, error) { return readLoad("") }

func readLoad(root string) (Load, error) {
	first, _, _ := strings.Cut(readFile(root+"/proc/loadavg"), " ")
	average, err := strconv.ParseFloat(first, 64)
	memory := meminfo(root)
	if err != nil || memory["MemTotal"] == 0 {
		return Load{}, errors.New("cannot read /proc/loadavg and /proc/meminfo: is /proc mounted?")
	}
	free, ok := memory["MemAvailable"]
	if !ok { // before Linux 3.14
		free = memory["MemFree"] + memory["Cached"]
	}
	return Load{average, free}, nil
}

// meminfo returns the sizes in /proc/meminfo, in bytes.
func meminfo(root string) map[string]int64 {
	sizes := map[string]int64{}
	for name, value := range table(readFile(root+"/proc/meminfo"), ":") {
		sizes[name] = times(number(strings.TrimSuffix(value, "kB")), 1<<10)
	}
	return sizes
}

const (
	speedRounds = 8
	speedSteps  = 100_000
	// referenceRound is what one round takes on the core that defines a Speed of 1.
	referenceRound = 200 * time.Microsecond
)

// Speed measures one core for a few milliseconds. A 2.6 GHz Xeon core gives about 1, and
// one that is twice as fast at scalar arithmetic 2. It counts CPU time, so load hardly changes it.
func Speed() float64 {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	best := time.Duration(math.MaxInt64)
	for range speedRounds {
		start := threadTime()
		runtime.KeepAlive(arithmetic(speedSteps))
		if took := threadTime() - start; took > 0 {
			best = min(best, took)
		}
	}
	if best == math.MaxInt64 { // the clock is too coarse to tell
		return 1
	}
	return max(math.Round(100*float64(referenceRound)/float64(best))/100, 0.01)
}

func threadTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t)
	return time.Duration(t.Nano())
}

// arithmetic mixes integer work, floating-point work and look-ups in a small table.
//
//go:noinline
func arithmetic(steps int) float64 {
	var cells [512]float64
	state := uint64(1)
	sum := 0.0
	for range steps {
		state ^= state << 13
		state ^= state >> 7
		state ^= state << 17
		cell := &cells[state%uint64(len(cells))]
		*cell = *cell*0.5 + float64(state>>40)
		sum += *cell
	}
	return sum
}
