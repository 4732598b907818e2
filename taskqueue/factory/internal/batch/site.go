// Package batch starts, lists and cancels pilots in a batch system or on a plain
// host. Each operation is one shell script, which runs here or through ssh.
package batch

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// Site is how pilots are started at one site.
type Site struct {
	policy.Site
	Backend string
	// Args go to the command that submits, and Env to all of the batch system's commands.
	Args []string
	Env  map[string]string
	// Omit names those of Requests that the batch system is not asked for.
	Omit []string
	// ParallelEnvironment is Grid Engine's name for several cores of one node.
	ParallelEnvironment string
	// Hosts are reached with ssh and SSHArgs. With none, commands run here.
	Hosts   []string
	SSHArgs []string
	// Gaggle is the program's path on the nodes; empty for the factory's own.
	Gaggle string
	// Setup is shell code that runs before each pilot.
	Setup     string
	PilotArgs []string
	// Isolate has pilots isolate their tasks.
	Isolate bool
	// Gateway is the HOST:PORT that the site's gateway listens on, or AnyAddress. It is empty if there is none.
	Gateway string
}

// Requests are what a batch system may be asked for.
var Requests = []string{"cpus", "memory", "disk", "gpus", "walltime"}

// request returns the site's shape without what it omits.
func (s *Site) request() policy.Shape {
	shape := s.Pilot
	for _, name := range s.Omit {
		switch name {
		case "cpus":
			shape.Cpus = 0
		case "memory":
			shape.MemoryBytes = 0
		case "disk":
			shape.DiskBytes = 0
		case "gpus":
			shape.GPUs = 0
		case "walltime":
			shape.Walltime = 0
		}
	}
	return shape
}

// program returns the shell word for the site's gaggle, or the given one if the site names none.
func (s *Site) program(otherwise string) string {
	if rest, ok := strings.CutPrefix(s.Gaggle, "~/"); ok {
		return `"$HOME"/` + quote(rest)
	}
	if s.Gaggle != "" {
		return quote(s.Gaggle)
	}
	return otherwise
}

// Digest stands for the settings, beside the pilots' shape, that a submitted job keeps.
func (s *Site) Digest() string {
	omitted := slices.Sorted(slices.Values(s.Omit))
	settings := fmt.Sprintf("%q %q %q %q %q %q %q", s.Args, s.Env, omitted, s.ParallelEnvironment, s.Gaggle, s.Setup, s.PilotArgs)
	settings += s.Gateway
	if s.Isolate {
		settings += " isolate"
	}
	return fmt.Sprintf("%.8x", sha256.Sum256([]byte(settings)))
}

// Entry is a job in a batch system's list.
type Entry struct {
	ID, Tag string
	// State is Queued, Running or Stuck. It is empty for a job that has ended.
	State policy.State
	// Detail is the batch system's own word for the state.
	Detail string
	// Obstacle is set for a queued job that will not start however long it waits. It says what to change.
	Obstacle string
}

// askForLess is the Obstacle of a job whose request the batch system can never grant.
const askForLess = "ask for less time, memory or cores, or for another partition or queue"

// system is one batch system's dialect. Its scripts run in the spool folder, where
// a pilot's script is TAG.sh and its output goes to TAG.log.
type system struct {
	// submit puts the site's Args after the requests, which they may override,
	// and before the name and the log, which they must not.
	submit func(s *Site, tag string) string
	list   string
	parse  func(output string) ([]Entry, error)
	// reason, if set, prints why a queued or stuck job does not run, which list does not say.
	reason func(Entry) string
	// uncounted, if set, names the requests that this cluster would refuse because it does not count that resource.
	uncounted func(context.Context, *Target) (omit []string, why string)
	// harmless are the complaints of list that do not make its output wrong.
	harmless []string
	cancel   string // takes ids
	// staged says that the job's files are copied to the node, which then needs no shared file system.
	staged bool
	// refused are the flags with which the factory would lose track of a job.
	refused []string
	// spread is nil if a job cannot have several nodes.
	spread *spread
}

var systems = map[string]system{
	"slurm": slurm, "pbs": pbs, "sge": gridEngine, "lsf": lsf, "condor": condor, "ssh": process, "local": process,
}

// Backends lists the values of Site.Backend.
func Backends() []string { return slices.Sorted(maps.Keys(systems)) }

// RefusedFlags lists the flags that a back end's Args must not hold.
func RefusedFlags(backend string) []string { return systems[backend].refused }
