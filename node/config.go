package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"regexp"
	"runtime"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/node/internal/host"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Config describes a pilot. Resources left at zero are found out from the batch
// system and the node.
type Config struct {
	Token api.Token
	Site  string

	Cpus        int
	MemoryBytes int64
	// GPUs, if set, is the most that it offers of those that it finds.
	GPUs *int
	// NoPin lets every task use all of its cores.
	NoPin    bool
	Walltime time.Duration
	// IdleExit is how long it waits without a task before it leaves; zero for ever.
	IdleExit time.Duration
	// Dir is where it makes its own folder for sandboxes and cache.
	Dir        string
	CacheBytes int64
	// Attributes are NAME=VALUE. A value that is no ClassAd literal is a string.
	Attributes []string
	// Resources are NAME=N: counted things of its own, for tasks that use them.
	Resources []string
	// Check is a script that must succeed before it takes work.
	Check string
	Owner Owner
	// Isolate keeps tasks from the pilot, from one another, and from the files and folders in Hide, which should name its token.
	Isolate bool
	Hide    []string

	// Via lists the HOST:PORT of gateways, through one of which it reaches the queue.
	Via []string
	// Listen and Advertise are multiaddrs. It listens by default on the address by which it
	// reaches the queue, or on all that it has if a proxy, gateway or tunnel lies between them.
	Listen, Advertise []string
	Tag               string
	Log               *slog.Logger
}

// errConfig marks an error in a Config.
var errConfig = errors.New("bad pilot settings")

const (
	// minFreeBytes is the scratch space without which a node takes no work.
	minFreeBytes = 16 << 20
	// The cache takes this part of the scratch space by default, up to maxDefaultCache.
	cacheShare      = 4
	maxDefaultCache = 20 << 30
)

// share is what a pilot has to work with.
type share struct {
	pilot      api.Pilot // without its id and addresses
	equipment  equipment
	scratch    string
	cacheBytes int64
	batchJob   string // empty outside a batch job
}

// findShare settles the pilot's resources, and checks the node.
func findShare(ctx context.Context, c *Config) (share, error) {
	if err := api.CheckName("site", c.Site); err != nil {
		return share{}, fmt.Errorf("%w: %w", errConfig, err)
	}
	resources, err := api.ParseAmounts(c.Resources...)
	if err != nil {
		return share{}, fmt.Errorf("%w: a resource is NAME=N, such as fpga=2: %w", errConfig, err)
	}
	found := host.Detect(ctx, c.Dir, c.GPUs != nil && *c.GPUs == 0)
	for _, warning := range found.Warnings {
		c.Log.Warn(warning)
	}
	c.Log.Debug("looked at the node", "share", found)
	s := share{scratch: found.Scratch.Value, batchJob: found.JobID}
	if err := (host.Check{Scratch: s.scratch, MinFreeBytes: minFreeBytes, Script: c.Check}).Run(ctx); err != nil {
		return share{}, fmt.Errorf("this node is unfit for work: %w", err)
	}
	s.cacheBytes = cmp.Or(c.CacheBytes, min(found.DiskBytes.Value/cacheShare, maxDefaultCache))
	name, _ := os.Hostname() // a pilot works without one
	s.pilot = api.Pilot{
		Site: c.Site, Host: name, PID: os.Getpid(), Tag: c.Tag, Ends: found.End.Value, Resources: resources,
		Cpus: cmp.Or(c.Cpus, found.Cpus.Value), MemoryBytes: cmp.Or(c.MemoryBytes, found.MemoryBytes.Value),
		DiskBytes: max(found.DiskBytes.Value-s.cacheBytes, found.DiskBytes.Value/2),
	}
	if ends := time.Now().Add(c.Walltime); c.Walltime > 0 && (s.pilot.Ends.IsZero() || ends.Before(s.pilot.Ends)) {
		s.pilot.Ends = ends
	}
	s.equipment = claimEquipment(ctx, c, &found, s.pilot.Cpus)
	s.pilot.GPUs = len(s.equipment.gpus.List)
	return s, nil
}

// literal matches the values of --attr that are not taken as plain text. A date
// or a path must not be read as arithmetic, nor a word as another attribute.
var literal = regexp.MustCompile(`^(?i:true|false|[-+]?(0|[1-9][0-9]*)(\.[0-9]+)?(e[-+]?[0-9]+)?|".*"|\{.*\}|\[.*\])$`)

// literalValue reads the value of an attribute: a ClassAd literal, or else plain text.
func literalValue(text string) (classad.Value, error) {
	if !literal.MatchString(text) {
		return classad.String(text), nil
	}
	expr, err := classad.Parse(text)
	if err != nil {
		return classad.Value{}, err
	}
	return expr.Eval(nil, nil), nil
}

func parseAttribute(pair string) (name string, value classad.Value, err error) {
	name, text, ok := strings.Cut(pair, "=")
	name = strings.TrimSpace(name)
	if !ok || !classad.ValidName(name) {
		return "", value, errors.New("write NAME=VALUE, with a name of letters, digits and _")
	}
	if strings.EqualFold(name, version.BuildAttribute) || strings.EqualFold(name, version.LevelAttribute) {
		return "", value, fmt.Errorf("only gaggle itself sets %s", name)
	}
	value, err = literalValue(strings.TrimSpace(text))
	return name, value, err
}

func parseAttributes(pairs []string) (map[string]classad.Value, error) {
	values := map[string]classad.Value{}
	for _, pair := range pairs {
		name, value, err := parseAttribute(pair)
		if err != nil {
			return nil, fmt.Errorf("%w: --attr %q: %w", errConfig, pair, err)
		}
		values[name] = value
	}
	return values, nil
}

// describe makes a pilot's ClassAd, and lists it in p.Attributes. The operator's own attributes win.
func describe(p *api.Pilot, changing, own map[string]classad.Value) *classad.Ad {
	arch := map[string]string{"amd64": "X86_64", "arm64": "aarch64"}[runtime.GOARCH]
	values := map[string]classad.Value{
		"Name": classad.String(string(p.ID)), "Site": classad.String(p.Site), "Machine": classad.String(p.Host),
		"Arch": classad.String(cmp.Or(arch, runtime.GOARCH)), "OpSys": classad.String("LINUX"),
		"Cpus": classad.Int(int64(p.Cpus)), "Memory": classad.Int(p.MemoryBytes >> 20), "Disk": classad.Int(p.DiskBytes >> 10),
		"GPUs": classad.Int(int64(p.GPUs)), "Speed": classad.Real(host.Speed()),
	}
	maps.Copy(values, changing)
	for name, value := range own {
		for builtIn := range values {
			if strings.EqualFold(builtIn, name) {
				delete(values, builtIn)
			}
		}
		values[name] = value
	}
	values[version.BuildAttribute] = classad.String(version.Build())
	values[version.LevelAttribute] = classad.Int(version.Level)
	ad := new(classad.Ad)
	p.Attributes = map[string]string{}
	for name, value := range values {
		ad.Set(name, value)
		p.Attributes[name] = value.String()
	}
	return ad
}
