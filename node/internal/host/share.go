// Package host finds out how much of its node a pilot may use, and whether the node is fit for work.
package host

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

const (
	maxFileBytes = 4 << 20
	// queryTimeout bounds each question to a batch system's server.
	queryTimeout = 10 * time.Second
)

// Figure is a value and where it came from. Source is empty if nothing states the value.
type Figure[T any] struct {
	Value  T
	Source string
}

// Share is the part of a node that a pilot may use. Where several sources state
// a limit, as when one batch system runs inside another, it holds the tightest.
type Share struct {
	// Batch is "slurm", "pbs", "sge", "lsf" or "condor"; empty outside a batch job.
	Batch string
	JobID string

	Cpus Figure[int]
	// NodeCpus counts all of the node's. CPUQuota is how many cores' worth of time a cgroup allows; zero if it sets no limit.
	NodeCpus, CPUQuota int
	MemoryBytes        Figure[int64]
	// GPUs holds the ids of those that a pilot takes unasked. Devices describes all that it may take.
	GPUs      Figure[[]string]
	Devices   Devices
	Scratch   Figure[string]
	DiskBytes Figure[int64] // free in Scratch, or what the batch job may use of it
	// End is when the batch job's wall time runs out; zero if it is unlimited or unknown.
	End Figure[time.Time]

	// Warnings say what could not be found out.
	Warnings []string
}

// LogValue implements slog.LogValuer.
func (s Share) LogValue() slog.Value {
	var attrs []slog.Attr
	add := func(name, value, source string) {
		if source != "" {
			attrs = append(attrs, slog.String(name, value+" ("+source+")"))
		}
	}
	add("job", s.JobID, s.Batch)
	add("cpus", strconv.Itoa(s.Cpus.Value), s.Cpus.Source)
	add("memory", humanize.IBytes(uint64(s.MemoryBytes.Value)), s.MemoryBytes.Source)
	add("gpus", fmt.Sprint(s.GPUs.Value), s.GPUs.Source)
	add("scratch", s.Scratch.Value, s.Scratch.Source)
	add("disk", humanize.IBytes(uint64(s.DiskBytes.Value)), s.DiskBytes.Source)
	add("end", s.End.Value.Format(time.RFC3339), s.End.Source)
	return slog.GroupValue(attrs...)
}

// Detect finds this process's share. It chooses a scratch folder if dir is empty.
// Inside a batch job it may ask the batch system's server, for some seconds at most.
// A pilot that offers no GPUs is spared their description, which can take seconds.
func Detect(ctx context.Context, dir string, offersNoGPUs bool) Share {
	hostname, _ := os.Hostname()
	d := detector{
		lookup: os.LookupEnv, hostname: hostname, affinity: runtime.NumCPU(), now: time.Now(), offersNoGPUs: offersNoGPUs,
		query: func(argv ...string) (string, error) { return execute(ctx, queryTimeout, argv...) },
	}
	return d.detect(dir)
}

// detector fills in a Share from a view of the node that tests can replace.
type detector struct {
	Share
	root     string // is put before /proc, /sys and /dev
	lookup   func(name string) (string, bool)
	query    func(argv ...string) (string, error)
	hostname string
	affinity int // how many cores this process may run on
	now      time.Time

	offersNoGPUs bool
}

func (d *detector) detect(dir string) Share {
	for _, batch := range []func(){d.slurm, d.pbs, d.gridEngine, d.lsf, d.condor} {
		batch()
	}
	lower(&d.Cpus, d.affinity, "CPU affinity")
	d.NodeCpus = strings.Count(readFile(d.root+"/proc/stat"), "\ncpu")
	d.cgroups()
	d.memory()
	d.gpus()
	d.scratch(dir)
	return d.Share
}

// memory falls back on the node's. A batch job that was given only cores takes the same part of it.
func (d *detector) memory() {
	total := meminfo(d.root)["MemTotal"]
	cores := d.NodeCpus
	unlimited := d.MemoryBytes.Source == "" || d.MemoryBytes.Value >= total
	if unlimited && d.Batch != "" && d.Cpus.Value < cores {
		lower(&d.MemoryBytes, total/int64(cores)*int64(d.Cpus.Value), "its cores' part of /proc/meminfo")
	}
	lower(&d.MemoryBytes, total, "/proc/meminfo")
}

// lower records a limit if it is the tightest so far. Zero states none.
func lower[T int | int64](f *Figure[T], value T, source string) {
	if value > 0 && (f.Source == "" || value < f.Value) {
		*f = Figure[T]{value, source}
	}
}

func (d *detector) endBy(end time.Time, source string) {
	if d.End.Source == "" || end.Before(d.End.Value) {
		d.End = Figure[time.Time]{end, source}
	}
}

// ask runs a batch system's command, and notes if it fails.
func (d *detector) ask(argv ...string) string {
	answer, err := d.query(argv...)
	if err != nil {
		d.Warnings = append(d.Warnings, fmt.Sprintf("cannot learn the batch job's limits from %s, so give --walltime: %v", argv[0], err))
		return ""
	}
	return answer
}

func (d *detector) env(name string) string {
	value, _ := d.lookup(name)
	return strings.TrimSpace(value)
}

// isThisHost compares names without their domains.
func (d *detector) isThisHost(name string) bool {
	name, _, _ = strings.Cut(name, ".")
	own, _, _ := strings.Cut(d.hostname, ".")
	return strings.EqualFold(name, own)
}

// readFile returns the text of a small file, or "" if there is none.
func readFile(path string) string {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return ""
	}
	f, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer f.Close()
	data, _ := io.ReadAll(io.LimitReader(f, maxFileBytes))
	return string(data)
}
