package scenario

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
)

// Load reads a scenario file. Its errors read file:line: cause.
func Load(path string) (*Scenario, error) {
	tree, err := scenarioFile.Load(path)
	if err != nil {
		return nil, err
	}
	r := &reader{tree}
	s := defaultPool()
	var jobs field
	r.mapping(field{r.Root, "a scenario"}, keys{
		"queue_round_trip": r.duration(&s.QueueRoundTrip, time.Microsecond, 2*time.Second),
		"site_round_trip":  r.duration(&s.SiteRoundTrip, time.Microsecond, 200*time.Millisecond),
		"commit":           r.duration(&s.Commit, time.Microsecond, time.Second),
		"limits":           r.amounts(&s.Limits),
		"sites":            func(f field) { r.list(f, "a site", MaxSites, func(f field) { r.site(s, f) }) },
		"jobs":             func(f field) { jobs = f }, // read last, as the jobs of a trace are divided to fit the sites
	})
	if len(s.Sites) == 0 || jobs.Node == nil {
		r.Fail(r.Root, "a scenario needs both `sites` and `jobs`")
		return nil, r.Err()
	}
	r.list(jobs, "a job", MaxJobs, func(f field) { r.job(s, f) })
	return s, r.Err()
}

func (r *reader) site(s *Scenario, f field) {
	site := defaultSite(len(s.Sites) + 1)
	r.mapping(f, keys{
		"name":       func(f field) { site.Name = r.text(f) },
		"pilots":     r.count(&site.Pilots, 1, MaxPilots),
		"cpus":       r.count(&site.Cpus, 1, 4096),
		"gpus":       r.count(&site.GPUs, 0, 64),
		"memory":     r.size(&site.MemoryBytes),
		"disk":       r.size(&site.DiskBytes),
		"cache":      r.size(&site.CacheBytes),
		"resources":  r.amounts(&site.Resources),
		"speed":      between(r, &site.Slowest, &site.Fastest, 0.01, 100, parseFloat),
		"batch_wait": between(r, &site.LeastWait, &site.MostWait, 0, longest, units.Duration),
		"lifetime":   r.duration(&site.Lifetime, 10*time.Second, longest),
		"attributes": func(f field) { site.Attributes = r.attributes(f) },
		"bandwidth": func(f field) {
			r.mapping(f, keys{"disk": r.bandwidth(&site.DiskBandwidth), "link": r.bandwidth(&site.LinkBandwidth), "storage": r.bandwidth(&site.StorageBandwidth)})
		},
		"nodes":      r.count(&site.Nodes, 1, MaxPilots),
		"congestion": func(f field) { r.list(f, "a congestion", 1000, func(f field) { r.congestion(&site, f) }) },
		"factory": func(f field) {
			site.Factory = &Factory{MaxQueued: 10, IdleExit: 2 * time.Minute, MaxWait: 24 * time.Hour}
			r.mapping(f, keys{
				"max_queued": r.count(&site.Factory.MaxQueued, 1, MaxPilots), "idle_exit": r.duration(&site.Factory.IdleExit, time.Second, longest),
				"max_wait": r.duration(&site.Factory.MaxWait, time.Second, longest), "min_work": r.duration(&site.Factory.MinWork, time.Second, longest),
			})
		},
		"broken_share": r.fraction(&site.BrokenShare, 0.9),
		"broken": func(f field) {
			site.Broken = Breakage(r.choice(f, string(NeverStarts), string(Exits), string(LosesTasks)))
		},
	})
	switch {
	case site.Pilots == 0:
		r.Fail(f.Node, "a site needs `pilots`, the number of its pilots")
	case site.Pilots%max(site.Nodes, 1) != 0:
		r.Fail(f.Node, "`pilots` must be a multiple of `nodes`, the pilots of one batch job")
	case s.Pilots()+site.Pilots > MaxPilots:
		r.Fail(f.Node, "the sites may have %d pilots at most", MaxPilots)
	case slices.ContainsFunc(s.Sites, func(other Site) bool { return other.Name == site.Name }):
		r.Fail(f.Node, "two sites are named %.40q", site.Name)
	}
	s.Sites = append(s.Sites, site)
}

