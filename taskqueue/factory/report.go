package factory

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// lastReportTimeout bounds the wait of a stopping factory for a queue that may be stopping too.
const lastReportTimeout = time.Second

// reportSites tells the queue how each site stands.
func (f *factory) reportSites(ctx context.Context, now time.Time) {
	report := api.FactoryReport{ID: f.id}
	for _, site := range f.sites {
		report.Sites = append(report.Sites, f.siteReport(now, site.Name))
	}
	err := f.queue.ReportFactory(ctx, report)
	refusal, refused := errors.AsType[*api.Error](err)
	switch {
	case err == nil:
		f.notices.clear("report", "the queue takes the factory's reports again")
	case refused && refusal.Status == http.StatusNotFound:
		f.notices.raise("report", "the queue is older than the factory", "only this log will show what becomes of the pilots")
	case refused:
		f.notices.raise("report", err.Error(), "the queue refuses the factory's report")
	}
}

// reportStop spares users the wait until the queue notices the factory's silence.
func (f *factory) reportStop(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastReportTimeout)
	defer cancel()
	report := api.FactoryReport{ID: f.id, Stopped: true}
	for _, site := range f.sites {
		report.Sites = append(report.Sites, api.SiteReport{Name: site.Name})
	}
	_ = f.queue.ReportFactory(ctx, report) // the silence tells it too
}

func (f *factory) siteReport(now time.Time, name string) api.SiteReport {
	report := api.SiteReport{Name: name, Limit: clip(f.policy.Limit(now, name), api.MaxDetailBytes)}
	var awaited []*job
	nodes := 0
	for _, h := range f.hosts {
		if h.site.Name != name {
			continue
		}
		nodes = h.site.Pilot.Nodes
		own := h.awaited()
		awaited = append(awaited, own...)
		problem := h.problem(now, own)
		if problem != "" && h.Host != "" {
			problem = "on " + h.Host + ", " + problem
		}
		report.Problem = cmp.Or(report.Problem, clip(problem, api.MaxProblemBytes))
	}
	slices.SortStableFunc(awaited, bySubmission)
	report.QueuedPilots = len(awaited) * max(nodes, 1)
	for _, j := range awaited[:min(len(awaited), api.MaxQueuedListed)] {
		reason := cmp.Or(j.detail, "just submitted")
		if j.State == policy.Running {
			reason = "running, but not yet in the pool"
		}
		report.Queued = append(report.Queued, api.QueuedPilot{
			BatchJob: clip(j.shownID(), api.MaxDetailBytes), Submitted: j.Submitted.UTC(), Reason: clip(reason, api.MaxDetailBytes),
			Nodes: nodes,
		})
	}
	return report
}

// awaited returns the jobs whose pilots are yet to join, oldest first.
func (h *host) awaited() (jobs []*job) {
	for _, j := range h.jobs {
		if j.isAwaited() {
			jobs = append(jobs, j)
		}
	}
	slices.SortFunc(jobs, bySubmission)
	return jobs
}

// bySubmission puts the jobs of one round in the order of their numbers.
func bySubmission(a, b *job) int {
	if order := a.Submitted.Compare(b.Submitted); order != 0 {
		return order
	}
	return cmp.Or(cmp.Compare(len(a.shownID()), len(b.shownID())), cmp.Compare(a.shownID(), b.shownID()))
}

// clip returns valid UTF-8 of at most so many bytes, so that JSON does not lengthen it.
func clip(text string, bytes int) string {
	const more = "..."
	text = strings.ToValidUTF8(text, "?")
	if len(text) <= bytes {
		return text
	}
	return strings.ToValidUTF8(text[:bytes-len(more)], "") + more
}

// reportUnserved logs each step that no site can serve once, and keeps the queue told of them for `gaggle why`.
func (f *factory) reportUnserved(ctx context.Context, steps []policy.Unserved) {
	var unserved []api.Unserved
	reported := make(map[string]string, len(steps))
	for _, u := range jobsInTurn(steps) {
		unserved = append(unserved, api.Unserved(u))
		id := strconv.FormatInt(u.Job, 10) + "/" + u.Step
		reported[id] = u.Reason
		if f.unserved[id] != u.Reason {
			f.log.Warn("no site's pilots can run these tasks, so none is submitted for them", "tasks", id, "cause", u.Reason)
		}
	}
	// An earlier run may have had smaller pilots.
	withdraw := f.unserved == nil
	for id := range f.unserved {
		withdraw = withdraw || reported[id] == ""
	}
	if withdraw {
		_ = f.queue.ReportUnserved(ctx, []api.Unserved{}) // the reasons also expire
	}
	if len(unserved) > 0 {
		_ = f.queue.ReportUnserved(ctx, unserved) // the next round tells it again
	}
	f.unserved = reported
}

// jobsInTurn returns as many steps as one report holds, so that a job with many leaves room for the others.
// It takes the first of each job, newest job first, and then the second of each.
func jobsInTurn(steps []policy.Unserved) []policy.Unserved {
	rounds := make([][]policy.Unserved, api.MaxUnserved)
	taken := map[int64]int{}
	for _, step := range steps {
		if round := taken[step.Job]; round < len(rounds) {
			rounds[round] = append(rounds[round], step)
			taken[step.Job]++
		}
	}
	for _, round := range rounds {
		slices.Reverse(round)
	}
	all := slices.Concat(rounds...)
	return all[:min(len(all), api.MaxUnserved)]
}
