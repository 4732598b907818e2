// Package matcher decides which task runs on which pilot. Pilots turn classes
// into bids; a master keeps the bids on a Board and assigns greedily. It is pure.
package matcher

import (
	"math"
	"time"

	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Resources is an amount of what a pilot has and a task takes.
type Resources struct {
	Cpus        int
	GPUs        int
	MemoryBytes int64
	DiskBytes   int64

	// gpuShare adds parts of a device to GPUs. A task takes either whole devices or such a share.
	gpuShare int
	// devices are those from which a running task takes its GPUs. Sums have none.
	devices GPUSet
	// named holds a pilot's own resources, or all that a task uses. Sums keep the names of their first term.
	named api.Amounts
}

// Taken returns the resources that a task with these needs takes.
func Taken(needs api.Needs) Resources {
	r := Resources{Cpus: max(needs.Cpus, 1), GPUs: needs.GPUs, MemoryBytes: needs.MemoryBytes, DiskBytes: needs.DiskBytes, named: needs.Uses}
	if needs.GPUShare > 0 {
		r.GPUs = 0
		r.gpuShare = shareParts(needs.GPUShare)
	}
	return r
}

// Offered returns all the resources of a pilot.
func Offered(p *api.Pilot) Resources {
	return Resources{Cpus: p.Cpus, GPUs: p.GPUs, MemoryBytes: p.MemoryBytes, DiskBytes: p.DiskBytes, named: p.Resources}
}

// Covers says whether r holds at least other.
func (r Resources) Covers(other Resources) bool {
	if r.Cpus < other.Cpus || r.gpuParts() < other.gpuParts() {
		return false
	}
	return r.MemoryBytes >= other.MemoryBytes && r.DiskBytes >= other.DiskBytes && timesFitting(r.named, other.named) > 0
}

// Plus adds two amounts.
func (r Resources) Plus(other Resources) Resources {
	return Resources{
		Cpus: r.Cpus + other.Cpus, GPUs: r.GPUs + other.GPUs, gpuShare: r.gpuShare + other.gpuShare,
		MemoryBytes: r.MemoryBytes + other.MemoryBytes, DiskBytes: r.DiskBytes + other.DiskBytes, named: addAmounts(r.named, other.named, +1),
	}
}

// Minus takes other from r.
func (r Resources) Minus(other Resources) Resources {
	return Resources{
		Cpus: r.Cpus - other.Cpus, GPUs: r.GPUs - other.GPUs, gpuShare: r.gpuShare - other.gpuShare,
		MemoryBytes: r.MemoryBytes - other.MemoryBytes, DiskBytes: r.DiskBytes - other.DiskBytes, named: addAmounts(r.named, other.named, -1),
	}
}

// countFitting says how many tasks of a size fit in r.
func (r Resources) countFitting(size Resources) int {
	n := int64(min(r.Cpus/size.Cpus, timesFitting(r.named, size.named)))
	if size.gpuParts() > 0 {
		n = min(n, int64(r.gpuParts()/size.gpuParts()))
	}
	if size.MemoryBytes > 0 {
		n = min(n, r.MemoryBytes/size.MemoryBytes)
	}
	if size.DiskBytes > 0 {
		n = min(n, r.DiskBytes/size.DiskBytes)
	}
	return int(max(n, 0))
}

// Verdict is a pilot's answer to a class.
type Verdict uint8

// The zero Verdict declines.
const (
	Declines Verdict = iota
	Accepts
	// AcceptsLocal may accept those tasks of the class whose inputs the pilot holds.
	AcceptsLocal
)

// Bid is a pilot's answer to a class, or to one task whose inputs it holds.
type Bid struct {
	_       struct{} `cbor:",toarray"`
	Verdict Verdict
	Rank    float64
}

// Class is an api.Class with its expressions parsed.
type Class struct {
	api.Class
	ad                 classad.Ad
	requirements, rank *classad.Expr
	requireGPUs        *classad.Expr
	unreadable         bool // one of its expressions does not parse
}

// Compile parses a class. The queue has checked its expressions, so one that
// does not parse comes from a later gaggle, and this pilot declines it.
func Compile(class api.Class) *Class {
	c := &Class{Class: class}
	parse := func(source string) *classad.Expr {
		if source == "" {
			return nil
		}
		expr, err := classad.Parse(source)
		if err != nil {
			c.unreadable = true
		}
		return expr
	}
	c.requirements = parse(class.Requirements)
	c.rank = parse(class.Rank)
	c.requireGPUs = parse(class.RequireGPUs)
	for name, source := range class.Attributes {
		if expr := parse(source); expr != nil {
			c.ad.SetExpr(name, expr)
		}
	}
	c.ad.Set("Owner", classad.String(class.Owner))
	c.ad.Set("RequestCpus", classad.Int(int64(max(class.Needs.Cpus, 1))))
	// As in HTCondor, memory is in MiB and disk in KiB. Both are rounded up.
	c.ad.Set("RequestMemory", classad.Int((class.Needs.MemoryBytes+1<<20-1)>>20))
	c.ad.Set("RequestDisk", classad.Int((class.Needs.DiskBytes+1<<10-1)>>10))
	c.ad.Set("RequestGPUs", classad.Int(int64(class.Needs.GPUs)))
	if class.Needs.GPUShare > 0 {
		c.ad.Set("RequestGPUs", classad.Real(class.Needs.GPUShare))
	}
	c.ad.Set("RequestTime", classad.Int(int64(class.Needs.Time/time.Second)))
	return c
}

// Bidder holds all that a pilot's bids depend on.
type Bidder struct {
	Resources Resources
	// Ends is when its wall time runs out; zero if never.
	Ends time.Time
	// Containers says that it can run a task in a container.
	Containers bool
	Ad         *classad.Ad
	// Accept, if set, is its own requirement: MY is the pilot and TARGET the task.
	Accept *classad.Expr
}

// forever is the TimeLeft of a pilot with no wall time, in seconds.
const forever = math.MaxInt32

// Bid evaluates a class, for a task of which the pilot holds localBytes.
func (b *Bidder) Bid(c *Class, now time.Time, localBytes int64) Bid {
	if b.Lacks(c, now) != "" {
		return Bid{}
	}
	if b.Accept != nil && !b.Accept.Eval(b.Ad, &c.ad).IsTrue() {
		return Bid{}
	}
	b.Ad.Set("LocalBytes", classad.Int(localBytes))
	if c.requirements != nil && !c.requirements.Eval(&c.ad, b.Ad).IsTrue() {
		if localBytes == 0 && c.requirements.Mentions("LocalBytes") {
			return Bid{Verdict: AcceptsLocal}
		}
		return Bid{}
	}
	if c.rank == nil {
		return Bid{Verdict: Accepts, Rank: float64(localBytes)}
	}
	rank, ok := c.rank.Eval(&c.ad, b.Ad).Number()
	if !ok || math.IsNaN(rank) {
		rank = 0
	}
	return Bid{Verdict: Accepts, Rank: rank}
}

// Timely says whether the bid on a class may change with time alone.
func (b *Bidder) Timely(c *Class) bool {
	// Any expression may read the clock.
	hasExpression := b.Accept != nil || c.requirements != nil || c.rank != nil
	return hasExpression || !b.Ends.IsZero()
}

// Lacks names what the pilot has too little of for a class even when idle: cpus,
// memory, disk, gpus, time, container, require_gpus or uses; or version, if it cannot read the class.
// It returns "" if nothing is lacking. It also brings the ad's clock up to date.
func (b *Bidder) Lacks(c *Class, now time.Time) string {
	left := forever * time.Second
	if !b.Ends.IsZero() {
		left = b.Ends.Sub(now)
	}
	b.Ad.Set("TimeLeft", classad.Int(int64(left/time.Second)))
	b.Ad.Set("CurrentTime", classad.Int(now.Unix()))
	needs := Taken(c.Needs)
	switch {
	case c.unreadable:
		return "version"
	case b.Resources.Cpus < needs.Cpus:
		return "cpus"
	case b.Resources.MemoryBytes < needs.MemoryBytes:
		return "memory"
	case b.Resources.DiskBytes < needs.DiskBytes:
		return "disk"
	case b.Resources.GPUs < c.Needs.GPUs:
		return "gpus"
	case left <= 0 || left < c.Needs.Time:
		return "time"
	case c.Container && !b.Containers:
		return "container"
	case c.requireGPUs != nil && b.suitableGPUs(c) < c.Needs.GPUs:
		return "require_gpus"
	case b.lacksUses(c) != "":
		return "uses"
	}
	return ""
}
