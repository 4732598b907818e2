// Package factory keeps batch systems and hosts supplied with as many pilots as
// the queue has work for. The decisions are made in package policy.
package factory

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/batch"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/config"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

const (
	// maxRound is the longest time between two looks at the queue.
	maxRound = 10 * time.Second
	// stopTimeout is how long Stop waits for cancelled jobs to go.
	stopTimeout = 3 * time.Minute
)

// Options says which factory to run.
type Options struct {
	// File is the factory file.
	File string
	// State is the factory's own folder. The default is NAME.state beside the file NAME.yaml.
	State string
	// Token is a pilot's or an admin's.
	Token api.Token
	// TokenFiles are the absolute paths of the factory's own tokens, which pilots that isolate their tasks hide.
	TokenFiles []string
	// Program is the gaggle that pilots run where the file names none. The default is this program.
	Program string
	Log     *slog.Logger
}

// source is the queue as a factory needs it.
type source interface {
	Demand(context.Context) ([]api.Demand, error)
	Pilots(context.Context) ([]api.PilotStatus, error)
	ReportUnserved(context.Context, []api.Unserved) error
	ReportFactory(context.Context, api.FactoryReport) error
}

type factory struct {
	id       string
	sites    []config.Site
	hosts    []*host
	gateways []*siteGateway
	policy   *policy.Policy
	queue    source
	// pilotToken, if set, gives the pilots' token with the replicas that the queue last named.
	pilotToken func() api.Token
	folder     *folder
	log        *slog.Logger
	notices    *notices
	// unserved holds the reason last given for each step that no site can serve. It is nil before the first round.
	unserved map[string]string
	// writing is held by writeFile.
	writing sync.Mutex
}

// Run supplies pilots until the context ends, and then returns nil. It leaves its
// pilots as they are: they end when idle, and the next Run finds them.
func Run(ctx context.Context, options Options) error {
	f, err := open(options)
	if err != nil {
		return err
	}
	defer f.folder.lock.Close()
	queue := api.NewClient(options.Token)
	defer queue.Close()
	f.queue = queue
	var names []string
	interval := maxRound
	for _, site := range f.sites {
		names = append(names, site.Name)
		interval = min(interval, site.Poll)
	}
	token, err := f.folder.pilotToken(ctx, queue, options.Token, names)
	if err == nil {
		err = f.attach(options, token)
	}
	if err != nil {
		return err
	}
	f.pilotToken = func() api.Token { return token.WithReplicas(queue.Replicas()) }
	f.log.Info("the factory is running", "sites", strings.Join(names, ","), "state", f.folder.dir)
	for {
		if err := f.round(ctx, time.Now()); err != nil {
			return err
		}
		if backoff.Sleep(ctx, interval) != nil {
			f.reportStop(ctx)
			f.stopUnusedGateways(ctx)
			f.log.Info("the factory has stopped; its pilots go on until they are idle, and --stop cancels them")
			return nil
		}
	}
}

// Stop cancels all of a factory's pilots, and waits until they have gone. It needs
// no queue or token. The factory must not be running.
func Stop(ctx context.Context, options Options) error {
	f, err := open(options)
	if err != nil {
		return err
	}
	defer f.folder.lock.Close()
	if err := f.attach(options, api.Token{}); err != nil {
		return err
	}
	defer f.save()
	defer f.stopUnusedGateways(ctx)
	deadline := time.Now().Add(stopTimeout)
	for {
		now := time.Now()
		f.eachHost(func(h *host) {
			h.poll(ctx, now)
			reasons := map[string]string{}
			for tag := range h.jobs {
				reasons[tag] = "the factory is stopping"
			}
			h.cancel(ctx, now, reasons)
		})
		var left []string
		waiting := false
		for _, h := range f.hosts {
			if len(h.jobs) > 0 || !h.reachable() {
				left = append(left, h.site.Name)
				waiting = waiting || h.reachable()
			}
		}
		if len(left) == 0 {
			return nil
		} else if !waiting || now.After(deadline) {
			return fmt.Errorf("pilots may be left at %s", strings.Join(slices.Compact(left), ", "))
		}
		if err := backoff.Sleep(ctx, time.Second); err != nil {
			return err
		}
	}
}

