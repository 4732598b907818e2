package policy

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxWallMargin bounds the last tenth of its wall time, in which a pilot is leaving.
const maxWallMargin = 30 * time.Second

// gpuAttributes are those in which a pilot describes the GPUs that it has found.
var gpuAttributes = strings.Fields(api.GPUsAttribute + ` GPUs_DeviceName GPUs_GlobalMemoryMb GPUs_Capability GPUs_DriverVersion
	GPUs_MaxSupportedVersion CUDADeviceName CUDAGlobalMemoryMb CUDACapability CUDADriverVersion CUDAMaxSupportedVersion`)

// offer is a pilot that a site may be expected to start.
type offer struct {
	matcher.Bidder
	life time.Duration // zero for no limit
}

// expected returns the site's past pilots, or else the one that is declared.
func (s *site) expected() []offer {
	if s.offers != nil {
		return s.offers
	}
	shape := s.Pilot
	samples := s.Samples
	if len(samples) == 0 {
		samples = []sample{{Pilot: api.Pilot{
			Site: s.Name, Cpus: shape.Cpus, GPUs: shape.GPUs, MemoryBytes: shape.MemoryBytes, DiskBytes: shape.DiskBytes, Containers: shape.Containers,
		}}}
	}
	for _, past := range samples {
		past.Pilot.Resources = shape.Resources
		o := offer{*matcher.Describe(&past.Pilot), cmp.Or(shape.Walltime, past.Life)}
		if past.Life > 0 {
			o.life = min(o.life, past.Life)
		}
		o.life -= min(o.life/10, maxWallMargin)
		o.Resources.Cpus = max(o.Resources.Cpus, 1)
		o.SetAttributes(shape.Attributes)
		// The next pilot has the factory's own build, unless a recent one has shown that the site has another.
		if !s.OtherProgram || !past.recent {
			o.Ad.Set(version.BuildAttribute, classad.String(version.Build()))
			o.Ad.Set(version.LevelAttribute, classad.Int(version.Level))
		}
		s.offers = append(s.offers, o)
	}
	return s.offers
}

func (o offer) startedAt(now time.Time) *matcher.Bidder {
	o.Ends = time.Time{}
	if o.life > 0 {
		o.Ends = now.Add(o.life)
	}
	return &o.Bidder
}

// fit is how a site's pilots suit a class.
type fit struct {
	*site
	// slots counts the tasks at once in one batch job, and is zero if it does not match. It is below one if a task takes several.
	slots float64
	rank  float64
	// maybe says that only a pilot of the site can tell whether it matches.
	maybe bool
}

func (s *site) match(now time.Time, b *backlog) fit {
	best := fit{site: s}
	if !b.allows(s.Name) || s.lacksNodes(b) != "" {
		return best
	}
	for _, o := range s.expected() {
		pilot := o.startedAt(now)
		if bid := pilot.Bid(b.class, now, 0); bid.Verdict == matcher.Accepts && (best.slots == 0 || bid.Rank > best.rank) {
			best.slots = s.slotsPerJob(pilot, b.class)
			best.rank = max(min(bid.Rank, 1e300), -1e300)
		}
	}
	best.maybe = best.slots == 0 && len(s.Samples) == 0 && s.lacks(now, b) == ""
	return best
}

func (s *site) slotsPerJob(pilot *matcher.Bidder, class *matcher.Class) float64 {
	needs := class.Needs
	switch {
	case needs.Nodes == 0:
		return float64(s.nodes() * pilot.Slots(class))
	case s.NoBatchJobs:
		return 1 / float64(needs.Nodes)
	}
	return float64(s.nodes() / needs.Nodes)
}

// lacksNodes says why a site cannot bring together the pilots of a task with nodes, or returns "".
func (s *site) lacksNodes(b *backlog) string {
	nodes := b.class.Needs.Nodes
	switch {
	case nodes <= s.nodes():
		return ""
	case !s.NoBatchJobs:
		return fmt.Sprintf("a task needs %d nodes of one batch job, and a job has %d: raise pilot.nodes, or use `gaggle up --nodes %[1]d`", nodes, s.nodes())
	case nodes > s.MaxPilots:
		return fmt.Sprintf("a task needs %d nodes, and max_pilots is %d", nodes, s.MaxPilots)
	}
	return ""
}

