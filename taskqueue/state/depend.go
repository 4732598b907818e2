package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxFailureGroups bounds the causes of failure counted for one step.
const maxFailureGroups = 16

// setPhase is the only place where a task changes phase once its job is built.
// The caller passes on to other tasks what follows from it.
func (s *State) setPhase(j *job, task int32, to phase) {
	to = j.unlessHeld(task, to)
	if j.phases[task] == ready {
		s.leaveBucket(j, task)
	}
	if to != leased && to != running {
		if l := j.leases[task]; l != nil && (to != ready || l.tenure != nil) {
			s.revoke(l)
		}
		if backup := j.backups[task]; backup != nil {
			s.revoke(backup)
		}
	}
	j.tally(task, -1)
	j.phases[task] = to
	j.tally(task, +1)
	switch to {
	case ready:
		s.enterBucket(j, task)
	case failed:
		j.countFailure(task)
	}
	s.noteEnd(j)
}

// unlessHeld returns held in place of a phase from which a task on hold could start.
func (j *job) unlessHeld(task int32, to phase) phase {
	if (to == waiting || to == ready) && j.onHold(task) && !j.isParent(task) {
		return held
	}
	return to
}

// tally counts a task in, or out of, the sums for its present phase.
func (j *job) tally(task int32, change int) {
	st := j.stepOf(task)
	p := j.phases[task]
	if c := j.child(task); c != nil && p != done {
		j.families[c.Parent].undone += change
	} else if c == nil && st.spec.Grows() {
		if p == done {
			st.closed += change
		}
		return
	}
	st.counts[p] += change
	j.counts[p] += change
	j.poolCounts[p] += change
	if st.limit != nil && (p == leased || p == running) {
		st.limit.leased += change
	}
}

func (s *State) noteEnd(j *job) {
	switch {
	case j.active():
		j.Finished = 0
	case j.Finished == 0:
		j.Finished = s.now.UnixNano()
	}
}

func (j *job) countFailure(task int32) {
	st := j.stepOf(task)
	reason := j.records[task].Reason
	same := func(f api.Failure) bool { return f.Reason == reason }
	if len(st.failures) >= maxFailureGroups && !slices.ContainsFunc(st.failures, same) {
		reason = "other causes"
	}
	if i := slices.IndexFunc(st.failures, same); i >= 0 {
		st.failures[i].Count++
		st.failures[i].Sample.Index = min(st.failures[i].Sample.Index, int(j.indexOf(task)))
	} else {
		st.failures = append(st.failures, api.Failure{Reason: reason, Count: 1, Sample: j.taskID(task)})
	}
}

// shut counts the steps and gates, but for one gate, that a task of the graph still waits for.
func (j *job) shut(node, except int32) int {
	n := j.stepOf(node).unmet
	if j.gatesLeft != nil {
		n += int(j.gatesLeft[node])
	}
	if except != noGate && j.producersLeft[except] > 0 {
		n--
	}
	return n
}

func (j *job) blocked(task int32) bool {
	c := j.child(task)
	if c == nil {
		return j.shut(task, noGate) > 0
	}
	return j.shut(c.Parent, j.families[c.Parent].source) > 0 || (c.File != "" && j.phases[c.Producer] != done)
}

func isLost(p phase) bool { return p == failed || p == cancelled || p == skipped }

// hopeless says whether a task waits for something that will never be done.
func (j *job) hopeless(task int32) bool {
	node := j.node(task)
	source := int32(noGate)
	if c := j.child(task); c != nil && c.File != "" {
		source = j.families[node].source
		if isLost(j.phases[c.Producer]) {
			return true
		}
	}
	return slices.ContainsFunc(j.graph.Needs(int(node)), func(gate int32) bool { return gate != source && j.lost[gate] }) ||
		slices.ContainsFunc(j.graph.After(j.stepOf(node).index), func(before int) bool { return j.steps[before].lost })
}

// wake readies a task if it waits for nothing any more.
func (s *State) wake(j *job, task int32) {
	if j.families[task] != nil {
		s.wakeChildren(j, task)
	} else if j.phases[task] == waiting && !j.blocked(task) {
		s.setPhase(j, task, ready)
	}
}

// requeue lets a task run, as soon as its dependencies allow, if they ever will.
func (s *State) requeue(j *job, task int32) {
	switch {
	case j.families[task] == nil && !j.blocked(task):
		s.setPhase(j, task, ready)
	case j.hopeless(task):
		s.setPhase(j, task, skipped)
		s.skipDependents(j, []int32{task})
	default:
		s.setPhase(j, task, waiting)
		s.wake(j, task)
	}
}

// complete marks a task done and readies those that waited only for it.
func (s *State) complete(j *job, task int32) {
	s.setPhase(j, task, done)
	s.spawn(j, task)
	if c := j.child(task); c != nil {
		s.closeFamily(j, c.Parent)
		return
	}
	j.propagate(task, -1, func(dependent int32) { s.wake(j, dependent) })
}

// undo has a task that was done wait again, and with it those that are ready to read its files.
func (s *State) undo(j *job, task int32) {
	if j.phases[task] != done {
		return
	}
	if c := j.child(task); c != nil {
		s.undo(j, c.Parent)
	} else {
		j.propagate(task, +1, func(dependent int32) {
			if j.phases[dependent] == ready {
				s.setPhase(j, dependent, waiting)
			}
		})
	}
	s.setPhase(j, task, waiting)
}

