package localpool

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"syscall"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// usualPilots is the most pilots that a pool gets unasked. More cores go into each.
const usualPilots = 4

// maxUnaskedNodes bounds the pilots that a site gets because a task has nodes.
const maxUnaskedNodes = 16

// Shape is the pilots of a pool.
type Shape struct {
	Pilots, Cpus int
	// MemoryBytes is each one's; zero leaves it to them.
	MemoryBytes int64
	Sites       []string
	// NoContainers spares them the trial of this machine's container runtimes.
	NoContainers bool
}

// FitAnyJob shapes a pool whose jobs are not known yet. Each argument is kept unless it is zero.
func FitAnyJob(pilots, cpus int, memoryBytes int64) (Shape, error) {
	// A job that asks for any memory has the pilots divide the machine's.
	job := &api.Job{Steps: []api.Step{{Needs: api.Needs{MemoryBytes: 1}}}}
	shape, err := Fit(job, pilots, cpus, 0)
	shape.MemoryBytes = cmp.Or(memoryBytes, shape.MemoryBytes)
	return shape, err
}

// Fit shapes a pool for a job on this machine. Each of pilots, cpus and sites is
// kept unless it is zero. Sites take the names that the job uses.
func Fit(job *api.Job, pilots, cpus, sites int) (Shape, error) {
	var names []string
	widest := 1
	nodes := 1
	memory := int64(0)
	most := usualPilots
	for _, step := range job.Steps {
		widest = max(widest, step.Needs.Cpus)
		nodes = max(nodes, step.Needs.Nodes)
		memory = max(memory, step.Needs.MemoryBytes)
		if step.Needs.GPUs > 0 && cpus == 0 {
			most = 1 // the first pilot has all the GPUs, and needs the cores to keep them busy
		}
		if len(step.Sites) > 0 && !slices.ContainsFunc(step.Sites, func(site string) bool { return slices.Contains(names, site) }) {
			names = append(names, step.Sites[0])
		}
	}
	sites = cmp.Or(sites, max(len(names), 1))
	for n := len(names) + 1; len(names) < sites; n++ {
		if name := fmt.Sprintf("site-%d", n); !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	if pilots == 0 && nodes > maxUnaskedNodes {
		return Shape{}, fmt.Errorf("a task needs %d nodes, each of which would be a pilot on this machine: give --pilots if you want that many", nodes)
	}
	if pilots > 0 && nodes > (pilots+sites-1)/sites {
		return Shape{}, fmt.Errorf("a task needs %d nodes, and so %[1]d pilots at one site: raise --pilots, or leave it out", nodes)
	}
	cores := runtime.GOMAXPROCS(0)
	s := Shape{Pilots: cmp.Or(pilots, max(sites*nodes, min(most, cores/cmp.Or(cpus, widest)))), Sites: names[:sites]}
	if s.Pilots < sites {
		return s, fmt.Errorf("%d sites need at least %[1]d pilots, and --pilots is %d", sites, s.Pilots)
	}
	s.NoContainers = !slices.ContainsFunc(job.Steps, func(step api.Step) bool { return step.Container != "" })
	s.Cpus = cmp.Or(cpus, max(widest, cores/s.Pilots))
	// The pilots share one memory, so together they must not promise more of it than there is.
	var system syscall.Sysinfo_t
	if memory > 0 && syscall.Sysinfo(&system) == nil {
		total := int64(system.Totalram) * int64(system.Unit)
		s.MemoryBytes = min(total, max(memory, total/int64(s.Pilots)))
	}
	return s, nil
}