func (r *reader) amounts(into *api.Amounts) func(field) {
	return func(f field) {
		var items []string
		r.entries(f, func(_ *yaml.Node, value field) { items = append(items, value.key+"="+r.text(value)) })
		var err error
		if *into, err = api.ParseAmounts(items...); err != nil {
			r.Fail(f.Node, "%s: %v", f.key, err)
		}
	}
}

// attributes takes numbers and booleans as they are, and all else as a string.
func (r *reader) attributes(f field) map[string]string {
	attributes := map[string]string{}
	r.entries(f, func(_ *yaml.Node, value field) {
		text := r.text(value)
		isText := value.Tag == "!!str" && value.key != api.GPUsAttribute // YAML needs quotes around that list
		if _, err := classad.Parse(text); err != nil || isText {
			text = classad.String(text).String()
		}
		attributes[value.key] = text
	})
	return attributes
}

func (r *reader) congestion(site *Site, f field) {
	var c Congestion
	r.mapping(f, keys{"from": r.duration(&c.From, 0, longest), "until": r.duration(&c.Until, 0, longest), "storage": r.bandwidth(&c.Bandwidth)})
	if c.Until <= c.From || c.Bandwidth == 0 {
		r.Fail(f.Node, "a congestion needs `storage`, and an `until` that is later than its `from`")
	} else if n := len(site.Congestion); n > 0 && c.From < site.Congestion[n-1].Until {
		r.Fail(f.Node, "this congestion starts before the one above has ended")
	}
	site.Congestion = append(site.Congestion, c)
}

func (r *reader) workKeys(w *Work) keys {
	return keys{
		"run_time": r.duration(&w.RunTime, time.Millisecond, longest), "spread": r.fraction(&w.Spread, 1),
		"output_size": r.size(&w.OutputBytes), "url_size": r.size(&w.URLBytes), "failures": r.fraction(&w.Failures, 1),
		"stragglers": r.fraction(&w.Stragglers, 0.9), "startup": r.duration(&w.Startup, 0, longest),
		"checkpoint_every": r.duration(&w.CheckpointEvery, time.Second, longest), "files": r.count(&w.Files, 1, 1000),
	}
}

func (r *reader) job(s *Scenario, f field) {
	if r.hasKey(f, "swf") {
		r.trace(s, f)
	} else {
		r.plainJob(s, f)
	}
	if len(s.Jobs) > MaxJobs || s.Tasks() > MaxTasks {
		r.Fail(f.Node, "a scenario may have %d jobs and %d tasks at most", MaxJobs, MaxTasks)
	}
}

