package sim

import (
	"crypto/sha256"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// A breakage makes a core misbehave, by changing what goes into it or comes out.
type breakage func(*world)

func pilotsDo(change func(*pilot, *site.Actions)) breakage {
	return func(w *world) { w.tamper.actions = change }
}

// queueGets has the queue take in a job other than the one that the checkers know.
func queueGets(change func(*api.Step)) breakage {
	return func(w *world) {
		w.tamper.command = func(c *state.Command) {
			if c.Submit != nil {
				job := c.Submit.Job
				job.Steps = slices.Clone(job.Steps)
				for i := range job.Steps {
					change(&job.Steps[i])
				}
				c.Submit = &state.Submit{Owner: c.Submit.Owner, Job: job}
			}
		}
	}
}

func queueHears(change func(*world, *api.Report)) breakage {
	return func(w *world) {
		w.tamper.command = func(c *state.Command) {
			for i := 0; c.Schedule != nil && i < len(c.Schedule.Reports); i++ {
				change(w, &c.Schedule.Reports[i].Report)
			}
		}
	}
}

func inputsBecome(change func(*world, *api.TaskInput)) breakage {
	return pilotsDo(func(p *pilot, a *site.Actions) {
		for _, run := range a.Runs {
			for i := range run.Task.Inputs {
				change(p.world, &run.Task.Inputs[i])
			}
		}
	})
}

// forged names a file that a like execution is said to have made.
func forged(w *world, maker execution) string {
	w.files["forged"] = &maker
	return "forged"
}

func casts(change func(*site.Send) []site.Send) breakage {
	return pilotsDo(func(_ *pilot, a *site.Actions) {
		var sends []site.Send
		for _, send := range a.Sends {
			if send.Message.Cast == nil {
				sends = append(sends, send)
			} else {
				sends = append(sends, change(&send)...)
			}
		}
		a.Sends = sends
	})
}

func failsOver(more breakage) breakage {
	return func(w *world) {
		w.queue.follower = state.New(nil)
		w.after(55*time.Second, func() { w.queue.failOver(time.Second) })
		more(w)
	}
}

// asFaulty has the pool checked as after faults, though it has had none.
func asFaulty(more breakage) breakage {
	return func(w *world) {
		w.options.Faults = churn
		more(w)
	}
}

func first(s *scenario.Scenario) *api.Step { return &s.Jobs[0].Job.Steps[0] }

var breakages = []struct {
	name, checker, says string
	given               func(*scenario.Scenario)
	breakage            breakage
}{
	{"a replica skips results", "durable", "two replicas differ", nil, failsOver(func(w *world) {
		w.tamper.replica = func(c *state.Command) {
			if c.Schedule != nil && w.tally.done > 0 {
				c.Schedule.Reports = nil
			}
		}
	})},
	{"a snapshot loses the job", "durable", "job is gone", nil, failsOver(func(w *world) {
		w.tamper.restored = func(*state.State) *state.State { return state.New(nil) }
	})},
	{"a snapshot loses the results", "durable", "not as it was committed", nil, failsOver(func(w *world) {
		w.tamper.restored = func(*state.State) *state.State {
			s := state.New(nil)
			s.Apply(&state.Command{Submit: &state.Submit{Owner: "user", Job: w.Jobs[0].Job}})
			return s
		}
	})},
	{"the leader acknowledges what it did not log", "durable", "not in the log", nil, func(w *world) {
		w.tamper.command = func(c *state.Command) {
			if c.Schedule != nil && len(c.Schedule.Reports) > 0 && len(c.Schedule.Reports[0].Report.Outcomes) > 0 {
				c.Schedule.Reports = nil
			}
		}
	}},
	{"a retried submission counts twice", "once", "repeated request", nil, func(w *world) {
		w.faults.repeat, w.tamper.command = 1, func(c *state.Command) { c.Request = "" }
	}},
	{"a worker repeats a run", "once", "runs twice", nil, pilotsDo(func(_ *pilot, a *site.Actions) { a.Runs = append(a.Runs, a.Runs...) })},
	{"a failure passes for success", "once", "did not succeed", func(s *scenario.Scenario) { s.Jobs[0].Steps[0].Failures = 0.5 },
		queueHears(func(_ *world, r *api.Report) {
			for i := range r.Outcomes {
				r.Outcomes[i].End = api.Succeeded
			}
		})},
	{"an overtaken lease is committed", "once", "stale lease", nil, pilotsDo(func(p *pilot, a *site.Actions) {
		if len(a.Runs) > 0 && p.world.tally.running == 1 {
			for _, other := range p.world.checker.executions { // the only one
				a.Runs[0].Task.ID, a.Runs[0].Lease = other.id(), other.lease+1000
			}
		}
	})},
	{"an epoch is given out twice", "once", "both lead", nil, pilotsDo(func(_ *pilot, a *site.Actions) {
		if a.Sync != nil {
			a.Sync.Epoch = 1
		}
	})},
	{"the queue ignores after", "order", "before step make", func(s *scenario.Scenario) { s.Jobs[0].Job.Steps[1].After = []string{"make"} },
		queueGets(func(s *api.Step) { s.After = nil })},
	{"the queue ignores inputs", "order", "without all its inputs", nil, queueGets(func(s *api.Step) { s.Inputs = nil })},
	{"an input is not committed", "order", "is committed", nil, inputsBecome(func(w *world, input *api.TaskInput) {
		input.CID = forged(w, execution{step: w.submitted[0].steps["use"], index: 19})
	})},
	{"the queue ignores cores", "fits", "overfills", func(s *scenario.Scenario) { s.Sites[0].Cpus, first(s).Needs.Cpus = 3, 2 },
		queueGets(func(s *api.Step) { s.Needs = api.Needs{} })},
	{"the queue ignores time", "fits", "left", func(s *scenario.Scenario) { s.Sites[1].Lifetime, first(s).Needs.Time = time.Minute, time.Hour },
		queueGets(func(s *api.Step) { s.Needs = api.Needs{} })},
	{"the queue ignores requirements", "fits", "requirements", func(s *scenario.Scenario) { first(s).Requirements = `TARGET.Site == "site-1"` },
		queueGets(func(s *api.Step) { s.Requirements = "" })},
	{"the queue ignores sites", "fits", "requirements", func(s *scenario.Scenario) { first(s).Sites = []string{"site-1"} },
		queueGets(func(s *api.Step) { s.Sites = nil })},
	{"the queue ignores max_running", "limit", "max_running is 5", func(s *scenario.Scenario) { first(s).MaxRunning = 5 },
		queueGets(func(s *api.Step) { s.MaxRunning = 6 })},
	{"the queue retries too little", "retries", "failed for good", func(s *scenario.Scenario) { s.Jobs[0].Steps[0].Failures, first(s).Retries = 0.6, 2 },
		queueGets(func(s *api.Step) { s.Retries = 1 })},
	{"the queue retries too much", "retries", "retries allowed", func(s *scenario.Scenario) { s.Jobs[0].Steps[0].Failures = 0.9 },
		queueGets(func(s *api.Step) { s.Retries = 100 })},
	{"the queue retries once too often", "retries", "after 1 failures that count", func(s *scenario.Scenario) { s.Jobs[0].Steps[0].Failures = 0.9 },
		queueGets(func(s *api.Step) { s.Retries = 1 })},
	{"workers beat at the queue", "quiet", "the worker", nil, pilotsDo(func(p *pilot, a *site.Actions) {
		if master, attached := p.core.Master(); attached && master.ID != p.info.ID {
			a.Sync = &api.SyncRequest{Site: p.site.Name, Epoch: master.Epoch}
		}
	})},
	{"masters poll", "quiet", "account for", nil, func(w *world) {
		var poll func()
		poll = func() {
			w.queue.serve(func(l *state.Leader, t state.Ticket) { l.Join(t, &api.JoinRequest{Site: "site-1"}) }, func(*state.Reply) {})
			w.after(50*time.Millisecond, poll)
		}
		poll()
	}},
	{"the tree is flat", "tree", "more than 8 children", nil, casts(func(send *site.Send) []site.Send {
		cast := *send.Message.Cast
		cast.Region = nil
		var sends []site.Send
		for _, to := range append([]dht.Peer{send.To}, send.Message.Cast.Region...) {
			sends = append(sends, site.Send{To: to, Message: &site.Message{Epoch: send.Message.Epoch, Cast: &cast}})
		}
		return sends
	})},
	{"the tree leaves a pilot out", "tree", "does not reach", nil, func(w *world) {
		casts(func(send *site.Send) []site.Send {
			if pilots := w.sites[0].pilots; send.To.ID == pilots[len(pilots)-1].info.ID {
				return nil
			}
			return []site.Send{*send}
		})(w)
	}},
	{"an input is corrupt", "bytes", "no task made", nil, inputsBecome(func(_ *world, input *api.TaskInput) { input.CID = api.CID(sha256.Sum256(nil)) })},
	{"an input is from another attempt", "bytes", "not committed", nil, inputsBecome(func(w *world, input *api.TaskInput) {
		input.CID = forged(w, *w.files[input.CID])
	})},
	{"inputs are mixed up", "bytes", "reads the file of", nil, queueGets(func(s *api.Step) {
		if len(s.Inputs) > 0 {
			s.Inputs = []api.Input{{From: "make-1-1"}}
		}
	})},
	{"a core spins", "bounded", "no bound", nil, pilotsDo(func(p *pilot, a *site.Actions) { a.Wake = p.now() })},
	{"a cache outgrows its limit", "bounded", "may cache", nil, func(w *world) { w.after(25*time.Second, func() { w.Sites[0].CacheBytes = 1 }) }},
	{"idle pilots chatter", "bounded", "idle pilots", nil, asFaulty(pilotsDo(func(p *pilot, a *site.Actions) {
		if p.world.tally.done == 40 && len(a.Sends) > 0 && a.Sends[0].Message.Update != nil {
			a.Sends = slices.Repeat(a.Sends, 20)
		}
	}))},
	{"the queue drops results", "finishes", "no task has ended", nil, queueHears(func(_ *world, r *api.Report) { r.Outcomes = nil })},
	{"tasks run for ever in vain", "finishes", "no task has ended", func(s *scenario.Scenario) { s.Sites = s.Sites[:1]; s.Sites[0].Pilots = 2 },
		queueHears(func(_ *world, r *api.Report) {
			for i := range r.Outcomes {
				r.Outcomes[i].End = api.Evicted
			}
		})},
	{"the queue keeps the dead", "heals", "dead pilot", nil, asFaulty(func(w *world) {
		w.after(25*time.Second, func() { w.sites[0].pilots[5].die(false) })
		queueHears(func(_ *world, r *api.Report) { r.Left = nil })(w)
	})},
	{"the queue forgets the living", "heals", "listed: false", nil, asFaulty(queueHears(func(_ *world, r *api.Report) { r.Joined = nil }))},
}

func TestTheCheckersCatchBrokenCores(t *testing.T) {
	for _, c := range breakages {
		t.Run(c.name, func(t *testing.T) {
			violations := func(breakage breakage) []string {
				s := scenario.Paper("chain", 14, 40, 2)
				s.Sites[0].Pilots, s.Sites[1].Pilots = 12, 2
				for i := range s.Jobs[0].Steps {
					s.Jobs[0].Steps[i].RunTime = 15 * time.Second
				}
				if c.given != nil {
					c.given(s)
				}
				w, err := newWorld(s, Options{Seed: 1, Faults: noFaults})
				if err != nil {
					t.Fatal(err)
				}
				breakage(w)
				result, err := w.run(t.Context())
				if err != nil {
					t.Fatal(err)
				}
				return result.Violations
			}
			if c.given != nil {
				if got := violations(func(*world) {}); len(got) > 0 {
					t.Fatalf("sound cores are blamed: %q", got)
				}
			}
			got := violations(c.breakage)
			if !slices.ContainsFunc(got, func(v string) bool { return strings.HasPrefix(v, c.checker+": ") && strings.Contains(v, c.says) }) {
				t.Errorf("got %q, want %s to say %q", got, c.checker, c.says)
			}
		})
	}
}

// Level 1 keeps the faults of the first release, which the model is there to find.
func TestTheModelFindsTheFaultsOfLevel1(t *testing.T) {
	for seed := range uint64(200) {
		options := Options{Workflow: randomWorkflow, Faults: allFaults, Seed: seed}
		s, err := options.prepare()
		if err != nil {
			t.Fatal(err)
		}
		w, err := newWorld(s, options)
		if err != nil {
			t.Fatal(err)
		}
		for _, replica := range []*state.State{w.queue.state, w.queue.follower} {
			replica.Level, replica.Settings = 1, nil
		}
		if r, err := w.run(t.Context()); err == nil && len(r.Violations) > 0 {
			if !strings.HasPrefix(r.Violations[0], "fresh") {
				t.Fatalf("seed %d: %s", seed, r.Violations[0])
			}
			t.Logf("seed %d: %s", seed, r.Violations[0])
			return
		}
	}
	t.Error("no run broke the model")
}
