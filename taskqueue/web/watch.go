package web

import (
	"context"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	sampleEvery = 2 * time.Second
	// When there are maxSamples, each two become one, so the plots reach back to the start.
	maxSamples = 360
	// A view is reused for reuseFactor times as long as it took to fetch. So a pool of
	// very many jobs spends at most a tenth of its time on one dashboard.
	reuseFactor = 10
)

// sample is what happened in the Seconds up to a time.
type sample struct {
	At      time.Time `json:"at"`
	Seconds float64   `json:"seconds"`
	// Cpus and BusyCpus are means.
	Cpus     float64   `json:"cpus"`
	BusyCpus float64   `json:"busy_cpus"`
	Done     int       `json:"done"`
	Failed   int       `json:"failed"`
	Reads    api.Reads `json:"reads"`
}

func (s sample) plus(later sample) sample {
	seconds := s.Seconds + later.Seconds
	mean := func(a, b float64) float64 { return (a*s.Seconds + b*later.Seconds) / seconds }
	later.Reads.Add(s.Reads)
	return sample{
		At: later.At, Seconds: seconds, Cpus: mean(s.Cpus, later.Cpus), BusyCpus: mean(s.BusyCpus, later.BusyCpus),
		Done: s.Done + later.Done, Failed: s.Failed + later.Failed, Reads: later.Reads,
	}
}

// history holds samples of about equal length.
type history struct {
	samples []sample
	halved  int // how often each two have become one
	inLast  int // how many were added to make the last
}

func (h *history) add(s sample) {
	if n := len(h.samples); n > 0 && h.inLast < 1<<h.halved {
		h.samples[n-1] = h.samples[n-1].plus(s)
		h.inLast++
		return
	}
	if len(h.samples) == maxSamples {
		for i := range maxSamples / 2 {
			h.samples[i] = h.samples[2*i].plus(h.samples[2*i+1])
		}
		h.samples = h.samples[:maxSamples/2]
		h.halved++
	}
	h.samples = append(h.samples, s)
	h.inLast = 1
}

// view is the pool at one time. It is not changed once made.
type view struct {
	at    time.Time
	jobs  []api.JobStatus
	sites []api.SiteStatus
	queue api.QueueStatus
}

// since counts job by job, so that a purge or a retry takes nothing away.
func (v *view) since(before *view) sample {
	s := sample{At: v.at, Seconds: v.at.Sub(before.at).Seconds()}
	for _, site := range v.sites {
		s.Cpus += float64(site.Cpus)
		s.BusyCpus += float64(site.BusyCpus)
	}
	earlier := make(map[int64]*api.JobStatus, len(before.jobs))
	for i := range before.jobs {
		earlier[before.jobs[i].ID] = &before.jobs[i]
	}
	for _, job := range v.jobs {
		var was api.JobStatus
		if known := earlier[job.ID]; known != nil {
			was = *known
		}
		s.Done += max(0, job.Tasks.Done-was.Tasks.Done)
		s.Failed += max(0, job.Tasks.Failed-was.Tasks.Failed)
		s.Reads.Add(api.Reads{Local: job.Reads.Local - was.Reads.Local, Peer: job.Reads.Peer - was.Reads.Peer, Storage: job.Reads.Storage - was.Reads.Storage})
	}
	return s
}

// watcher keeps the history, and lets all of a browser's pages share one look at the pool.
type watcher struct {
	queue *api.Client

	asking   sync.Mutex
	latest   *view
	freshFor time.Duration

	mu      sync.Mutex
	history history
}

func (w *watcher) run(ctx context.Context) {
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	var before *view
	for {
		// The page reports an outage from its own requests.
		if now, err := w.look(ctx); err == nil && now != before {
			if before != nil {
				w.mu.Lock()
				w.history.add(now.since(before))
				w.mu.Unlock()
			}
			before = now
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (w *watcher) samples() []sample {
	w.mu.Lock()
	defer w.mu.Unlock()
	return append([]sample{}, w.history.samples...)
}

func (w *watcher) look(ctx context.Context) (v *view, err error) {
	w.asking.Lock()
	defer w.asking.Unlock()
	if w.latest != nil && time.Since(w.latest.at) < w.freshFor {
		return w.latest, nil
	}
	v = new(view)
	if v.queue, err = w.queue.Queue(ctx); err != nil {
		return nil, err
	}
	began := time.Now()
	if v.jobs, err = w.queue.Jobs(ctx); err != nil {
		return nil, err
	}
	v.at = time.Now()
	if v.sites, err = w.queue.Sites(ctx); err != nil {
		return nil, err
	}
	w.latest = v
	w.freshFor = min(reuseFactor*v.at.Sub(began), 30*time.Second)
	return v, nil
}
