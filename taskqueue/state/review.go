package state

import (
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// This file has the leader review the pilots' failures, and shows the state to package health.

const (
	// A review that looks at fewer things than cheapReview follows every command. After a
	// larger one the leader waits reviewRest for each thing, so that reviews take little of its time.
	cheapReview = 500
	reviewRest  = 5 * time.Microsecond
)

// reviews is the leader's part in finding broken pilots.
type reviews struct {
	health.Reviewer
	// The last review was at that time, and saw the state with that stamp. The next waits for rest.
	at   time.Time
	seen stamp
	rest time.Duration
}

// nextReview returns a command if something follows from the failures on record.
func (l *Leader) nextReview() *Command {
	s := l.state
	r := &l.reviews
	if s.evidence.Len()+s.jobsInDoubt.Len() == 0 {
		r.Idle()
		return nil
	}
	waited := l.now.Sub(r.at).Abs()
	if waited < r.rest || (r.seen == s.Stamp && waited < TickEvery) {
		return nil
	}
	decision, cost := r.Review(&s.evidence, &poolHealth{State: s, kinds: map[*step]health.Kind{}}, l.now)
	cost += len(s.leases.byID)
	r.at = l.now
	r.seen = s.Stamp
	r.rest = 0
	if cost > cheapReview {
		r.rest = time.Duration(cost) * reviewRest
	}
	if decision == nil {
		return nil
	}
	command := &Command{Time: l.now.UnixNano(), Schedule: &Schedule{Review: decision}}
	s.stampCommand(command)
	return command
}

type poolHealth struct {
	*State
	kinds map[*step]health.Kind
}

func (p *poolHealth) Pilots() []health.Pilot {
	pilots := make([]health.Pilot, 0, len(p.sites.members))
	for _, t := range p.sites.tenures.Values() {
		runs := map[api.PilotID][]health.Run{}
		for _, l := range t.leases.Values() {
			if l.job != nil && l.Pilot != "" {
				st := l.job.stepOf(l.Task)
				runs[l.Pilot] = append(runs[l.Pilot], health.Run{Step: st.healthID(), Kind: p.kindOf(st), Started: l.Started})
			}
		}
		for _, m := range t.members.Values() {
			pilots = append(pilots, health.Pilot{
				ID: m.Pilot.ID, Site: t.Site, Succeeded: m.Succeeded, LastSuccess: m.LastSuccess,
				AsideUntil: m.AsideUntil, TimesAside: m.TimesAside, Pause: m.Pause, Runs: runs[m.Pilot.ID],
			})
		}
	}
	return pilots
}

func (p *poolHealth) Site(name string) health.Site {
	bar := p.Bars[name]
	return health.Site{AsideUntil: bar.AsideUntil, Broken: bar.Broken, Times: bar.Times}
}

func (p *poolHealth) UsersWithWork() map[string]bool {
	users := map[string]bool{}
	for _, c := range p.classes.byID.Values() {
		if c.buckets.Len() > 0 {
			users[c.Owner] = true
		}
	}
	for _, l := range p.leases.byID {
		if l.isLive() {
			users[l.job.Owner] = true
		}
	}
	return users
}

func (p *poolHealth) JobsInDoubt() []int64 {
	return slices.DeleteFunc(p.jobsInDoubt.Keys(), func(id int64) bool {
		j, _ := p.jobs.Get(id)
		return j.hasOpenTasks()
	})
}

func (p *poolHealth) Step(id health.TaskID) (health.Step, bool) {
	if a, ok := p.archive.jobs.Get(id.Job); ok {
		// It has ended, so its steps are not worth a read from disk.
		return health.Step{ID: health.StepID{Job: id.Job}, Kind: health.Kind{User: a.Header.Owner}, OneTask: a.Size == 1}, true
	}
	j, ok := p.jobs.Get(id.Job)
	if !ok || !j.hasTask(id.Task) {
		return health.Step{}, false
	}
	st := j.stepOf(id.Task)
	return health.Step{ID: st.healthID(), Kind: p.kindOf(st), OneTask: st.size() == 1, AnyDone: st.counts[done] > 0, JobActive: j.active()}, true
}

func (p *poolHealth) Task(id health.TaskID) (health.Task, bool) {
	j, refused := p.findJob(id.Job)
	if refused != nil || !j.hasTask(id.Task) {
		return health.Task{}, false
	}
	task := health.Task{State: shownAs[j.phase(id.Task)]}
	if l := j.leases[id.Task]; task.State == api.TaskRunning {
		task.Pilot = l.Pilot
		task.Started = l.Started
	}
	if r := j.record(id.Task); r != nil {
		task.Refunds = int(r.Refunds)
		task.Attempts = r.attempts()
		task.LastEnd = r.last().End
		task.LastPilot = r.last().Pilot
		task.LostOnSeveral = r.lostOnSeveral()
	}
	return task, true
}

func (r *record) lostOnSeveral() bool {
	var first api.PilotID
	for _, a := range r.History {
		if a.End != api.Lost {
			continue
		}
		if first != "" && a.Pilot != first {
			return true
		}
		first = a.Pilot
	}
	return false
}

func (st *step) healthID() health.StepID { return health.StepID{Job: st.job.ID, Index: st.index} }

func (p *poolHealth) kindOf(st *step) health.Kind {
	kind, known := p.kinds[st]
	if !known {
		kind = health.Kind{User: st.job.Owner, Program: firstWord(st.spec)}
		p.kinds[st] = kind
	}
	return kind
}

// firstWord returns the first word of a step's command, or of the script that it gives to a shell with -c.
func firstWord(step *api.Step) string {
	text := step.Shell
	if len(step.Args) > 2 && step.Args[1] == "-c" {
		text = step.Args[2]
	} else if len(step.Args) > 0 {
		text = step.Args[0]
	}
	for word := range strings.FieldsSeq(text) {
		return word
	}
	return ""
}