// propagate changes the counts of what others wait for, when a task of the graph has
// just become done (-1) or is about to be undone (+1). It visits those whose count changed.
func (j *job) propagate(task int32, change int32, visit func(int32)) {
	var changed [][]int32
	for _, gate := range j.graph.Feeds(int(task)) {
		before := j.producersLeft[gate]
		j.producersLeft[gate] += change
		if before == 0 || j.producersLeft[gate] == 0 {
			for _, consumer := range j.graph.Consumers(gate) {
				j.gatesLeft[consumer] += change
			}
			changed = append(changed, j.graph.Consumers(gate))
		}
	}
	var followers []*step
	if st := j.stepOf(task); st.complete() {
		followers = st.followers
	}
	for _, follower := range followers {
		follower.unmet += int(change)
	}
	// A visit may complete a parent and come back here, so all counts are right before the first.
	for _, consumers := range changed {
		for _, consumer := range consumers {
			visit(consumer)
		}
	}
	for _, follower := range followers {
		for t := follower.first; follower.unmet <= 1 && t < follower.first+follower.count; t++ {
			visit(t)
		}
	}
}

// walkDependents visits the tasks of the graph that wait for any of from, and goes
// on through each for which visit returns true. It passes a gate or a step only
// if enter says so, which keeps the walk linear.
func (j *job) walkDependents(from []int32, enterGate func(int32) bool, enterStep func(*step) bool, visit func(int32) bool) {
	for len(from) > 0 {
		task := j.node(from[len(from)-1])
		from = from[:len(from)-1]
		for _, gate := range j.graph.Feeds(int(task)) {
			if !enterGate(gate) {
				continue
			}
			for _, consumer := range j.graph.Consumers(gate) {
				if visit(consumer) {
					from = append(from, consumer)
				}
			}
		}
		if st := j.stepOf(task); len(st.followers) > 0 && enterStep(st) {
			for _, follower := range st.followers {
				for t := follower.first; t < follower.first+follower.count; t++ {
					if visit(t) {
						from = append(from, t)
					}
				}
			}
		}
	}
}

// firstTime sets a flag and says whether it was clear.
func firstTime(flag *bool) bool {
	was := *flag
	*flag = true
	return !was
}

// skipDependents skips everything that waits for tasks which will never be done.
func (s *State) skipDependents(j *job, tasks []int32) {
	skip := func(task int32) bool {
		if p := j.phases[task]; p != waiting && p != held {
			return false
		} else if f := j.families[task]; p == held && f != nil && f.source != noGate {
			return true // at level 1, only this phase makes it hold its new children
		}
		s.setPhase(j, task, skipped)
		return true
	}
	j.walkDependents(tasks,
		func(gate int32) bool { return firstTime(&j.lost[gate]) },
		func(st *step) bool { return firstTime(&st.lost) },
		func(task int32) bool {
			if f := j.families[task]; f != nil {
				for _, child := range f.children {
					_ = j.hopeless(child) && skip(child)
				}
			}
			return skip(task)
		})
}

// rebuild derives a job's counters, and which tasks are waiting, ready or skipped,
// from the other phases. It serves a new job, a restored one and a retried one alike.
func (s *State) rebuild(j *job) {
	finished := j.Finished
	if gates := j.graph.Gates(); gates > 0 {
		j.producersLeft, j.lost, j.gatesLeft = make([]int32, gates), make([]bool, gates), make([]int32, j.graph.Size())
	}
	for _, st := range j.steps {
		st.unmet = 0
		st.lost = false
		st.failures = nil
	}
	var ended []int32
	for task := range int32(len(j.phases)) {
		if j.counted {
			j.tally(task, -1)
		}
		switch j.phases[task] {
		case ready, skipped:
			if j.buckets != nil && j.buckets[task] != nil {
				s.leaveBucket(j, task)
			}
			j.phases[task] = j.unlessHeld(task, waiting)
		case failed:
			j.countFailure(task)
			fallthrough
		case cancelled:
			ended = append(ended, task)
		}
		j.tally(task, +1)
	}
	j.counted = true
	j.countDependencies()
	s.skipDependents(j, ended)
	s.grow(j)
	for task := range int32(len(j.phases)) {
		s.wake(j, task)
	}
	j.Finished = finished
	s.noteEnd(j)
}

func (j *job) countDependencies() {
	for gate := range int32(len(j.producersLeft)) {
		for _, producer := range j.graph.Producers(gate) {
			if j.phases[producer] != done {
				j.producersLeft[gate]++
			}
		}
		if j.producersLeft[gate] > 0 {
			for _, consumer := range j.graph.Consumers(gate) {
				j.gatesLeft[consumer]++
			}
		}
	}
	for _, st := range j.steps {
		if !st.complete() {
			for _, follower := range st.followers {
				follower.unmet++
			}
		}
	}
}

// blocker returns a task that this one waits for and whose phase passes the test,
// and whether it waits for that task's files or else for its whole step.
func (j *job) blocker(task int32, test func(phase) bool) (blocker int32, byFile, found bool) {
	for maker := range j.makers(task) {
		if test(j.phases[maker]) {
			return maker, true, true
		}
	}
	for _, before := range j.graph.After(j.stepOf(task).index) {
		if st := j.steps[before]; !st.complete() {
			for t := range (span{step: st, to: st.size()}).tasks() {
				if test(j.phases[t]) {
					return t, false, true
				}
			}
		}
	}
	return 0, false, false
}
