package health

import "time"

// This file looks for witnesses: pilots that do well with tasks like those that fail on a suspect.

// witnesses sums up the pilots on which one user's tasks, or anybody's, have not been failing.
type witnesses struct {
	pilots int
	// proven says that one of them has ever succeeded, and succeeded that one has lately done so for the user.
	proven    bool
	succeeded bool
	// These hold the longest that any of them has been running a task.
	byStep    map[StepID]time.Duration
	byProgram map[string]time.Duration
}

// testimony is what the witnesses say of a failure.
type testimony struct {
	// succeeded says that like tasks have succeeded elsewhere.
	succeeded bool
	// running says that one is running elsewhere, and has been for so long.
	running    bool
	runningFor time.Duration
}

// suggests says whether like tasks get further elsewhere than failures that took so long.
func (t testimony) suggests(ran time.Duration) bool {
	return t.succeeded || (t.running && t.runningFor > 2*ran)
}

// justifiesProbe asks for more than suggests does, since a probe runs a user's task a second time.
func (t testimony) justifiesProbe(ran time.Duration) bool {
	return t.succeeded || t.runningFor >= max(settleTime, 4*ran)
}

// isWitness says whether a pilot is free of doubt, as far as a user's tasks show. An empty user stands for all.
func (r *review) isWitness(p *Pilot, user string) bool {
	if r.isAside(p.ID, p.Site) {
		return false
	}
	score := r.scores[Key{p.ID, user}]
	return score == 0 || (score == 1 && p.Succeeded)
}

func (r *review) witnessesFor(user string) *witnesses {
	if known := r.witnesses[user]; known != nil {
		return known
	}
	w := &witnesses{byStep: map[StepID]time.Duration{}, byProgram: map[string]time.Duration{}}
	r.witnesses[user] = w
	for i := range r.pilots {
		p := &r.pilots[i]
		r.cost += 1 + len(p.Runs)
		if r.isWitness(p, user) {
			r.addWitness(w, p, user)
		}
	}
	return w
}

func (r *review) addWitness(w *witnesses, p *Pilot, user string) {
	isUser := func(name string) bool { return user == "" || name == user }
	w.pilots++
	if p.Succeeded {
		w.proven = true
		if isUser(p.LastSuccess.User) && r.since(p.LastSuccess.At) < evidenceLife {
			w.succeeded = true
		}
	}
	for _, run := range p.Runs {
		if !isUser(run.Kind.User) {
			continue
		}
		age := r.since(run.Started)
		w.byStep[run.Step] = max(w.byStep[run.Step], age)
		w.byProgram[run.Kind.Program] = max(w.byProgram[run.Kind.Program], age)
	}
}

// testimonyOn says how tasks like one of a streak's fare elsewhere. The failures of one step
// are held against that step's other tasks, and those of many against all that the user runs.
func (r *review) testimonyOn(s *streak, task TaskID) (t testimony) {
	step, known := r.pool.Step(task)
	if !known {
		return t
	}
	w := r.witnessesFor(s.user)
	t.succeeded = step.AnyDone && w.proven
	t.runningFor, t.running = w.byStep[step.ID]
	if step.OneTask || r.countSteps(s) >= manySteps {
		t.succeeded = t.succeeded || w.succeeded
		t.runningFor, t.running = w.byProgram[step.Kind.Program]
	}
	return t
}

// works says whether a site has a pilot that has succeeded, or that has been running a task for a while.
func (r *review) works(site string) bool {
	if r.working != nil {
		return r.working[site]
	}
	r.working = map[string]bool{}
	for i := range r.pilots {
		p := &r.pilots[i]
		if p.Succeeded {
			r.working[p.Site] = true
		}
		for _, run := range p.Runs {
			if r.since(run.Started) >= settleTime && r.isWitness(p, "") {
				r.working[p.Site] = true
			}
		}
	}
	return r.working[site]
}