func (r *reader) plainJob(s *Scenario, f field) {
	work := defaultWork
	owner := "user"
	workflow := "independent"
	var (
		at          time.Duration
		steps, file field
		tasks       int
		copies      = 1
		every       time.Duration
		uploadBytes int64 = -1
		asked       api.Step
	)
	known := r.workKeys(&work)
	maps.Copy(known, keys{"at": r.duration(&at, 0, longest), "user": func(f field) { owner = r.text(f) }, "steps": func(f field) { steps = f }})
	maps.Copy(known, keys{"copies": r.count(&copies, 1, MaxJobs), "every": r.duration(&every, 0, time.Hour)})
	if r.hasKey(f, "file") {
		f.key = "a job with `file`"
		maps.Copy(known, keys{"file": func(f field) { file = f }, "upload_size": r.size(&uploadBytes)})
	} else {
		maps.Copy(known, keys{
			"workflow": func(f field) { workflow = r.choice(f, slices.Sorted(maps.Keys(Shapes))...) }, "tasks": r.count(&tasks, 1, MaxTasks),
			"cpus": r.count(&asked.Needs.Cpus, 1, 1<<20), "memory": r.size(&asked.Needs.MemoryBytes), "time": r.duration(&asked.Needs.Time, time.Second, longest),
			"gpus": r.gpus(&asked.Needs), "nodes": r.count(&asked.Needs.Nodes, 1, 10_000), "uses": r.amounts(&asked.Needs.Uses),
			"priority": r.count(&asked.Priority, -1000, 1000), "retries": r.count(&asked.Retries, 0, 1000),
		})
	}
	r.mapping(f, known)
	if file.Node == nil && tasks == 0 {
		r.Fail(f.Node, "a job needs `tasks`, `file` or `swf`")
	}
	if r.Err() != nil {
		return
	}
	var job Job
	if file.Node != nil {
		job = r.jobFile(s, file, work, uploadBytes)
	} else {
		job = s.generate(workflow, tasks, work)
		for i := range job.Job.Steps {
			step := &job.Job.Steps[i]
			step.Needs = asked.Needs
			step.Priority = asked.Priority
			step.Retries = asked.Retries
		}
	}
	job.Place = r.At(f.Node).String()
	job.At = at
	job.Owner = owner
	if steps.Node != nil {
		r.steps(&job, steps)
	}
	for range copies {
		s.Jobs = append(s.Jobs, job)
		job.At += every
	}
}

func (r *reader) steps(job *Job, f field) {
	r.entries(f, func(key *yaml.Node, value field) {
		i := slices.IndexFunc(job.Job.Steps, func(step api.Step) bool { return step.Name == value.key })
		if i < 0 {
			r.Fail(key, "the job has no step %.40q: its first is %s", value.key, job.Job.Steps[0].Name)
			return
		}
		r.mapping(field{value.Node, "a step"}, r.workKeys(&job.Steps[i]))
	})
}

// beside returns the path of a file that the scenario names.
func (r *reader) beside(f field) string {
	if path := r.text(f); filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(r.File.Name), r.text(f))
}

// jobFile reads no input's content: a file's path stands for it, so jobs that share a file share its cached copies.
func (r *reader) jobFile(s *Scenario, f field, work Work, uploadBytes int64) Job {
	loaded, err := jobfile.Load(r.beside(f), jobfile.Options{DryRun: true, Environ: []string{}})
	if err != nil {
		r.Fail(f.Node, "%v", err)
		return Job{}
	}
	s.Notes = append(s.Notes, loaded.Warnings...)
	job := Job{Job: loaded.Job}
	job.Tasks, _ = loaded.Preview(0)
	home, _ := filepath.Abs(filepath.Dir(r.File.Name)) // Load has just found the working folder
	for i := range job.Job.Files {
		if file := &job.Job.Files[i]; !file.Folder {
			path, _ := filepath.Rel(home, loaded.Paths[i])
			file.CID = api.CID(sha256.Sum256([]byte(cmp.Or(path, file.Name))))
			if uploadBytes >= 0 {
				file.Size = uploadBytes
			}
		}
	}
	for i := range job.Job.Steps {
		step := &job.Job.Steps[i]
		job.Steps = append(job.Steps, work)
		if !step.NotBefore.IsZero() {
			step.NotBefore = time.Time{}
			s.Notes = append(s.Notes, fmt.Sprintf("%s: a run has no date, so not_before of step %s is ignored: use the job's `at`", r.At(f.Node), step.Name))
		}
	}
	return job
}

func (r *reader) trace(s *Scenario, f field) {
	t := trace{most: MaxJobs}
	f.key = "a job with `swf`"
	r.mapping(f, keys{
		"swf": func(f field) { t.path = r.beside(f) }, "at": r.duration(&t.at, 0, longest),
		"skip": r.count(&t.skip, 0, maxTraceLines), "limit": r.count(&t.most, 1, MaxJobs),
	})
	t.limited = r.hasKey(f, "limit")
	if r.Err() == nil {
		if err := t.addTo(s); err != nil {
			r.Fail(f.Node, "%v", err)
		}
	}
}