// lacks says why a site's latest pilot cannot run a class. Until a site has shown
// a pilot, whatever pilots measure for themselves gets the benefit of the doubt.
func (s *site) lacks(now time.Time, b *backlog) string {
	if reason := s.lacksNodes(b); reason != "" {
		return reason
	}
	offers := s.expected()
	o := offers[len(offers)-1]
	pilot := o.startedAt(now)
	var unknown []string
	if len(s.Samples) == 0 {
		unknown = []string{"Name", "Machine", "Arch", "OpSys", "LoadAvg", "Speed"}
		if s.Pilot.GPUs == 0 && s.WholeMachines {
			unknown = append(unknown, "GPUs")
			pilot.Resources.GPUs = b.class.Needs.GPUs
		}
		if s.Pilot.GPUs > 0 || s.WholeMachines {
			unknown = append(unknown, gpuAttributes...)
		}
		pilot.Containers = true
		if s.Pilot.Cpus == 0 {
			unknown = append(unknown, "Cpus")
			pilot.Resources.Cpus = math.MaxInt32
		}
		if s.Pilot.MemoryBytes == 0 {
			unknown = append(unknown, "Memory")
			pilot.Resources.MemoryBytes = math.MaxInt64
		}
		if s.Pilot.DiskBytes == 0 {
			unknown = append(unknown, "Disk")
			pilot.Resources.DiskBytes = math.MaxInt64
		}
	}
	needs := b.class.Needs
	have := pilot.Resources
	size := func(bytes int64) string { return humanize.IBytes(uint64(bytes)) }
	switch pilot.Lacks(b.class, now) {
	case "": // the resources suffice
	case "cpus":
		return fmt.Sprintf("a task needs %d cpus and a pilot has %d", needs.Cpus, have.Cpus)
	case "gpus":
		return fmt.Sprintf("a task needs %s gpus and a pilot has %d", needs.GPUsText(), have.GPUs)
	case "require_gpus":
		if len(s.Samples) > 0 {
			return fmt.Sprintf("too few of a pilot's GPUs meet %.200s", b.class.RequireGPUs)
		}
	case "memory":
		return fmt.Sprintf("a task needs %s of memory and a pilot has %s", size(needs.MemoryBytes), size(have.MemoryBytes))
	case "disk":
		return fmt.Sprintf("a task needs %s of disk and a pilot has %s", size(needs.DiskBytes), size(have.DiskBytes))
	case "time":
		return fmt.Sprintf("a task needs %s of time and a pilot has %s", needs.Time, o.life.Round(time.Second))
	case "uses":
		return fmt.Sprintf("a task uses %s, which neither the pool's limits nor the site's pilot.resources cover", needs.Uses)
	case "container":
		return "its pilots cannot run containers"
	default:
		return "the tasks' expressions need a later gaggle"
	}
	for _, c := range b.clauses() {
		if pilot.Bid(c.class, now, 0).Verdict != matcher.Accepts && !slices.ContainsFunc(unknown, c.expr.Mentions) {
			return fmt.Sprintf("its pilots do not meet the requirement %.200s", c.expr.String())
		}
	}
	return ""
}

// clause is a class with only one of its requirements.
type clause struct {
	expr  *classad.Expr
	class *matcher.Class
}

func (b *backlog) clauses() []clause {
	if b.split != nil {
		return b.split
	}
	if whole, err := classad.Parse(b.class.Requirements); err == nil {
		for _, expr := range whole.Clauses() {
			class := b.class.Class
			class.Requirements = expr.String()
			class.RequireGPUs = ""
			b.split = append(b.split, clause{expr, matcher.Compile(class)})
		}
	}
	return b.split
}