// Describe checks a factory file, and writes what would be submitted at each site. It needs no token and changes nothing.
func Describe(w io.Writer, options Options) error {
	sites, err := config.Load(options.File)
	if err != nil {
		return err
	}
	dir, err := stateDir(options.File, options.State)
	if err != nil {
		return err
	}
	for _, s := range sites {
		commands, script := batch.Targets(&s.Site, batch.Owner{Dir: dir})[0].Describe()
		_, err := fmt.Fprintf(w, "# Site %s: up to %d pilots, %d of them queued. On %s:\n%s\n\n# Its script:\n%s\n",
			s.Name, s.MaxPilots, min(s.MaxQueued, s.MaxPilots), cmp.Or(strings.Join(s.Hosts, ", "), "this host"), commands, script)
		if err != nil {
			return err
		}
	}
	return nil
}

// open reads the file and locks the state folder.
func open(options Options) (*factory, error) {
	sites, err := config.Load(options.File)
	if err != nil {
		return nil, err
	}
	dir, err := stateDir(options.File, options.State)
	if err != nil {
		return nil, err
	}
	folder, err := openFolder(dir)
	if err != nil {
		return nil, err
	}
	var declared []policy.Site
	for _, site := range sites {
		site.Settings = site.Digest()
		declared = append(declared, site.Site.Site)
	}
	log := cmp.Or(options.Log, slog.Default())
	for _, site := range sites {
		if 0 < site.MaxPilots && site.MaxPilots < site.Pilot.Nodes {
			log.Warn("a batch job has more nodes than max_pilots, so the site gets one job at a time, with a pilot on each node",
				"site", site.Name, "nodes", site.Pilot.Nodes, "max_pilots", site.MaxPilots)
		}
	}
	return &factory{sites: sites, policy: policy.New(declared), folder: folder, log: log, notices: &notices{log: log, causes: map[string][]string{}}}, nil
}

// attach makes the hosts, and gives each the jobs that an earlier run recorded.
// With no token for the pilots, it leaves their token file and program as they are.
func (f *factory) attach(options Options, pilots api.Token) error {
	state, err := f.folder.load(f.policy)
	if errors.Is(err, errDamaged) {
		f.log.Warn("starting afresh; the pilots will be found by their names", "cause", err)
	} else if err != nil {
		return err
	}
	// Jobs are named after the id, so it is on record before the first is submitted.
	f.id = state.ID
	if len(state.Jobs) == 0 {
		if err := f.folder.save(state); err != nil {
			return err
		}
	}
	owner := batch.Owner{ID: f.id, Dir: f.folder.dir, Program: options.Program, TokenFiles: options.TokenFiles}
	if pilots.Secret != "" {
		owner.Token = pilots.File()
	}
	if owner.Program == "" {
		if owner.Program, err = os.Executable(); err != nil {
			return fmt.Errorf("cannot find this program, which the pilots are to run: %w", err)
		}
	}
	orphans := len(state.Jobs)
	for i := range f.sites {
		site := &f.sites[i]
		for _, target := range batch.Targets(&site.Site, owner) {
			h := &host{Target: target, site: site, factory: f, attrs: []any{"site", site.Name}, jobs: map[string]*job{}, strays: map[string]int{}}
			if target.Host != "" {
				h.attrs = append(h.attrs, "host", target.Host)
			}
			for _, j := range state.Jobs {
				if j != nil && target.Owns(j.Tag) {
					h.jobs[j.Tag] = j
					orphans--
				}
			}
			f.hosts = append(f.hosts, h)
		}
	}
	f.addGateways()
	if orphans > 0 {
		f.log.Warn("some pilots are at sites or hosts that the file no longer has; they go on until they are idle", "pilots", orphans)
	}
	return nil
}

// writeFile writes a file in the state folder, for any host's goroutine.
func (f *factory) writeFile(name string, data []byte) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	return f.folder.write(name, data)
}
