package factory

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// maxParallel bounds the hosts that are spoken to at once.
const maxParallel = 32

func (f *factory) eachHost(do func(*host)) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for _, h := range f.hosts {
		group.Go(func() error { do(h); return nil })
	}
	_ = group.Wait() // nothing returns an error
}

// round looks, decides and acts once. Its only error is a token that the queue no longer takes.
func (f *factory) round(ctx context.Context, now time.Time) error {
	defer f.save()
	f.eachHost(func(h *host) {
		if h.due(now) {
			h.poll(ctx, now)
		}
	})
	snapshot, err := f.askQueue(ctx)
	if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Status == http.StatusUnauthorized {
		return err
	} else if ctx.Err() != nil {
		return nil
	} else if err != nil {
		f.notices.raise("queue", err.Error(), "cannot ask the queue for its work; no pilot is submitted or cancelled meanwhile")
		return nil
	}
	f.notices.clear("queue", "the queue answers again")
	if f.pilotToken != nil {
		text := f.pilotToken().File()
		for _, h := range f.hosts {
			h.SetToken(text)
		}
		for _, g := range f.gateways {
			g.SetToken(text)
		}
	}
	f.addJobs(&snapshot)

	plan := f.policy.Decide(now, snapshot)
	f.reportUnserved(ctx, plan.Unserved)
	counts := map[*host]int{}
	for _, submission := range plan.Submit {
		for range submission.Count {
			if h := f.nextHost(submission.Site, counts); h != nil {
				counts[h]++
			}
		}
	}
	f.eachGateway(func(g *siteGateway) {
		g.tend(ctx, now, slices.ContainsFunc(g.hosts, func(h *host) bool { return counts[h] > 0 }))
	})
	f.eachHost(func(h *host) {
		reasons := map[string]string{}
		for _, c := range plan.Cancel {
			if h.jobs[c.Tag] != nil {
				reasons[c.Tag] = c.Reason
			}
		}
		if len(reasons) > 0 {
			h.cancel(ctx, now, reasons)
		}
		if !h.lacksGateway() {
			h.submit(ctx, now, counts[h])
		}
	})
	f.reportSites(ctx, now)
	return nil
}

func (f *factory) askQueue(ctx context.Context) (snapshot policy.Snapshot, err error) {
	// In the other order, tasks that start between the two would seem to wait beside full pilots.
	if snapshot.Pilots, err = f.queue.Pilots(ctx); err == nil {
		snapshot.Demand, err = f.queue.Demand(ctx)
	}
	return snapshot, err
}

func (f *factory) addJobs(snapshot *policy.Snapshot) {
	working := map[string]bool{}
	for _, pilot := range snapshot.Pilots {
		working[pilot.Tag] = working[pilot.Tag] || pilot.Running > 0
	}
	for _, h := range f.hosts {
		snapshot.Jobs = append(snapshot.Jobs, h.ended...)
		h.ended = nil
		for _, j := range h.jobs {
			snapshot.Jobs = append(snapshot.Jobs, h.view(j))
			if _, live := working[j.Tag]; live {
				h.noteJoined(j)
			}
			if working[j.Tag] && !j.Submitted.Before(h.failedAt) {
				h.failedAt = time.Time{}
				f.notices.clear(h.trouble("pilot"), "the site's pilots work again", h.attrs...)
			}
		}
	}
	for _, site := range f.sites {
		if f.nextHost(site.Name, nil) == nil {
			snapshot.Closed = append(snapshot.Closed, site.Name)
		}
	}
}

// nextHost returns the host for a site's next pilot, or nil. Each takes an equal
// part of max_pilots, and one where a pilot failed is the last to be tried.
func (f *factory) nextHost(site string, planned map[*host]int) (best *host) {
	load := func(h *host) int { return len(h.jobs) + planned[h] }
	for _, h := range f.hosts {
		hosts := len(h.site.Hosts)
		full := hosts > 1 && load(h)*hosts >= h.site.MaxPilots
		usable := h.reachable() && h.gatewayProblem() == ""
		if h.site.Name != site || !usable || full {
			continue
		}
		if best == nil || cmp.Or(h.failedAt.Compare(best.failedAt), cmp.Compare(load(h), load(best))) < 0 {
			best = h
		}
	}
	return best
}

func (f *factory) save() {
	state := saved{Format: stateFormat, ID: f.id, Policy: f.policy}
	for _, h := range f.hosts {
		for _, tag := range slices.Sorted(maps.Keys(h.jobs)) {
			state.Jobs = append(state.Jobs, h.jobs[tag])
		}
	}
	if err := f.folder.save(state); err != nil {
		f.notices.raise("save", err.Error(), "cannot save the factory's state")
	} else {
		f.notices.clear("save", "the factory's state is saved again")
	}
}
