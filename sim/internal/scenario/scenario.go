// Package scenario describes what is to be simulated: sites, jobs and the network between them.
package scenario

import (
	"math/rand/v2"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Limits on a scenario.
const (
	MaxSites  = 1000
	MaxPilots = 1_000_000
	MaxTasks  = api.MaxTasksPerJob
	MaxJobs   = 200_000
	// longest bounds any one duration, so that sums of them cannot overflow.
	longest = 366 * 24 * time.Hour
)

// Scenario is a pool and its work.
type Scenario struct {
	Sites []Site
	Jobs  []Job
	// QueueRoundTrip is between any pilot and the queue, SiteRoundTrip between the
	// pilots of a site. Commit is how long the log takes to accept a command.
	QueueRoundTrip, SiteRoundTrip, Commit time.Duration
	// Limits are the pool's counted things.
	Limits api.Amounts
	// Notes tell the user where the scenario departs from what was asked for.
	Notes []string
}

// Site is a set of like pilots.
type Site struct {
	Name string
	// Pilots is how many are kept submitted, or the most that a factory may submit.
	Pilots     int
	Cpus, GPUs int
	// Nodes, unless zero, has the pilots come in batch jobs of that many. It divides Pilots.
	Nodes int
	// MemoryBytes, DiskBytes and CacheBytes are each pilot's.
	MemoryBytes, DiskBytes, CacheBytes int64
	// Resources are each pilot's own counted things.
	Resources api.Amounts
	// Attributes holds ClassAd source.
	Attributes map[string]string
	// Each pilot's speed is drawn between these. A task takes its run time over the speed.
	Slowest, Fastest float64
	// A pilot starts after a batch wait drawn between these.
	LeastWait, MostWait time.Duration
	// Lifetime is a pilot's wall time; zero for no limit.
	Lifetime time.Duration
	// Bandwidths are in bytes a second: of a pilot's disk, of its link, and of the
	// site's link to storage, which all its transfers share.
	DiskBandwidth, LinkBandwidth, StorageBandwidth float64
	Congestion                                     []Congestion
	// Factory, if set, has the factory's policy submit the pilots.
	Factory *Factory
	Broken  Breakage
	// BrokenShare is the share of its pilots on which every task fails at once, as if a program were missing there.
	BrokenShare float64
}

// Congestion is a time in which a site has another bandwidth to storage.
type Congestion struct {
	From, Until time.Duration
	Bandwidth   float64
}

// Factory holds the keys of a factory file that the site does not already give.
type Factory struct {
	MaxQueued                  int
	IdleExit, MaxWait, MinWork time.Duration
}

// Breakage is the way in which all of a site's pilots fail.
type Breakage string

// The zero Breakage is a sound site.
const (
	NeverStarts Breakage = "never-starts" // its batch jobs stay queued
	Exits       Breakage = "exits"        // its pilots die before they register
	LosesTasks  Breakage = "loses-tasks"  // its pilots join, and can start no task
)

// StorageBandwidthAt returns the bandwidth to storage at a moment, and until when it holds.
func (s *Site) StorageBandwidthAt(at time.Duration) (bandwidth float64, until time.Duration) {
	for _, c := range s.Congestion {
		if at < c.From {
			return s.StorageBandwidth, c.From
		} else if at < c.Until {
			return c.Bandwidth, c.Until
		}
	}
	return s.StorageBandwidth, 1<<63 - 1
}

// Job is a job with what the model needs to know of its tasks.
type Job struct {
	// Place is where the job was written, as file:line, or else its name.
	Place string
	// At is when it is submitted.
	At    time.Duration
	Owner string
	Job   api.Job
	// Steps has an entry for each of Job.Steps.
	Steps []Work
	Tasks int
	// Generated says that each input is one file that another task makes.
	Generated bool
}

// Work is how a step's tasks behave.
type Work struct {
	// Each task's run time is drawn within Spread, a fraction, of RunTime. In a split step that is each item's.
	RunTime time.Duration
	Spread  float64
	// OutputBytes is the size of each output, and URLBytes of each input from a URL.
	OutputBytes, URLBytes int64
	// Failures is the chance that an attempt fails by its own fault.
	Failures float64
	// Stragglers is the chance that an attempt takes StragglerFactor times as long.
	Stragglers float64
	// Startup passes before an attempt starts on its work. CheckpointEvery is zero if it saves only when stopped.
	Startup, CheckpointEvery time.Duration
	// MemoryBytes is what an attempt comes to use. It is ended early if its limit is lower.
	MemoryBytes int64
	// ExitAfter, unless zero, is how long an attempt runs before it exits with its step's checkpoint code.
	ExitAfter time.Duration
	// Files is the most files that a glob among its outputs stands for; zero means one.
	Files int
}

// StragglerFactor is how much longer a straggler takes.
const StragglerFactor = 10

// Longest is the most that a task takes at speed 1.
func (w *Work) Longest() time.Duration {
	return w.Startup + time.Duration(float64(w.RunTime)*(1+w.Spread))
}

// Draw returns a task's run time at speed 1, which is the same in every attempt and under every scheduler.
func (w *Work) Draw(seed uint64, job, step, task int) time.Duration {
	share := float64(draw(seed, job, step, task)>>11) / (1 << 53)
	return time.Duration(float64(w.RunTime) * (1 + w.Spread*(2*share-1)))
}

// DrawFiles returns how many files a task makes for a glob, which is the same in every attempt.
func (w *Work) DrawFiles(seed uint64, job, step, task int) int {
	return 1 + int(draw(seed, job, step, task)%uint64(max(w.Files, 1)))
}

func draw(seed uint64, job, step, task int) uint64 {
	var source rand.PCG
	source.Seed(seed, uint64(job+1)<<44^uint64(step)<<24^uint64(task))
	return source.Uint64()
}

// Pilots counts the most that can live at once.
func (s *Scenario) Pilots() (n int) {
	for i := range s.Sites {
		n += s.Sites[i].Pilots
	}
	return n
}

// Tasks counts the tasks of all jobs.
func (s *Scenario) Tasks() (n int) {
	for i := range s.Jobs {
		n += s.Jobs[i].Tasks
	}
	return n
}

// Transfer is how long bytes take at a bandwidth.
func Transfer(bytes int64, bandwidth float64) time.Duration {
	return time.Duration(min(float64(bytes)/bandwidth*float64(time.Second), float64(longest)))
}
