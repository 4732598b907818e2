package state

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// chooser returns a number below n. Zero is the plainest choice, which is what rapid shrinks to.
type chooser func(label string, n int) int

func (choose chooser) oneIn(label string, n int) bool { return choose(label, n) == n-1 }

func oneOf[T any](choose chooser, label string, choices ...T) T {
	return choices[choose(label, len(choices))]
}

// randomSteps draws steps of every kind that depend on one another in every way.
// Step s makes files that match s-*.x, which may be temp, and perhaps s-*.y, which are not.
func randomSteps(choose chooser, width int) (steps []api.Step) {
	for i := range 1 + choose("steps", 5) {
		step := randomStep(choose, fmt.Sprint("s", i), width, steps)
		for _, before := range steps {
			linkRandomly(choose, &step, before)
		}
		steps = append(steps, step)
	}
	return steps
}

func randomStep(choose chooser, name string, width int, earlier []api.Step) api.Step {
	step := simpleStep(name, width, "")
	stem := name + "-$i"
	switch kind := choose("kind", 6); {
	case kind == 3:
		step.For = nil
		step.Split = &api.Split{Over: api.Range{Last: int64(width)}, Target: time.Second}
		stem = name + "-$first"
	case kind > 3 && len(earlier) > 0:
		step.For = nil
		step.Each = &api.Each{Var: "f", Glob: oneOf(choose, "source", earlier...).Name + "-*.x"}
		stem = name + "-$f"
	case kind == 2:
		stem += "-*"
	}
	step.Outputs = []api.Output{{Name: stem + ".x", Temp: choose.oneIn("temp", 3)}}
	if strings.Contains(stem, "*") || choose.oneIn("second output", 3) {
		step.Outputs = append(step.Outputs, api.Output{Name: strings.TrimSuffix(stem, "-*") + ".y"})
	}
	step.Retries = choose("retries", 2)
	step.Adapt.Checkpoint = []string{"state"}
	step.Adapt.Backup = choose.oneIn("backup", 3)
	if !step.Adapt.Backup {
		step.MaxRunning = oneOf(choose, "max_running", 0, 0, 1, 2)
	}
	return step
}

func linkRandomly(choose chooser, step *api.Step, before api.Step) {
	hasNamedOutput := before.Outputs[0].Name == before.Name+"-$i.x"
	switch how := choose("link", 8); {
	case how == 1:
		step.After = append(step.After, before.Name)
	case how == 2:
		step.Inputs = append(step.Inputs, api.Input{From: before.Name + "-*.x"})
	case how == 3 && len(before.Outputs) > 1:
		step.Inputs = append(step.Inputs, api.Input{From: before.Name + "-*.y"})
	case how == 4 && hasNamedOutput && !step.Grows():
		step.Inputs = append(step.Inputs, api.Input{From: before.Name + "-$i.x"})
	case how == 5:
		step.Inputs = append(step.Inputs, api.Input{From: before.Name + "-*", Steps: []string{before.Name}})
	}
}

// player makes random moves as a job's user, and as the masters and pilots of two sites.
type player struct {
	*driver
	choose   chooser
	masters  []*fakeMaster
	attempts []*playedAttempt
	// ends are the ways in which an attempt may end, each as often as it is listed.
	ends []api.End
	// broken says on which pilots every task fails.
	broken func(api.PilotID) bool
	// began and made, if set, are told what an attempt reads and writes.
	began func(api.LeaseID, *api.Task)
	made  func(api.LeaseID, []api.File)
}

// playedAttempt is a lease that a master has, and has not reported as ended.
type playedAttempt struct {
	api.Lease
	site, pilot int
	saves       int64
}

func newPlayer(d *driver, choose chooser) *player {
	p := &player{
		driver: d, choose: choose, masters: make([]*fakeMaster, 2),
		ends:   []api.End{api.Succeeded, api.Succeeded, api.Succeeded, api.Succeeded, api.Failed, api.Evicted, api.Lost, api.Returned},
		broken: func(api.PilotID) bool { return false },
		began:  func(api.LeaseID, *api.Task) {},
		made:   func(api.LeaseID, []api.File) {},
	}
	p.startMaster(0, "east")
	p.startMaster(1, "west")
	return p
}

func (p *player) startMaster(site int, name string) {
	m := p.master(name, 3)
	m.heard = func(news []api.Lease) { p.accept(site, news) }
	p.masters[site] = m
}

func (p *player) move(job int64, steps []api.Step) {
	switch move := p.choose("move", 21); {
	case move < 4 || (move < 14 && len(p.attempts) == 0):
		p.lease(p.choose("site", 2), 1+p.choose("leases", 3))
	case move < 11:
		p.endSome()
	case move < 13:
		p.saveCheckpoint(oneOf(p.choose, "attempt", p.attempts...))
	case move < 14:
		a := oneOf(p.choose, "attempt", p.attempts...)
		p.masters[a.site].start(a.Lease, a.pilot)
	case move < 18:
		p.command(job, steps)
	case move < 19:
		p.wait(oneOf(p.choose, "time", 2*time.Second, 5*time.Second))
	case move < 20:
		p.replaceMaster(p.choose("site", 2))
	default:
		p.leaseBackups(p.choose("site", 2))
	}
}

func (p *player) lease(site, count int) {
	p.masters[site].take(count)
}

// leaseBackups lets the attempts become stragglers, and then has a site ask for work.
func (p *player) leaseBackups(site int) {
	for _, a := range p.attempts {
		p.masters[a.site].start(a.Lease, a.pilot)
	}
	p.wait(2 * time.Second)
	p.now = p.now.Add(time.Second)
	p.masters[site].sync(api.Report{}, 3)
	p.masters[site].sync(api.Report{}, 0)
}

