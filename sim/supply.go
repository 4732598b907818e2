package sim

import (
	"slices"
	"strconv"
	"time"

	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// factoryRound is how often the factory checks at the queue and the batch systems.
const factoryRound = 10 * time.Second

// supply stands for the batch systems, and for the shell around the factory's real policy.
type supply struct {
	policy *policy.Policy
	// jobs are the factory's, until it has seen them end.
	jobs []*batchJob
	tags int
}

type batchJob struct {
	policy.Job
	// id is set at a site with Nodes.
	id     string
	pilots []*pilot // those that live
}

func (w *world) planSupply() {
	var supplied []policy.Site
	for _, s := range w.sites {
		f := s.Factory
		if f == nil {
			for range s.Pilots / max(s.Nodes, 1) {
				w.submitPilot(s)
			}
			continue
		}
		supplied = append(supplied, policy.Site{
			Name: s.Name, MaxPilots: s.Pilots, MaxQueued: f.MaxQueued, MaxWait: f.MaxWait, MinWork: f.MinWork, NoBatchJobs: s.Nodes == 0,
			Pilot: policy.Shape{
				Cpus: s.Cpus, GPUs: s.GPUs, Nodes: s.Nodes, MemoryBytes: s.MemoryBytes, DiskBytes: s.DiskBytes, Resources: s.Resources,
				Walltime: s.Lifetime, IdleExit: f.IdleExit, Containers: true, Attributes: s.Attributes,
			},
		})
	}
	if len(supplied) > 0 {
		w.supply.policy = policy.New(supplied)
		w.after(0, w.runFactory)
	}
}

// submitPilot queues a pilot at a site's batch system.
func (w *world) submitPilot(s *siteModel) {
	job := &batchJob{Job: policy.Job{Site: s.Name, State: policy.Queued, Submitted: startTime.Add(w.now)}}
	s.submissions++
	if s.Nodes > 0 {
		job.id = strconv.Itoa(s.submissions)
	}
	if s.Factory != nil {
		w.supply.tags++
		job.Tag = strconv.Itoa(w.supply.tags)
		w.supply.jobs = append(w.supply.jobs, job)
	}
	w.after(s.LeastWait+w.upTo(s.MostWait-s.LeastWait), func() {
		switch {
		case job.State != policy.Queued || s.Broken == scenario.NeverStarts:
			return // it was cancelled, or stays queued
		case s.Broken == scenario.Exits:
			job.State = policy.Failed
		default:
			job.State = policy.Running
			for range max(s.Nodes, 1) {
				w.startPilot(s, job)
			}
		}
	})
}

// shortHandedFor is how long a batch job goes on after it has lost one of its pilots.
const shortHandedFor = 40 * time.Second

func (j *batchJob) dismiss() {
	for _, p := range slices.Clone(j.pilots) {
		p.dismiss()
	}
}

// release ends a pilot's batch job if it was the last there. Where there is no factory, another takes its place.
func (p *pilot) release(clean bool) {
	p.job.pilots = slices.DeleteFunc(p.job.pilots, func(other *pilot) bool { return other == p })
	if len(p.job.pilots) > 0 {
		p.world.after(shortHandedFor, p.job.dismiss)
		return
	}
	p.job.State = policy.Failed
	if clean {
		p.job.State = policy.Clean
	}
	if p.site.Factory == nil {
		p.world.submitPilot(p.site)
	}
}

func (w *world) runFactory() {
	w.after(factoryRound, w.runFactory)
	q := w.queue
	s := &w.supply
	if q.leader == nil {
		return
	}
	snapshot := policy.Snapshot{Pilots: q.state.Pilots(), Demand: q.state.Demand(q.now())}
	s.jobs = slices.DeleteFunc(s.jobs, func(job *batchJob) bool {
		snapshot.Jobs = append(snapshot.Jobs, job.Job)
		return job.State != policy.Queued && job.State != policy.Running
	})
	plan := s.policy.Decide(startTime.Add(w.now), snapshot)
	for _, c := range plan.Cancel {
		w.note("factory: cancels job %s: %s", c.Tag, c.Reason)
		job := s.jobs[slices.IndexFunc(s.jobs, func(job *batchJob) bool { return job.Tag == c.Tag })]
		if len(job.pilots) == 0 {
			job.State = policy.Failed
		}
		job.dismiss()
	}
	for _, submission := range plan.Submit {
		w.note("factory: submits %d at %s", submission.Count, submission.Site)
		site := w.sites[slices.IndexFunc(w.sites, func(s *siteModel) bool { return s.Name == submission.Site })]
		for range submission.Count {
			w.submitPilot(site)
		}
	}
}
