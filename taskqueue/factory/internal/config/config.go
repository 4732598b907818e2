// Package config reads the factory file.
package config

import (
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/batch"
)

const (
	maxSites  = 1000
	maxHosts  = 1000
	maxPilots = 100_000
	maxNodes  = 10_000
)

// Site is one item of the file's list, with its defaults filled in.
type Site struct {
	batch.Site
	// Poll is how often its jobs are listed.
	Poll time.Duration
}

var (
	hostPattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.@:/\[\]%-]{0,200}$`)
	pilotKeys   = []string{"cpus", "memory", "disk", "gpus", "nodes", "walltime", "idle_exit", "containers", "isolate", "resources", "args"}
	// ownFlags are the pilot's flags that the policy must know the values of, and their keys.
	ownFlags = map[string]string{
		"--site": "the key name", "--cpus": "the key cpus", "--memory": "the key memory", "--gpus": "the key gpus", "--walltime": "the key walltime",
		"--idle-exit": "the key idle_exit", "--attr": "the key attributes", "--token": "the factory's own --token", "--tag": "the factory",
		"--resource": "the key resources",
		"--isolate":  "the key isolate",
	}
)

// Load reads a factory file. An error names the file, the line and the cause.
func Load(path string) ([]Site, error) {
	tree, err := factoryFile.Load(path)
	if err != nil {
		return nil, err
	}
	r := &reader{tree}
	r.checkIndentation()
	root := field{"the file", r.Root.Line, r.Root}
	var sites []Site
	lines := map[string]int{}
	for _, f := range r.fields(root) {
		if f.key != "sites" {
			r.unknown(f, root, []string{"sites"})
		}
		if f.Kind != yaml.SequenceNode || len(f.Content) > maxSites {
			r.failAt(f.line, "sites must be a list of up to %d sites, each starting with \"- name: NAME\"", maxSites)
		}
		for _, item := range r.items(f) {
			site := r.site(field{"a site", item.line, item.Node})
			if first, again := lines[site.Name]; again {
				r.failAt(item.line, "the site %s is already on line %d: give each its own name", site.Name, first)
			}
			lines[site.Name] = item.line
			sites = append(sites, site)
		}
	}
	if len(sites) == 0 {
		r.failAt(root.Line, "there is no site: the file needs `sites:` and a list of sites")
	}
	if r.Err() != nil {
		return nil, r.Err()
	}
	return sites, nil
}

func (r *reader) site(whole field) (s Site) {
	hosts := func(f field) {
		for _, item := range r.items(f) {
			host := r.word(item)
			if !hostPattern.MatchString(host) {
				r.failAt(item.line, "%.80q is not a host: write HOST, USER@HOST or ssh://USER@HOST:PORT", host)
			} else if slices.Contains(s.Hosts, host) || len(s.Hosts) == maxHosts {
				r.failAt(item.line, "%s is one host too many: name up to %d, each once, and share max_pilots among them", host, maxHosts)
			} else {
				s.Hosts = append(s.Hosts, host)
			}
		}
	}
	keys := map[string]func(field){
		"name": func(f field) {
			s.Name = r.word(f)
			if err := api.CheckName("site", s.Name); err != nil {
				r.failAt(f.line, "%v", err)
			}
		},
		"backend":              func(f field) { s.Backend = r.choice(f, batch.Backends()) },
		"max_pilots":           func(f field) { s.MaxPilots = r.count(f, 0, maxPilots) },
		"max_queued":           func(f field) { s.MaxQueued = r.count(f, 1, maxPilots) },
		"max_wait":             func(f field) { s.MaxWait = r.duration(f, time.Second) },
		"min_work":             func(f field) { s.MinWork = max(r.duration(f, 0), 1) },
		"poll":                 func(f field) { s.Poll = r.duration(f, 100*time.Millisecond) },
		"pilot":                func(f field) { r.pilot(f, &s) },
		"attributes":           func(f field) { s.Pilot.Attributes = r.attributes(f) },
		"args":                 func(f field) { s.Args = r.arguments(f) },
		"env":                  func(f field) { s.Env = r.environment(f) },
		"parallel_environment": func(f field) { s.ParallelEnvironment = r.word(f) },
		"gateway":              func(f field) { s.Gateway = r.gateway(f) },
		"host":                 hosts,
		"hosts":                hosts,
		"ssh_args":             func(f field) { s.SSHArgs = r.arguments(f) },
		"gaggle": func(f field) {
			s.Gaggle = r.word(f)
			isName := s.Gaggle != "" && !strings.Contains(s.Gaggle, "/")
			isFullPath := strings.HasPrefix(s.Gaggle, "/") || strings.HasPrefix(s.Gaggle, "~/")
			if !isName && !isFullPath {
				r.failAt(f.line, "gaggle must be a path that starts with / or ~/, or a name to look for in PATH")
			}
		},
		"setup": func(f field) {
			for _, item := range r.items(f) {
				s.Setup += strings.TrimSuffix(r.scalar(item), "\n") + "\n"
			}
		},
		"omit": func(f field) {
			for _, item := range r.items(f) {
				s.Omit = append(s.Omit, r.choice(item, batch.Requests))
			}
		},
	}
	lines := map[string]int{}
	for _, f := range r.fields(whole) {
		if read := keys[f.key]; read != nil {
			lines[f.key] = f.line
			read(f)
		} else if slices.Contains(pilotKeys, f.key) {
			r.failAt(f.line, "%s belongs under pilot, like pilot: {%[1]s: ...}", f.key)
		} else {
			r.unknown(f, whole, slices.Sorted(maps.Keys(keys)))
		}
	}
	r.check(whole.line, lines, &s)
	if err := s.SettleNodes(); err != nil {
		r.failAt(cmp.Or(lines["args"], lines["pilot"], whole.line), "%v", err)
	}
	s.fillDefaults(lines["max_pilots"] > 0)
	return s
}

func (r *reader) pilot(whole field, s *Site) {
	for _, f := range r.fields(whole) {
		switch f.key {
		case "cpus":
			s.Pilot.Cpus = r.count(f, 1, 1<<16)
		case "gpus":
			s.Pilot.GPUs = r.count(f, 0, 255)
		case "nodes":
			s.Pilot.Nodes = r.count(f, 1, maxNodes)
		case "memory":
			s.Pilot.MemoryBytes = r.size(f)
		case "disk":
			s.Pilot.DiskBytes = r.size(f)
		case "walltime":
			s.Pilot.Walltime = r.duration(f, time.Second)
		case "idle_exit":
			s.Pilot.IdleExit = r.duration(f, 100*time.Millisecond)
		case "resources":
			s.Pilot.Resources = r.resources(f)
		case "containers":
			s.Pilot.Containers = r.boolean(f)
		case "isolate":
			s.Isolate = r.boolean(f)
		case "args":
			s.PilotArgs = r.arguments(f)
			for _, arg := range s.PilotArgs {
				if flag, _, _ := strings.Cut(arg, "="); ownFlags[flag] != "" {
					r.failAt(f.line, "a pilot's %s comes from %s, not from args", flag, ownFlags[flag])
				}
			}
		default:
			r.unknown(f, whole, pilotKeys)
		}
	}
}

// check refuses keys that are missing, and those that the back end would ignore.
func (r *reader) check(line int, lines map[string]int, s *Site) {
	for _, key := range []string{"name", "backend"} {
		if lines[key] == 0 {
			r.failAt(line, "this site has no %s", key)
		}
	}
	refuse := func(when bool, key, why string) {
		if when && lines[key] > 0 {
			r.failAt(lines[key], "%s %s", key, why)
		}
	}
	plain := s.Backend == "ssh" || s.Backend == "local"
	for _, key := range []string{"host", "hosts"} {
		refuse(s.Backend == "local", key, "does not go with the back end local: use ssh")
		refuse(!plain && len(s.Hosts) > 1, key, "must name one login node: only the back end ssh takes several hosts")
	}
	if s.Backend == "ssh" && len(s.Hosts) == 0 {
		r.failAt(line, "the back end ssh needs host or hosts")
	}
	refuse(len(s.Hosts) == 0, "ssh_args", "needs a host")
	refuse(s.Backend != "sge", "parallel_environment", "is only for the back end sge")
	refuse(plain, "omit", "is only for batch systems")
	refuse(s.Backend == "local" && len(s.Args) > 0, "args", "go to the command that submits, and local has none: a pilot's flags go under pilot")
	for _, arg := range s.Args {
		flag, _, _ := strings.Cut(arg, "=")
		hint := ""
		if flag == "-M" || strings.HasPrefix(flag, "--cluster") {
			hint = "; choose a cluster with env: {SLURM_CLUSTERS: NAME}"
		}
		refuse(slices.Contains(batch.RefusedFlags(s.Backend), flag), "args", "cannot hold "+flag+": the factory would lose track of its jobs"+hint)
	}
}

func (s *Site) fillDefaults(hasMaxPilots bool) {
	most := 10
	poll := 10 * time.Second
	switch s.Backend {
	case "local":
		most = 1
		poll = time.Second
	case "ssh":
		// ssh is the command that submits.
		most = len(s.Hosts)
		s.SSHArgs = slices.Concat(s.SSHArgs, s.Args)
		s.Args = nil
	default:
		if !slices.Contains(s.Omit, "cpus") {
			s.Pilot.Cpus = cmp.Or(s.Pilot.Cpus, 1)
		}
	}
	if !hasMaxPilots {
		s.MaxPilots = most
	}
	s.NoBatchJobs = s.Backend == "local" || s.Backend == "ssh"
	if s.Isolate {
		// The policy matches tasks against these before the site has shown a pilot.
		if s.Pilot.Attributes == nil {
			s.Pilot.Attributes = map[string]string{}
		}
		s.Pilot.Attributes[api.IsolatedAttribute] = "true"
	}
	s.OtherProgram = s.Gaggle != ""
	s.WholeMachines = s.Backend == "local" || s.Backend == "ssh"
	s.MaxQueued = cmp.Or(s.MaxQueued, 10)
	s.MaxWait = cmp.Or(s.MaxWait, 24*time.Hour)
	s.Pilot.IdleExit = cmp.Or(s.Pilot.IdleExit, 2*time.Minute)
	// Pilots that leave within seconds need a factory that keeps up with them.
	s.Poll = cmp.Or(s.Poll, min(poll, max(s.Pilot.IdleExit/2, time.Second)))
}
