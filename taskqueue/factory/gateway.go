package factory

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/batch"
)

// gatewayStopTimeout bounds what a factory that is ending spends on its gateways.
const gatewayStopTimeout = 15 * time.Second

// siteGateway keeps one site's gateway running. One goroutine at a time uses it, and none while its hosts are in use.
type siteGateway struct {
	*batch.Target
	factory   *factory
	hosts     []*host // all of the site's
	checkedAt time.Time
	via       string // its addresses, when it last ran
	// problem says why it could not be started, until it has been.
	problem string
}

// addGateways follows the making of the hosts.
func (f *factory) addGateways() {
	bySite := map[string]*siteGateway{}
	for _, h := range f.hosts {
		if h.site.Gateway == "" {
			continue
		}
		if bySite[h.site.Name] == nil {
			bySite[h.site.Name] = &siteGateway{Target: h.GatewayTarget(), factory: f}
			f.gateways = append(f.gateways, bySite[h.site.Name])
		}
		h.gateway = bySite[h.site.Name]
		h.gateway.hosts = append(h.gateway.hosts, h)
	}
}

func (f *factory) eachGateway(do func(*siteGateway)) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for _, g := range f.gateways {
		group.Go(func() error { do(g); return nil })
	}
	_ = group.Wait() // nothing returns an error
}

// tend starts the gateway if it does not run. It looks whenever the site's jobs are listed, and before pilots are submitted.
func (g *siteGateway) tend(ctx context.Context, now time.Time, submitting bool) {
	listed := slices.ContainsFunc(g.hosts, func(h *host) bool { return h.listedAt.Equal(now) && h.reachable() })
	wanted := listed || submitting || g.problem != ""
	if !wanted || now.Sub(g.checkedAt) < g.hosts[0].site.Poll {
		return
	}
	g.checkedAt = now
	site := g.hosts[0].site.Name
	via, err := g.StartGateway(ctx)
	if ctx.Err() != nil {
		return
	}
	if err != nil {
		g.problem = "the factory cannot start the site's gateway: " + err.Error()
		g.factory.notices.raise("gateway "+site, err.Error(), "cannot start the site's gateway; it gets no pilots until that works", "site", site)
		return
	}
	g.problem = ""
	g.factory.notices.clear("gateway "+site, "the site has its gateway again", "site", site)
	if via != g.via {
		g.factory.log.Info("the site's gateway is running", "site", site, "via", via)
	}
	g.via = via
	for _, h := range g.hosts {
		h.SetVia(via)
	}
}

// lacksGateway says whether a host's pilots need a gateway that is not known to run.
func (h *host) lacksGateway() bool {
	return h.gateway != nil && (h.gateway.via == "" || h.gateway.problem != "")
}

func (h *host) gatewayProblem() string {
	if h.gateway == nil {
		return ""
	}
	return h.gateway.problem
}

// gatewayAdvice ends the account of a pilot that could not reach the queue.
func (h *host) gatewayAdvice() string {
	if h.gateway == nil {
		return ", or the site needs `gateway: true`"
	}
	return " through the gateway; `gateway: HOST:PORT` chooses one that the firewall leaves open"
}

// stopUnusedGateways ends the gateways of the sites that have no pilots. The others end when theirs have long been gone.
func (f *factory) stopUnusedGateways(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), gatewayStopTimeout)
	defer cancel()
	f.eachGateway(func(g *siteGateway) {
		if slices.ContainsFunc(g.hosts, func(h *host) bool { return len(h.jobs) > 0 }) {
			return
		}
		if err := g.StopGateway(ctx); err != nil {
			f.log.Warn("cannot stop the site's gateway; it goes on until it is idle", "site", g.hosts[0].site.Name, "cause", err)
		}
	})
}