func (p *player) accept(site int, news []api.Lease) {
	for _, l := range news {
		known := slices.ContainsFunc(p.attempts, func(a *playedAttempt) bool { return a.ID == l.ID })
		if known || len(l.Task.Argv) == 0 && l.Fault == "" {
			continue
		}
		p.attempts = append(p.attempts, &playedAttempt{Lease: l, site: site, pilot: p.choose("pilot", 3)})
		p.began(l.ID, &l.Task)
	}
}

// endSome ends up to three attempts of one site in one report.
func (p *player) endSome() {
	site := oneOf(p.choose, "attempt", p.attempts...).site
	var report api.Report
	for range 1 + p.choose("outcomes", 3) {
		here := slices.DeleteFunc(slices.Clone(p.attempts), func(a *playedAttempt) bool { return a.site != site })
		if len(here) > 0 {
			report.Outcomes = append(report.Outcomes, p.end(oneOf(p.choose, "attempt", here...), oneOf(p.choose, "end", p.ends...)))
		}
	}
	p.masters[site].sync(report, 0)
}

// end takes an attempt off the list and returns its outcome. No two attempts make the same bytes.
func (p *player) end(a *playedAttempt, end api.End) api.Outcome {
	p.attempts = slices.DeleteFunc(p.attempts, func(other *playedAttempt) bool { return other == a })
	m := p.masters[a.site]
	if a.Fault != "" || p.broken(m.pilots[a.pilot]) {
		end = api.Failed
	}
	o := m.outcome(a.Lease, a.pilot, end)
	o.Outputs = nil
	o.Reason = a.Fault
	o.Stdout = uniqueFile(a.ID, "log").CID
	switch end {
	case api.Succeeded:
		o.Outputs = p.makeOutputs(a)
		p.made(a.ID, o.Outputs)
	case api.Returned:
		for _, input := range a.Task.Inputs {
			if input.Temp && !p.choose.oneIn("found", 3) {
				o.Missing = append(o.Missing, input.CID)
			}
		}
	case api.Evicted:
		o.Move = p.choose.oneIn("moves", 2)
		o.ExitCode = new(143)
		if p.choose.oneIn("saves", 2) {
			o.Saved = p.checkpoint(a)
		}
		if p.choose.oneIn("needs more", 4) {
			o.Needs = &api.Needs{MemoryBytes: 1 << 30}
		}
	}
	return o
}

func uniqueFile(lease api.LeaseID, name string) api.File {
	return api.File{Name: name, CID: api.CID(sha256.Sum256(fmt.Append(nil, lease, " ", name))), Size: 1}
}

func (p *player) makeOutputs(a *playedAttempt) (files []api.File) {
	for _, output := range a.Task.Outputs {
		names := []string{cmp.Or(output.As, output.Name)}
		if output.Glob {
			names = nil
			for _, part := range oneOf(p.choose, "files", []string{"a"}, []string{"a", "b"}, []string{"b"}, nil) {
				names = append(names, strings.Replace(output.Name, "*", part, 1))
			}
		}
		for _, name := range names {
			file := uniqueFile(a.ID, name)
			file.Temp = output.Temp
			files = append(files, file)
		}
	}
	return files
}

func (p *player) checkpoint(a *playedAttempt) *api.Checkpoint {
	a.saves++
	file := uniqueFile(a.ID, fmt.Sprint("state ", a.saves))
	file.Name = "state"
	p.made(a.ID, []api.File{file})
	return &api.Checkpoint{Lease: a.ID, Serial: a.saves, Files: []api.File{file}}
}

func (p *player) saveCheckpoint(a *playedAttempt) {
	m := p.masters[a.site]
	m.sync(api.Report{Started: []api.Start{{Lease: a.ID, Pilot: m.pilots[a.pilot]}}, Saved: []api.Checkpoint{*p.checkpoint(a)}}, 0)
}

// command gives a command that may well be refused.
func (p *player) command(job int64, steps []api.Step) {
	id := fmt.Sprint(job)
	if !p.choose.oneIn("whole job", 4) {
		id += "/" + oneOf(p.choose, "step", steps...).Name + oneOf(p.choose, "tasks", "", "", "/0", "/1..2")
	}
	action := oneOf(p.choose, "action",
		api.Retry, api.Retry, api.Retry, api.Hold, api.Release, api.Cancel, api.Reject, api.Accept, api.Migrate, api.SetPriority)
	p.try(Command{Control: &api.Control{Action: action, Selection: p.selection(id), Priority: p.choose("priority", 2)}})
}

// wait lets time pass while the masters keep in touch.
func (p *player) wait(duration time.Duration) {
	p.pass(duration)
	for _, m := range p.masters {
		m.sync(api.Report{}, 0)
	}
}

// replaceMaster ends a site's tenure in one of the ways that tenures end. Its attempts go on.
func (p *player) replaceMaster(site int) {
	old := p.masters[site]
	switch p.choose("how", 3) {
	case 0:
		for end := p.now.Add(masterTimeout + maxSyncWait + time.Second); p.now.Before(end); {
			p.pass(5 * time.Second)
			p.masters[1-site].sync(api.Report{}, 0)
		}
	case 1:
		old.sync(api.Report{Resign: &api.Resign{}}, 0)
	case 2:
		old.sync(api.Report{Resign: &api.Resign{Successor: old.pilots[0]}}, 0)
	}
	p.startMaster(site, old.site)
}
